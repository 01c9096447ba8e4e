"""No hidden count follows from the rest of its answer, as an integer program finds."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from peerd.study.release.head_counts import Heads
from peerd.study.release.hiding import hidden_cells, hidden_steps
from tests.simulator.standing import Standing
from tests.study.kinds.cohorts import cells


def assert_none_follows(truth, shown, hidden, lowest=0):
    """`shown` and `hidden` are sums of the `truth`'s entries, each given by its flags."""
    rows = np.array([np.ravel(flags) for flags in shown], float)
    truth, known = np.ravel(truth), rows @ np.ravel(truth)
    rules = [LinearConstraint(rows, known, known)]
    for flags in (np.ravel(flags) * 1.0 for flags in hidden):
        ends = (
            milp(
                side * flags, constraints=rules, integrality=1, bounds=Bounds(np.ravel(lowest), 1e4)
            )
            for side in (1, -1)
        )
        assert any(abs(flags @ end.x - flags @ truth) > 0.5 for end in ends), (truth, flags)


def random_counts(draw, shape):
    return draw.choice([0, 1, 1, 2, 4, 5, 6, 9, 30, 30, 30, 30], shape)


@pytest.mark.parametrize("least", [2, 5])
def test_in_a_table_even_if_hidden_cells_are_known_not_to_be_empty(least):
    draw, hid = np.random.default_rng(least), 0
    for _ in range(40):
        counts = random_counts(draw, draw.integers([2, 1], [5, 4]))
        counts[0] += least * (counts.sum(axis=0) < least)
        hidden = hidden_cells(Heads.of(counts[None] * 1.0), least)
        table = np.c_[counts, counts.sum(axis=1)]
        level, group = np.indices(counts.shape)
        sums = {
            (i, j): (level == i) & ((group == j) | (j == counts.shape[1]))
            for i, j in np.ndindex(table.shape)
        }
        shown = [flags for at, flags in sums.items() if not hidden[at]]
        shown += [group == j for j in range(counts.shape[1])]
        lowest = (counts > 0) * (not hidden.all())
        assert_none_follows(counts, shown, [x for at, x in sums.items() if hidden[at]], lowest)
        assert not ((table > 0) & (table < least) & ~hidden).any()
        assert not any(0 < total < least for total in (table * hidden).sum(axis=0))
        hid += hidden.any() and not hidden.all()
    assert hid > 10


def test_in_a_flow():
    draw = np.random.default_rng(1)
    for _ in range(300):
        counts = np.cumsum([20, *random_counts(draw, 5)])[::-1]
        hidden = hidden_steps(Heads.of(-np.diff(counts)[None] * 1.0), 5)
        assert all(step == 0 or step >= 5 for step in -np.diff(counts[~hidden]))
        for at in np.flatnonzero(hidden):
            above, below = counts[:at][~hidden[:at]], counts[at:][~hidden[at:]]
            assert min(above, default=np.inf) - below[0] > 1


def test_a_flow_hides_a_step_that_excludes_few_rows():
    rows = pd.DataFrame({"x": np.arange(90.0)})
    study = Standing([rows[:30], rows[30:60], rows[60:]], {"x": {}})
    (answer,) = study.answers({"kind": "flow", "where": ["x >= 10", "x >= 20", "x >= 22"]})
    np.testing.assert_equal(answer.table["rows"], [90, 80, np.nan, 68])
    np.testing.assert_equal(answer.table["excluded"], [0, 10, np.nan, np.nan])


@pytest.mark.parametrize("seed", range(12))
def test_in_a_whole_description(seed):
    """Of two factors, whose last level stands for a gap, by groups of which some are small."""
    draw, levels, groups = np.random.default_rng(seed), ["a", "b", "c", None], list("pqrs")
    sizes = draw.choice([2, 4, 7, 12, 25, 60], 4) + np.array([20, 0, 0, 0])
    truth = np.array(
        [[draw.multinomial(n, draw.dirichlet([0.8] * 4)) for n in sizes] for _ in "uv"]
    )
    rows = pd.DataFrame({"g": np.repeat(groups, sizes), "x": draw.uniform(size=sizes.sum())})
    for name, counts in zip("uv", truth, strict=True):
        rows[name] = np.repeat(levels * 4, counts.ravel())
    book = {
        "g": {"levels": groups},
        "u": {"levels": levels[:3]},
        "v": {"levels": levels[:3]},
        "x": {},
    }
    study = Standing([rows[at::3] for at in range(3)], book, {"release": {"by_site": True}})
    (answer,) = study.answers({"kind": "describe", "columns": ["u", "v", "x"], "by": "g"})
    assert answer.status == "done", answer.message

    column, group, level = np.indices(truth.shape)
    within = {"all": group >= 0} | {name: group == at for at, name in enumerate(groups)}
    sums = [
        ((column == 0) & within[name], size) for name, size in answer.statistics["groups"].items()
    ]
    for (name, label, where, statistic), value in cells(answer).items():
        if name != "x":
            among = {"n": level < 3, "missing": level == 3}.get(statistic)
            among = level == levels.index(label) if among is None else among
            sums.append(((column == "uv".index(name)) & within[where] & among, value))
            assert statistic == "missing" or not 0 < value < 5
        elif statistic == "n":
            sums.append(((column == 0) & within[where], value))
        elif statistic != "missing" and answer.statistics["groups"][where] is None:
            assert np.isnan(value)
    is_shown = [value is not None and not np.isnan(value) for _, value in sums]
    shown = list(itertools.compress(sums, is_shown))
    assert [truth[flags].sum() for flags, _ in shown] == [value for _, value in shown]
    alike = [(group == at) * (1 - 2 * column) for at in range(4)]  # both columns have all rows
    hidden = [flags for (flags, _), is_there in zip(sums, is_shown, strict=True) if not is_there]
    assert_none_follows(truth, [*alike, *(flags for flags, _ in shown)], hidden)
    assert min(answer.statistics["histograms"]["x"]["counts"]) >= 5
