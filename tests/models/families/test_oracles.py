"""Counts, amounts and survival on skewed shards, beside statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from peerd import InputError
from peerd.models.families.risk_sets import concordance
from tests.simulator.swarm import Swarm

FEATURES = ["age", "dose"]
LOG = sm.families.links.Log()
GLMS = {
    "logistic": sm.families.Binomial(),
    "linear": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(LOG),
}


def study(model, rows=600):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"age": np.sort(rng.normal(60, 10, rows)), "dose": rng.gamma(2, size=rows)}
    )
    frame["site"] = 1 + np.searchsorted([rows // 10, rows // 2], np.arange(rows), "right")
    frame["n"], frame["o"] = rng.integers(0, 4, rows), rng.normal(0, 0.3, rows)
    frame["years"], frame["sex"] = rng.uniform(0.5, 5, rows), rng.choice(["f", "m"], rows)
    score = (frame["age"] - 60) / 25 - frame["dose"] / 4 + frame["site"] / 5 + frame["o"]
    frame["died"] = rng.random(rows) < 0.7
    frame["y"] = {
        "logistic": lambda: 1 * (score + rng.logistic(size=rows) > 0),
        "linear": lambda: score + rng.normal(size=rows),
        "poisson": lambda: rng.poisson(np.exp(score) * frame["years"]),
        "gamma": lambda: rng.gamma(3, np.exp(score) * frame["years"]),
        "cox": lambda: np.ceil(8 * rng.exponential(np.exp(-score))),  # with many ties
    }[model]()
    return frame


def run(frame, **problem):
    shards = [part for _, part in frame.groupby("site")]
    masked = "weights" in problem  # so that half of the fits are
    return Swarm(shards, {"target": "y", "features": FEATURES, **problem}, keys=masked).run()


def refusal(frame, **problem):
    errors = run(frame, **problem).outcomes.values()
    assert all(isinstance(error, InputError) for error in errors)
    return min(map(str, errors), key=lambda text: "stopped the run" in text)


@pytest.mark.parametrize("errors", ["classical", "robust"])
@pytest.mark.parametrize("extras", [False, True])
@pytest.mark.parametrize("model", GLMS)
def test_glm(model, extras, errors):
    frame = study(model)
    problem, X, given = {}, sm.add_constant(frame[FEATURES]), {}
    if model in ("poisson", "gamma"):
        problem, given = {"exposure": "years"}, {"exposure": frame["years"]}
    if extras:
        problem |= {"weights": "n", "offset": "o", "site_effects": True}
        given |= {"offset": frame["o"], "freq_weights": frame["n"]}
        X = X.assign(second=1.0 * (frame["site"] == 2), third=1.0 * (frame["site"] == 3))
    result = run(frame, model=model, standard_errors=errors, **problem).result
    kind = "HC0" if errors == "robust" else "nonrobust"
    counts = (frame["n"] > 0) | (not extras)  # its sandwich divides by the weights
    frame, given = frame[counts], {key: column[counts] for key, column in given.items()}
    theirs = sm.GLM(frame["y"], X[counts], GLMS[model], **given).fit(cov_type=kind, tol=1e-13)
    ours = result.model.summary()
    assert list(ours["term"]) == ["(intercept)", *FEATURES, *["site=2", "site=3"] * extras]
    assert_allclose(ours["estimate"], theirs.params, rtol=1e-6)
    assert_allclose(ours["std_error"], theirs.bse, rtol=1e-6)
    figures = [ours.statistics[name] for name in ("log-likelihood", "deviance", "AIC")]
    assert_allclose(figures, [theirs.llf, theirs.deviance, theirs.aic], rtol=1e-7)
    assert not result.warnings or model == "poisson"
    at, site = frame["site"] == 2, {"site": 2} if extras else {}
    predict = result.model.predict_proba if model == "logistic" else result.model.predict
    means = np.reshape(predict(frame[at], **site), (at.sum(), -1))[:, -1]
    assert_allclose(means, theirs.fittedvalues[at], atol=1e-6, rtol=1e-6)


def repeated(frame):
    return frame.loc[frame.index.repeat(frame["n"])]


def phreg(frame, strata, offset=None):
    codes = frame.groupby(strata).ngroup().to_numpy()
    X, died = frame[FEATURES].to_numpy(), frame["died"].to_numpy()
    return sm.PHReg(frame["y"].to_numpy(), X, died, strata=codes, offset=offset, ties="efron")


@pytest.mark.parametrize("extras", [False, True])
def test_cox(extras):
    frame = study("cox")
    problem = {"weights": "n", "offset": "o", "strata": ["sex"]} if extras else {}
    swarm = run(frame, model="cox", event="died", **problem)
    rows = repeated(frame) if extras else frame
    theirs = phreg(
        rows, ["site", *["sex"] * extras], rows["o"].to_numpy() if extras else None
    ).fit()
    ours = swarm.result.model.summary()
    assert list(ours["term"]) == FEATURES and "hazard ratio" in str(ours)
    assert_allclose(ours["estimate"], theirs.params, rtol=1e-7)
    assert_allclose(ours["std_error"], theirs.bse, rtol=1e-7)
    assert_allclose(ours.statistics["log-likelihood"], theirs.llf)
    assert not swarm.result.warnings
    assert set(swarm.result.baseline["stratum"]) == ({"sex=f", "sex=m"} if extras else {""})


def efron_by_hand(frame, beta):
    """Each row's score residual, and the steps of the baseline hazard, for one stratum."""
    X, time, died = frame[FEATURES].to_numpy(), frame["y"].to_numpy(), frame["died"].to_numpy()
    risk, residuals, steps = np.exp(X @ beta), np.zeros(X.shape), []
    for moment in np.unique(time[died]):
        tied = died & (time == moment)
        steps.append(0.0)
        for gone in np.arange(tied.sum()) / tied.sum():
            present = risk * ((time >= moment) - gone * tied)
            away = X - present @ X / present.sum()
            residuals += (tied / tied.sum() - present / present.sum())[:, None] * away
            steps[-1] += 1 / present.sum()
    return residuals, steps


