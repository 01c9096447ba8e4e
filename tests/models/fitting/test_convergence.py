"""`converged` means the optimum, where the first gradient or the mean loss would mislead."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import softmax

from tests.simulator.swarm import Swarm
from tests.support import problems


def thirds(frame):
    return [frame[start::3] for start in range(3)]


@pytest.mark.parametrize(
    ("widest", "method", "keys"), [(100, "auto", False), (100, "lbfgs", True), (3650, "auto", True)]
)
@pytest.mark.parametrize("model", ["poisson", "gamma"])
def test_a_wide_offset(model, widest, method, keys):
    rng = np.random.default_rng(1)
    x, days = rng.normal(size=60), rng.integers(10, widest, 60)
    y = rng.poisson(1, 60) if model == "poisson" else rng.gamma(3, size=60)
    profile_score = {
        "poisson": lambda b: x @ y / y.sum() - x @ softmax(days + b * x),
        "gamma": lambda b: x.mean() - x @ softmax(np.log(y) - days - b * x),
    }[model]
    shards = thirds(pd.DataFrame({"x": x, "days": days, "y": y}))
    problem = {"model": model, "target": "y", "offset": "days"}
    fit = Swarm(shards, problem, {"method": method}, keys=keys).run().result
    assert fit.status == "converged"
    assert_allclose(fit.model.coef, brentq(profile_score, -1e5, 1e5, xtol=1e-14), rtol=1e-5)


@pytest.mark.parametrize(("rows", "value"), [(5000, 1), (30_000, 1), (30_000, 37.5)])
def test_a_column_that_one_row_with_no_event_has(rows, value):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=rows), value * (np.arange(rows) == 0)])
    y = (X[:, 0] + rng.logistic(size=rows) > 0) & (X[:, 1] == 0)
    fit = Swarm(list(zip(thirds(X), thirds(y), strict=True)), {}).run().result
    assert_allclose(fit.model.coef, problems.pooled_fit(X, y)[0], rtol=1e-6)


def shifted_sites(shift, noise=1.0):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3, 40, 12)) + np.arange(3)[:, None, None] * (np.arange(12) == 0)
    y = X[..., 1] / 2 + noise * rng.normal(size=(3, 40)) + shift * np.arange(3)[:, None]
    return list(zip(X, y, strict=True))


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_site_intercepts_change_nothing_in_the_lassos_path(method):
    problem = {"model": "linear", "site_effects": True, "l1": "cv"}
    level, apart = (
        Swarm(shifted_sites(shift), problem, {"method": method}).run().result for shift in (0, 1000)
    )
    X, y = (
        np.concatenate([a - a.mean(axis=0) for a in part])
        for part in zip(*shifted_sites(0), strict=True)
    )
    deviations = np.concatenate([own for own, _ in shifted_sites(0)]).std(axis=0)
    for fit in (level, apart):
        first = fit.model.statistics.curve.penalties[0]
        assert_allclose(first, np.abs(y @ X / deviations).max() / len(y), rtol=1e-3)
    assert_allclose(apart.model.coef[:12], level.model.coef[:12], atol=1e-3)
    assert level.model.coef[1] > 0.2 and not level.warnings


@pytest.mark.parametrize("key", ["l1", "l2"])
def test_the_last_penalty_is_said_to_be_the_last(key):
    fit = Swarm(shifted_sites(0, noise=0), {"model": "linear", key: "cv"}).run().result
    assert f"picked the last penalty on its path, {key} = " in fit.warnings[0]
    assert "picked the last penalty" in str(fit.model.summary())
