"""What every kind of analysis owes, on made-up rows. A new kind needs a line in `REQUESTS`."""

import functools

import numpy as np
import pandas as pd
import pytest

from peerd.core.errors import InputError
from peerd.study.analyses import ANALYSES, question_of
from tests.simulator.audit import watching_masks
from tests.simulator.standing import OFF, Standing
from tests.study.kinds.cohorts import close, done

COLUMNS = {"x": {}, "y": {}, "time": {}, "ill": {"range": [0, 1]}, "arm": {"levels": ["b", "a"]}}
COLUMNS |= {"patient": {"identifier": True}, "day": {"date": True}}
REQUESTS = {
    "fit": {"formula": "ill ~ x + arm"},
    "flow": {},
    "describe": {"columns": ["x", "y", "ill"], "by": "arm"},
    "compare": {"formulas": ["ill ~ x", "ill ~ x + y"]},
    "survival": {"formula": "Surv(time, ill) ~ arm"},
    "by_site": {"formula": "ill ~ x + arm", "term": "arm"},
    "validate": {"formula": "ill ~ x + arm"},
}
OF_SITES = ("by_site", "validate")
ALLOWED = {"release": {"by_site": True}}
each_kind = pytest.mark.parametrize("kind", ANALYSES)


def made_up(count=240):
    draw = np.random.default_rng(23)
    x, y, time = draw.uniform(1, 9, (3, count))
    ill, arm = (draw.uniform(1, 9, count) < x) * 1, draw.choice(["a", "b"], count)
    rows = pd.DataFrame({"x": x, "y": y, "time": time, "ill": ill, "arm": arm})
    return rows.assign(y=rows.y.mask(rows.index % 9 == 0), patient=rows.index, day="2020-01-01")


ROWS = made_up()
THIRDS = [ROWS[:80], ROWS[80:160], ROWS[160:]]


def asked(kind, **more):
    return {"kind": kind, "where": ["x > 2"], **REQUESTS[kind], **more}


def answer(kind, shards=THIRDS, policy=ALLOWED, **more):
    return Standing(shards, COLUMNS, policy).answers(asked(kind, **more))[0]


@functools.cache
def usual(kind):
    with watching_masks():
        return done(Standing(THIRDS, COLUMNS, ALLOWED), asked(kind))[0]


def assert_alike(found, expected):
    assert (found.status, found.rows, found.methods) == ("done", expected.rows, expected.methods)
    for name, column in expected.table.items():
        assert found.table[name].tolist() == (
            column.tolist() if column.dtype.kind == "U" else close(column)
        )


@each_kind
def test_ordinary_work_is_released_under_masks_and_says_how_it_was_done(kind):
    found = usual(kind)
    assert found.kind == kind and found.title and found.table
    assert not found.warnings or kind == "by_site"  # which has few sites
    assert f"{found.rows:,} rows" in found.methods


@each_kind
def test_the_answer_is_the_same_however_the_rows_are_divided_or_ordered(kind):
    by_x = ROWS.sort_values("x")
    ways = [[ROWS], [by_x[:5], by_x[5:170], by_x[170:200], by_x[200:]]]
    for shards in [[part[::-1] for part in THIRDS]] if kind in OF_SITES else ways:
        found = answer(kind, shards)
        assert_alike(found, usual(kind))


@each_kind
@pytest.mark.parametrize("rows", [0, 3])
def test_too_few_rows_are_held_or_show_nothing(kind, rows):
    found = answer(kind, where=[f"x < {float(ROWS.x.sort_values().iloc[rows])!r}"])
    numbers = [column for column in found.table.values() if column.dtype.kind != "U"]
    if found.status == "failed":  # for having one class, which it does not say
        assert found.message.endswith("too few rows are selected")
    elif kind in OF_SITES:
        assert found.status == "done" and not np.nan_to_num(numbers).any()
    else:
        assert (found.status, numbers) == ("held", []) and "rows: " in found.message


@each_kind
def test_a_selection_that_is_near_an_earlier_one_is_held(kind):
    cut = float(ROWS.query("x > 2").dropna().x.nsmallest(2).mean())
    first, second = Standing(THIRDS, COLUMNS, ALLOWED).answers(
        asked("fit"), asked(kind, where=[f"x > {cut!r}"])
    )
    assert second.status == "held" and f"earlier request {first.request}" in second.message


@each_kind
def test_one_sites_result_is_held_unless_the_sites_allow_it(kind):
    found = answer(kind, policy={}, **({} if kind in OF_SITES else {"where": "site = 'site2'"}))
    assert found.status == "held" and "by_site: " in found.message


@each_kind
@pytest.mark.parametrize("guard", [{"columns": ["y"]}, {"min_rows": 75}, {"min_sites": 4}])
def test_a_sites_guards_hold(kind, guard):
    (found,) = Standing(THIRDS, COLUMNS, OFF, {2: OFF | guard}).answers(asked(kind))
    if kind == "by_site" and "columns" not in guard:
        assert found.table["note"].tolist() == ["", "not released", "", ""]
    else:
        assert found.status == "refused" and "site2" in found.message