def test_coxs_sandwich_and_baseline_by_hand():
    frame = study("cox")
    swarm = run(frame, model="cox", event="died", standard_errors="robust")
    beta = swarm.result.model.coef
    sites = [efron_by_hand(part, beta) for _, part in frame.groupby("site")]
    residuals, bread = np.vstack([r for r, _ in sites]), phreg(frame, "site").fit().cov_params()
    assert_allclose(swarm.result.model.covariance, bread @ residuals.T @ residuals @ bread, 1e-7)
    for result, (_, steps) in zip(swarm.outcomes.values(), sites, strict=True):
        assert_allclose(result.baseline["cumulative_hazard"], np.cumsum(steps))
        typical = np.exp(frame[FEATURES].mean() @ beta)
        assert_allclose(result.baseline["survival_at_means"], np.exp(-typical * np.cumsum(steps)))


@pytest.mark.parametrize("seed", range(5))
def test_concordance_by_counting_pairs(seed):
    rng = np.random.default_rng(seed)
    score, time, strata, weights = rng.integers(0, [[9], [6], [3], [4]], (4, 70))
    died = rng.random(70) < 0.6
    longer = (time > time[:, None]) | ((time == time[:, None]) & ~died)
    pairs = np.outer(weights * died, weights) * longer * (strata == strata[:, None])
    right = np.sum(pairs * (1 + np.sign(score[:, None] - score))) / 2
    assert concordance(score, time, died, strata, weights * 1.0) == (right, pairs.sum())


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
@pytest.mark.parametrize("idle", [1, 3])
@pytest.mark.parametrize(
    ("model", "column", "effects"),
    [("cox", "died", False), ("cox", "n", False), ("poisson", "n", True), ("poisson", "y", True)],
)
def test_a_site_with_no_events_or_no_weight_adds_nothing(model, column, effects, idle, method):
    frame = study(model)
    frame[column] *= frame["site"] != idle
    problem = {"model": model, "weights": "n", "site_effects": effects}
    problem |= {"target": "y", "features": FEATURES} | ({"event": "died"} if model == "cox" else {})
    shards, solver = (
        [part for _, part in frame.groupby("site")],
        {"method": method, "tolerance": 1e-8},
    )
    ours = Swarm(shards, problem, solver).run().result
    del shards[idle - 1]
    theirs = Swarm(shards, problem).run().result.model.summary()
    assert ours.status == "converged"
    for key in ("estimate", "std_error"):
        ours_, theirs_ = (
            t[key][np.isin(t["term"], FEATURES)] for t in (ours.model.summary(), theirs)
        )
        assert_allclose(ours_, theirs_, rtol=1e-5)


def test_what_cox_cannot_determine_is_named():
    frame = study("cox").assign(size=lambda f: 10.0 * f["site"] ** 2)
    frame["safe"] = ~frame["died"] & (frame.index % 7 == 0)
    result = run(frame, model="cox", event="died", features=[*FEATURES, "size", "safe"]).result
    assert np.isnan(result.model.summary()["std_error"]).tolist() == [False, False, True, True]
    collinear, separation = result.model.statistics.warnings
    assert "'size' are" in collinear and "separation: 'safe' " in separation
    assert "no column varies" in refusal(frame, model="cox", event="died", features=["size"])


