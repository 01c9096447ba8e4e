"""The lasso and cross-validation, beside scikit-learn."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine
from sklearn.linear_model import ElasticNet, LogisticRegression, PoissonRegressor
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error

from peerd.models.families import Response
from peerd.models.fitting.folds import draw_folds
from tests.simulator.swarm import Crash, Swarm
from tests.support.problems import skewed

BOTH = pytest.mark.parametrize("method", ["newton", "lbfgs"])


def standardised(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


def pooled(model, Z, y, l1, l2):
    ratio = l1 / (l1 + l2)
    if model == "poisson":
        return PoissonRegressor(alpha=l2, solver="newton-cholesky", tol=1e-12).fit(Z, y)
    if model == "linear":
        estimator = ElasticNet(alpha=l1 + l2, l1_ratio=ratio, tol=1e-13, max_iter=10**6)
    else:
        estimator = LogisticRegression(C=1 / (len(y) * (l1 + l2)), tol=1e-10, max_iter=10**5)
        how = {"penalty": "elasticnet"} if estimator.get_params().get("penalty") == "l2" else {}
        lasso = {"solver": "saga", "l1_ratio": ratio, "random_state": 0, **how}
        estimator.set_params(**(lasso if l1 else {"solver": "newton-cholesky"}))
    with warnings.catch_warnings(action="ignore"):
        return estimator.fit(Z, y)


@pytest.mark.parametrize(
    ("load", "model", "l1", "l2"),
    [
        (load_diabetes, "linear", 1.0, None),
        (load_diabetes, "linear", 3.0, 0.5),
        (load_diabetes, "linear", 1e3, None),
        (load_breast_cancer, "logistic", 0.03, None),
        (load_breast_cancer, "logistic", 0.01, 0.02),
        (load_wine, "logistic", 0.03, None),
    ],
)
def test_the_zeros_and_the_rest_are_scikit_learns(load, model, l1, l2):
    X, y = load(return_X_y=True)
    theirs = pooled(model, standardised(X), y, l1, l2 or 0.0)
    problem = {"model": model, "l1": l1} | ({"l2": l2} if l2 else {})
    for method in ("newton", "lbfgs"):
        result = Swarm(skewed(X, y), problem, {"method": method}).run().result
        coef = result.model.coef * X.std(axis=0)
        assert (result.status, result.warnings) == ("converged", [])
        assert np.array_equal(coef == 0, theirs.coef_ == 0) and (coef == 0).any()
        assert np.abs(coef - theirs.coef_).max() <= 1e-4 * max(1, np.abs(coef).max())
        assert result.rounds < (15 if method == "newton" else 150)


@pytest.mark.parametrize("last_bits", [False, True])
@pytest.mark.parametrize(("method", "width"), [("newton", 80), ("auto", 4000)])
def test_the_optimality_conditions_of_a_sparse_model_with_copied_columns(method, width, last_bits):
    rng = np.random.default_rng(0)
    X = sparse.random(600, width, 10 / width, "csr", random_state=0)
    X = sparse.csr_array(sparse.hstack([X, X[:, :5]]))
    y = X @ (5 * rng.normal(size=width + 5)) + rng.logistic(size=600) > 0
    l1, problem = 0.2 / width**0.75, {"standardize": False}
    swarm = Swarm(skewed(X, y), problem | {"l1": l1}, {"method": method}, last_bits=last_bits)
    result = swarm.run().result
    coef, residuals = result.model.coef[0], result.model.predict_proba(X)[:, 1] - y
    slopes = residuals @ X / 600
    assert result.status == "converged" and 5 < np.count_nonzero(coef) < 0.9 * width
    assert_allclose(slopes[coef != 0], -l1 * np.sign(coef[coef != 0]), rtol=1e-3)
    assert np.abs(slopes).max() < l1 * (1 + 1e-3) and abs(residuals.mean()) < 1e-6


def test_site_effects_are_not_penalised():
    rng = np.random.default_rng(0)
    shards = [(rng.normal(size=(40, 2)), rng.normal(level, size=40)) for level in (5, 0, 9)]
    model = Swarm(shards, {"model": "linear", "l1": 100.0, "site_effects": True}).run().result.model
    for site, (X, y) in enumerate(shards, 1):
        assert_allclose(model.predict(X, site=site), y.mean(), rtol=1e-6, atol=1e-6)


def generated(model):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(150, 12)) * np.geomspace(0.1, 10, 12)
    score = standardised(X)[:, :3] @ [0.8, -0.5, 0.3]
    noisy = {"linear": score + rng.normal(size=150), "poisson": rng.poisson(np.exp(score)) * 1.0}
    return X, noisy.get(model, 1 * (score + rng.logistic(size=150) > 0))


@pytest.mark.parametrize(
    ("model", "key"), [("linear", "l1"), ("linear", "l2"), ("logistic", "l1"), ("poisson", "l2")]
)
def test_cross_validation_picks_what_a_pooled_search_picks(model, key):
    shards, problem = skewed(*generated(model)), {"model": model, key: "cv", "folds": 4}
    fits = [
        Swarm(shards, problem, {"method": m}, keys=key == "l1").run().result
        for m in ("newton", "lbfgs")
    ]
    X, y = map(np.concatenate, zip(*shards, strict=True))
    classes, Z = 2 * (model == "logistic"), standardised(X)
    folds = np.concatenate(
        [draw_folds(peer, Response(own, classes), 4) for peer, (_, own) in enumerate(shards, 1)]
    )
    assert np.ptp(np.bincount(folds)) <= len(shards)

    def fit(rows, penalty):
        return pooled(model, Z[rows], y[rows], *((penalty, 0) if key == "l1" else (0, penalty)))

    def deviance(penalty):
        means = np.empty(len(y))
        for fold in range(4):
            fitted, new = fit(folds != fold, penalty), Z[folds == fold]
            means[folds == fold] = (
                fitted.predict_proba(new)[:, 1] if classes else fitted.predict(new)
            )
        metric = {"linear": mean_squared_error, "poisson": mean_poisson_deviance}.get(
            model, log_loss
        )
        return metric(y, means) * (classes or 1)

    penalties = fits[0].model.statistics.curve.penalties
    deviances = list(map(deviance, penalties))
    best = penalties[int(np.argmin(deviances))]
    assert penalties[-1] < best < penalties[0] and fits[0].rounds <= 110
    for result in fits:
        # With every coefficient at 0, saga stops before its intercept is fitted.
        assert_allclose(result.model.statistics.curve.deviances[1:], deviances[1:], rtol=2e-5)
        assert getattr(result.model.statistics, key) == best
        assert_allclose(result.model.coef * X.std(axis=0), fit(folds >= 0, best).coef_, atol=1e-5)
        assert "chosen by 4-fold cross-validation" in str(result.model.summary())


def test_cross_validation_resumes_after_kills_and_takes_a_relay():
    X, y = generated("poisson")
    shards = [None, *((a, b + 1, {"died": b < 3}) for a, b in skewed(X, y))]
    problem, solver = {"model": "cox", "event": "died", "l1": "cv"}, {"checkpoint_interval": 0.01}
    calm = Swarm(shards, problem, solver).run()
    frames = calm.wires.frames
    crashes = [Crash(peer, frames[peer] // 2, 1.0) for peer in calm.ids]
    crashes += [Crash(3, frames[3] * 5 // 6, 1.0, keeps_checkpoint=False)]
    rough = Swarm(shards, problem, solver, crashes=tuple(crashes)).run()
    assert rough.wires.fired["crash"] >= 3 and rough.result.rounds <= calm.result.rounds + 15
    ours, theirs = (run.result.model for run in (rough, calm))
    assert_allclose(ours.statistics.curve.deviances, theirs.statistics.curve.deviances, rtol=1e-6)
    assert_allclose(ours.coef, theirs.coef, rtol=1e-5)
