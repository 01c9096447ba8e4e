"""Each way in which a sum can rest on a row or two is refused, or warned of."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.metrics import roc_auc_score

from peerd import InputError
from peerd.models.families.logistic import Logistic
from peerd.study.leverage import OwnDesign
from peerd.tables.readers.batch import Coded
from tests.simulator.swarm import Swarm
from tests.study.test_curious import listening
from tests.support import r

GUARDS = {"min_rows": 10, "min_count": 3}
NO_GUARD = {"masked": "auto"}
COX = {"model": "cox", "target": "days", "event": "y"}
POISSON = {"model": "poisson", "target": "visits"}


def patients(seed, rows=200):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"age": rng.normal(60, 12, rows), "bmi": rng.normal(27, 4, rows)})
    frame["y"] = 1 * ((frame["age"] - 60) / 12 + rng.logistic(size=rows) > 0)
    frame["a"], frame["b"] = rng.integers(0, 2, (2, rows))
    frame["days"], frame["visits"] = rng.uniform(1, 900, rows), rng.poisson(2, rows)
    frame["u"], frame["dose"] = rng.uniform(1, 3, rows), rng.uniform(0, 5, rows)
    return frame.assign(n=rng.integers(1, 4, rows))


def run(change, problem, privacy, **options):
    shards = [patients(1), patients(2), change(patients(3))]
    problem = {"target": "y", "features": ["age", "bmi", "a", "dose"], **problem}
    return Swarm(shards, problem, privacy=privacy, **options).run()


def first(column, *values, rest=None):
    def change(frame):
        cells = frame[column].to_numpy(float) if rest is None else np.full(len(frame), float(rest))
        return frame.assign(**{column: np.append(values, cells[len(values) :])})

    return change


def copied(column, source, gap):
    return lambda frame: frame.assign(**{column: frame[source] + gap * (frame.index == 5)})


def flipped(column, source):
    return lambda frame: frame.assign(**{column: frame[source] ^ (frame.index == 5)})


def last_die(count):
    return lambda frame: frame.assign(y=1 * (frame["days"].rank(ascending=False) <= count))


def joint_stratum(frame):
    return frame.assign(
        b=np.where(frame["a"] & (frame["a"].cumsum() > 2), 0, frame["b"] | frame["a"])
    )


LEAKS = {
    "three 1s in folds": (first("a", 1, 1, 1, rest=0), {"l1": "cv"}, "in fold"),
    "folds of one row": (lambda frame: frame[:30], {"l2": "cv", "folds": 40}, "only 1 rows"),
    "two flags differ in a row": (flipped("dose", "a"), {}, "leverage is 1"),
    "two amounts differ faintly": (copied("dose", "bmi", 1e-7), {}, "leverage is 1"),
    "a column is the target but in a row": (flipped("a", "y"), {}, "the columns and 'y'"),
    "one value": (first("dose", 3, rest=np.nan), {"missing": "mean"}, "a value in only 1"),
    "one weight of 0": (first("n", 0, rest=1), {"weights": "n"}, "'n' is 0 in only 1"),
    "two weights of 2": (first("n", 2, 2, rest=1), {"weights": "n"}, "'n' is '2' in only 2"),
    "a heavy row": (first("n", 1e5), {"weights": "n"}, "'n' has nearly all its spread"),
    "two doses": (first("dose", 3, 8, rest=0), {}, "'dose' is not 0 in only 2"),
    "two spikes": (first("bmi", 2e3, 3e3), {}, "'bmi' has nearly all its spread"),
    "a spike in the target": (first("visits", 5e3), POISSON, "'visits' has nearly all"),
    "one offset": (first("u", 2, rest=0), {"offset": "u"}, "'u' is '2' in only 1"),
    "a high offset": (first("u", 12), {"offset": "u", **POISSON}, "'exp(u)' has nearly all"),
    "two exposures": (first("u", 1e4, 2e4), {"exposure": "u", **POISSON}, "'u' has nearly all"),
    "a joint stratum": (
        joint_stratum,
        {**COX, "strata": ["a", "b"], "features": ["age"]},
        "stratum",
    ),
    "three at risk": (last_die(3), COX, "3 of its rows are ever at risk"),
}


@pytest.mark.parametrize("name", LEAKS)
def test_it_is_refused_before_anything_leaves(name):
    change, problem, cause = LEAKS[name]
    with listening() as messages:
        *others, own = run(change, problem, GUARDS).outcomes.values()
    assert isinstance(own, InputError) and cause in str(own)
    assert all("policy refused this run" in str(error) for error in others)
    assert not [message for message in messages if message.sender == 3]


@pytest.mark.parametrize("privacy", [NO_GUARD, {"max_weights_per_row": 1}, {"min_rows": 2}])
@pytest.mark.parametrize("name", LEAKS)
def test_without_its_guard_it_is_a_warning(name, privacy):
    change, problem, cause = LEAKS[name]
    swarm = run(change, problem, privacy, solver={"tolerance": 0.1})
    if (name, privacy) == ("three at risk", {"min_rows": 2}):
        cause = "ever at risk"  # now for its leverage
    assert any("usual privacy guards" in w and cause in w for w in swarm.outcomes[3].warnings)
    assert any(w.startswith("peer 3's") and "privacy" in w for w in swarm.outcomes[1].warnings)


@pytest.mark.parametrize(
    "problem",
    [{}, {"l1": "cv"}, {"weights": "n"}, {"exposure": "u", **POISSON}, {"strata": ["b"], **COX}],
)
def test_ordinary_rows_pass(problem):
    fit = run(lambda frame: frame, problem, GUARDS, keys=True)
    assert not [w for end in fit.outcomes.values() for w in end.warnings if "peer" in w]


def test_a_rare_flag_is_fitted_and_max_leverage_is_its_own_limit():
    rare = first("a", 1, 1, 1, rest=0)
    X = np.column_stack([np.ones(200), rare(patients(3))[["age", "bmi", "a", "dose"]]])
    largest = float(np.square(np.linalg.qr(X)[0]).sum(axis=1).max())
    for privacy in (GUARDS, {"max_leverage": largest + 1e-6}):
        assert run(rare, {}, privacy).result.status == "converged"
    assert "leverage" in str(run(rare, {}, {"max_leverage": largest - 1e-6}).outcomes[3])
    assert run(flipped("dose", "a"), {}, GUARDS | {"max_leverage": 1}).result.warnings == []
    assert run(first("a", 1, 1, rest=0), {}, {"min_count": 2}).result.status == "converged"


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
@pytest.mark.parametrize("seed", range(6))
def test_the_leverage_is_that_of_the_hat_matrix(layout, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 4)) * [1, 1e-6, 1e6, 0] + [0, 0, 1e9, 7]
    X = np.column_stack([X, X[:, 0] - 2])
    codes, groups = rng.integers(-1, 3, 60), rng.integers(0, 1 + seed % 3, 60)
    weights = rng.uniform(0.1, 3, 60)
    design = OwnDesign(layout(X), [Coded(list("abc"), codes)], weights, groups)
    free = (X[:, :3] - X[:, :3].mean(axis=0)) / X[:, :3].std(axis=0)
    full = np.column_stack(
        [free, codes[:, None] == range(3), groups[:, None] == range(1 + seed % 3)]
    )
    right = np.square(np.linalg.qr(full * np.sqrt(weights)[:, None])[0]).sum(axis=1).max()
    assert design.largest_leverage() == pytest.approx(right, rel=1e-8)


@pytest.mark.parametrize("least", [3, 5])
def test_the_aucs_bins_follow_min_count(least):
    measures, seen = Logistic.measures, []

    def spy(self, totals):
        seen.append(totals.sums[4:])
        return measures(self, totals)

    with patch.object(Logistic, "measures", spy):
        fit = run(lambda f: f, {"features": ["age"]}, {"min_count": least}, keys=True).result
    assert seen[0].sum() == 600 and seen[0][seen[0] > 0].min() >= least
    rows = pd.concat(map(patients, (1, 2, 3)))
    if least == 3:
        assert fit.model.statistics.scores["AUC"] == pytest.approx(
            roc_auc_score(rows["y"], rows["age"]), abs=2e-3
        )
    coarse = run(lambda f: f, {"features": ["age"]}, {"min_count": 40}).result
    assert "AUC" not in coarse.model.statistics.scores


@pytest.mark.parametrize(
    ("change", "problem"), [(last_die(0), COX), (first("n", rest=0), {"weights": "n"})]
)
def test_a_site_that_adds_nothing_is_not_one_of_three(change, problem):
    fit = run(change, problem, NO_GUARD, keys=True)
    for result in fit.outcomes.values():
        assert result.masked and any("masks hide little" in w for w in result.warnings)
    with listening() as messages:
        refused = run(change, problem, {"min_sites": 3}, keys=True)
    assert all("policy refused" in str(error) for error in refused.outcomes.values())
    assert not any("pool_rows" in message.callers for message in messages)
    assert run(lambda f: f, problem, {"min_sites": 3}, keys=True).result.warnings == []


def test_a_run_is_masked_only_if_all_of_it_was():
    def resumed(*masks):
        disks = {}
        for steps, masked in enumerate(masks, 1):
            solver = {"max_iterations": steps}
            swarm = run(lambda f: f, {}, {"masked": masked}, keys=True, disks=disks, solver=solver)
            disks[1].clear()
        return {result.masked for result in swarm.outcomes.values()}

    assert resumed(True, True) == {True}
    assert resumed(False, True) == resumed(True, False, True) == {False}


STUDIES = {
    "colon": (
        {"model": "cox", "target": "time", "event": "status", "missing": "drop"},
        ["rx", "sex", "age", "obstruct", "adhere", "nodes", "differ", "extent", "surg", "node4"],
        ["rx"],
    ),
    "rotterdam": (
        {"model": "cox", "target": "dtime", "event": "death"},
        ["year", "age", "meno", "size", "grade", "nodes", "pgr", "er", "hormon", "chemo"],
        ["size"],
    ),
}


@pytest.mark.parametrize("logistic", [False, True])
@pytest.mark.parametrize("name", STUDIES)
def test_real_studies_in_three_parts_pass_with_no_warning(name, logistic):
    (problem, features, categorical), frame = STUDIES[name], r.dataset(name)
    if logistic:
        problem = {"target": problem["event"], "missing": "drop", "standard_errors": "classical"}
    problem = {**problem, "features": features, "categorical": categorical}
    shards = [frame[start::3] for start in range(3)]
    fit = Swarm(shards, problem, privacy={"min_count": 3}, keys=True).run()
    assert [result.warnings for result in fit.outcomes.values()] == [[]] * 3