def test_overdispersion_names_robust():
    frame = study("poisson").assign(y=lambda f: 3 * f["y"])
    (warning,) = run(frame, model="poisson", exposure="years").result.warnings
    assert "overdispersion" in warning and '"robust"' in warning
    assert not run(frame, model="poisson", standard_errors="robust").result.warnings
    assert not run(study("poisson"), model="poisson", exposure="years", offset="o").result.warnings


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
@pytest.mark.parametrize(("model", "unit"), [("poisson", 1e12), ("gamma", 1e-30), ("gamma", 1e30)])
def test_targets_and_offsets_of_any_size(model, unit, method):
    frame, problem = (
        study(model),
        {"model": model, "offset": "o", "target": "y", "features": FEATURES},
    )
    right = run(frame, **problem).result.model.coef
    shards = [f.assign(y=f["y"] * unit, o=f["o"] + 900) for _, f in frame.groupby("site")]
    result = Swarm(shards, problem, {"method": method, "tolerance": 1e-8}).run().result
    assert result.status == "converged"
    assert_allclose(result.model.coef, right, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "column", "value", "text"),
    [
        ("poisson", "y", -1, "-1 is negative"),
        ("gamma", "y", 0, "0 is not above 0"),
        ("cox", "y", -2, "-2 is negative"),
        ("linear", "n", -1, "-1 is negative"),
        ("poisson", "years", 0, "0 is not above 0"),
        ("poisson", "years", np.nan, "the value is missing"),
        ("linear", "o", np.inf, "inf is infinite"),
        ("cox", "died", 2, "'2' does not say whether there was an event"),
    ],
)
def test_a_bad_value_is_refused_with_its_row(model, column, value, text):
    frame = study(model).astype({column: float})
    frame.loc[4, column] = value
    problem = {"weights": "n", "offset": "o", "missing": "error"}
    problem |= {"cox": {"event": "died"}, "linear": {}}.get(model, {"exposure": "years"})
    assert f"row 5, column {column!r}: {text}" in refusal(frame, model=model, **problem)


@pytest.mark.parametrize(
    ("model", "change", "problem", "text"),
    [
        ("cox", {"died": 0}, {"event": "died"}, "no site has any event in 'died'"),
        ("poisson", {"y": 0}, {}, "no site has any event in 'y'"),
        ("linear", {"n": 0}, {"weights": "n"}, "has the weight 0 in 'n'"),
        ("linear", {}, {"weights": "count"}, "no column 'count' (the `weights`"),
        ("logistic", {"y": np.arange(600) % 3}, {"offset": "o"}, "no meaning with 3 classes"),
    ],
)
def test_data_with_nothing_to_fit(model, change, problem, text):
    assert text in refusal(study(model).assign(**change), model=model, **problem)


@pytest.mark.parametrize(
    ("problem", "text"),
    [
        ({"model": "cox"}, "needs problem.event"),
        ({"model": "cox", "event": "died", "site_effects": True}, "site_effects has no meaning"),
        ({"model": "poisson", "strata": ["sex"]}, "strata has no meaning .*: cox"),
        ({"exposure": "years"}, "exposure has no meaning for 'logistic'.*: poisson, neg"),
        ({"weights": "age"}, "'age' is both problem.weights and problem.features"),
        ({"weights": "n", "offset": "N"}, "is both problem.offset and problem.weights"),
        ({"l1": "cv", "l2": "cv"}, 'both "cv"'),
        ({"l1": 0.1, "standard_errors": "robust"}, "does not go with the penalty problem.l1"),
        ({"l2": "CV"}, "did you mean 'cv'"),
        ({"folds": 3}, "folds goes with"),
        ({"l1": "cv", "folds": 1}, "problem.folds"),
    ],
)
def test_settings_that_do_not_go_together(problem, text):
    with pytest.raises(InputError, match=text):
        run(study("linear"), **problem)


def test_a_row_that_lacks_its_weight_is_dropped_and_never_filled():
    frame = study("linear").astype({"n": float})
    frame.loc[:2, "n"] = np.nan
    result = run(frame, model="linear", weights="n", missing="mean").result
    assert (result.data["dropped"], result.data["filled"]) == ({"n": 3}, {})
    assert_allclose(
        result.model.coef, run(frame[3:], model="linear", weights="n").result.model.coef
    )
