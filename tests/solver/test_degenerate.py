"""Tables in which a column, or the effect, is nothing but rounding."""

import numpy as np
import pytest

from peerd.tables.notices import in_full
from tests.simulator.swarm import Swarm
from tests.support import problems

METHODS = ["newton", "lbfgs", "gd"]


@pytest.mark.parametrize("size", [1e-30, 0.3, -7e9, 1e30])
@pytest.mark.parametrize("model", ["logistic", "ridge"])
def test_a_column_that_varies_in_its_last_bits_is_constant(model, size):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(90, 2))
    y = (X[:, 0] + rng.logistic(size=90) > 0).astype(int)
    wide = np.c_[X, size * (1 + 2.0**-52 * (y + rng.integers(2, size=90)))]
    shards = [(wide[i::3], y[i::3]) for i in range(3)]
    result = Swarm(shards, {"model": model}, {"tolerance": 1e-9}).run().result
    coef, intercept = problems.pooled_fit(X, y, model)
    np.testing.assert_allclose(np.ravel(result.model.coef), [*coef.ravel(), 0], rtol=1e-6)
    np.testing.assert_allclose(result.model.intercept, intercept, rtol=1e-6)
    own = in_full(result.warnings, result.pooled)
    assert ["'x2' differ only in their last digits" in text for text in own] == [True]


def test_small_real_variation_far_from_zero_is_kept():
    seconds = np.random.default_rng(0).normal(size=20_000)
    shards = [((1.7e9 + part / 500)[:, None], 3 * part) for part in np.split(seconds, 2)]
    assert Swarm(shards, {"model": "ridge"}).run().result.model.coef == pytest.approx(1500, 1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("effect", [0, 1e-14, 1e-11])
@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1000, 1), (0, 1e-20), (0, 1e20)])
def test_a_true_effect_of_zero_converges(method, effect, offset, unit):
    x, y = np.array([0.3, 0.4, 0.3, 0.4] * 2), np.array([0.1, 0.1, 0.8, 0.8] * 2)
    shards = [(x[:, None] + offset, unit * (y + effect * x))] * 3
    result = Swarm(shards, {"model": "ridge"}, {"method": method}).run().result
    assert result.status == "converged" and result.rounds < 20
    assert abs(result.model.coef[0]) < 1e-10 * unit
    assert result.model.predict(x[:, None] + offset) == pytest.approx(0.45 * unit)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("classes", [2, 3])
def test_classes_that_no_column_tells_apart(method, classes):
    X = np.repeat([[0.1, 0.7], [0.3, 0.2], [0.7, 1.1]], classes, axis=0)
    result = Swarm([(X, np.arange(len(X)) % classes)] * 2, {}, {"method": method}).run().result
    assert result.status == "converged" and np.abs(result.model.x).max() < 1e-12