@pytest.mark.parametrize("kind", ["flow", "describe", "survival", "compare", "validate"])
def test_a_guard_keeps_a_sites_small_cell_out_of_every_sum(kind):
    few = ROWS[80:160].assign(ill=lambda d: (d.x >= d.x.nlargest(2).min()) * 1)
    study = Standing([THIRDS[0], few, THIRDS[2]], COLUMNS, OFF, {2: OFF | {"min_count": 3}})
    (found,) = study.answers(asked(kind, **({"where": "ill = 0"} if kind == "flow" else {})))
    assert found.status == "refused"


@pytest.mark.parametrize("kind", [kind for kind in ANALYSES if kind != "survival"])
def test_ordinary_work_passes_the_usual_guards(kind):
    found = answer(kind, policy=ALLOWED | {"min_rows": 10, "min_count": 3})
    assert (found.status, found.rows) == ("done", usual(kind).rows)


def test_a_guard_keeps_the_times_of_events_from_the_test_of_proportional_hazards():
    study = Standing(THIRDS, COLUMNS, OFF, {2: OFF | {"min_count": 3}})
    (found,) = done(study, "Surv(time, ill) ~ y")
    assert "proportional_hazards" not in found.statistics and "guards" in found.warnings[-1]


@pytest.mark.parametrize(
    ("kind", "settings", "cause"),
    [
        *((kind, {"wher": "x > 1"}, "wher") for kind in ANALYSES),
        *((kind, {"where": "xx > 1"}, "no column 'xx'") for kind in ANALYSES),
        ("describe", {"columns": ["patient"]}, "identifier"),
        ("describe", {"columns": ["day"]}, "a date"),
        ("describe", {"columns": []}, "from 1 to"),
        ("describe", {"by": "day"}, "cannot make groups"),
        ("describe", {"weights": "arm"}, "a number is needed"),
        ("survival", {"formula": "time ~ arm"}, r"Surv\(time, event\)"),
        ("survival", {"formula": "Surv(time, arm) ~ 1"}, "1 for an event"),
        ("survival", {"times": [-1]}, "times"),
        ("survival", {"times": [float("nan")]}, "times"),
        ("compare", {"formulas": "ill ~ x"}, "a list"),
        ("compare", {"formulas": ["ill ~ x", "arm ~ x"]}, "left of `~`"),
        ("compare", {"l2": 1}, "penalised"),
        ("by_site", {"term": "armm"}, "did you mean 'arm="),
        ("by_site", {"formula": "ill ~ spline(x, 3)", "term": "x"}, "no single coefficient"),
        ("validate", {"formula": "ill ~ x + site"}, "`site` cannot be a term"),
    ],
)
def test_a_mistake_is_caught_against_the_codebook(kind, settings, cause):
    with pytest.raises(InputError, match=cause):
        question_of(kind, REQUESTS[kind] | settings, Standing(THIRDS, COLUMNS).config.study)


@pytest.mark.parametrize(
    ("kind", "settings", "cause"),
    [
        ("describe", {"by": "x"}, "cannot make groups"),
        ("describe", {"derive": {"w": "x - 5"}, "weights": "w"}, "negative"),
        ("survival", {"formula": "Surv(time, ill + 1) ~ 1"}, "1 for an event"),
        ("survival", {"formula": "Surv(time - 5, ill) ~ 1"}, "negative"),
        ("survival", {"formula": "Surv(time, ill) ~ x"}, "cannot make groups"),
    ],
)
def test_what_only_the_rows_show_fails_with_its_cause(kind, settings, cause):
    found = answer(kind, **settings)
    assert (found.status, found.exit_code) == ("failed", 2) and cause in found.message


def test_extreme_constant_and_empty_columns_are_described():
    derive = {"huge": "x * 1e300", "far": "x + 1e9", "same": "0 * x + 7", "none": "ln(-x)"}
    found = answer("describe", policy=OFF, columns=list(derive), derive=derive, by=None, where=[])
    values = dict(zip(derive, found.table["value"].reshape(4, 7), strict=True))
    assert values["huge"][5] == close(ROWS.x.median() * 1e300) and values["far"][3] == close(
        ROWS.x.std()
    )
    assert values["same"].tolist() == [240, 0, 7, 0, 7, 7, 7]
    assert values["none"] == close([0, 240, *[np.nan] * 5])


def test_round_times_are_picked_so_that_each_step_has_enough_events():
    table = usual("survival").table
    assert len(set(table["time"])) > 3 and not (table["time"] * 2 % 1).any()
    assert all(n == 0 or n >= 5 for n in [*table["events"], *table["at_risk"]])
    fine = answer("survival", times=np.arange(1, 9, 0.1).tolist())
    assert fine.status == "held" and "count: 'times'" in fine.message


def test_a_curve_without_events_stays_at_one():
    found = answer("survival", policy=OFF, formula="Surv(time, x < 0) ~ arm", times=[5])
    assert found.table["survival"].tolist() == [1, 1] and "log_rank" not in found.statistics


@pytest.mark.parametrize("kind", OF_SITES)
def test_a_site_with_too_few_events_is_left_out_of_the_total_too(kind):
    few = THIRDS[1].assign(ill=lambda d: (d.index % 20 == 0) * 1)
    found = answer(kind, [THIRDS[0], few, THIRDS[2]], where=[])
    assert found.table["note"].tolist() == ["", "not released", "", ""] and found.rows == 160
