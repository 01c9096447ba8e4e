"""What every family must do. A new one needs only a line in TARGETS."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from peerd.models.families import FAMILIES, Response
from peerd.models.fitting.design import Design
from peerd.models.fitting.linear import Linear
from peerd.models.fitting.moments import column_moments
from peerd.models.fitting.scaling import choose_scaling
from tests.simulator.swarm import Swarm

ROWS = 90
TARGETS = {
    "logistic": lambda rng: rng.integers(2, size=ROWS),
    "logistic, 3": lambda rng: rng.integers(3, size=ROWS),
    "ridge": lambda rng: rng.normal(size=ROWS),
    "linear": lambda rng: rng.normal(size=ROWS),
    "poisson": lambda rng: rng.poisson(2, ROWS) * 1.0,
    "negative_binomial": lambda rng: rng.negative_binomial(2, 0.4, ROWS) * 1.0,
    "ordinal": lambda rng: rng.integers(4, size=ROWS),
    "gamma": lambda rng: rng.gamma(2, size=ROWS),
    "cox, late entry": lambda rng: rng.integers(12, size=ROWS) * 1.0,
    "cox": lambda rng: rng.integers(12, size=ROWS) * 1.0,
}
pytestmark = pytest.mark.parametrize("name", TARGETS)


def case(name):
    rng, family = np.random.default_rng(0), FAMILIES[name.split(",")[0]]
    X = rng.normal(1, size=(ROWS, 4)) * (rng.random((ROWS, 4)) < 0.7)
    y = TARGETS[name](rng)
    classes = len(set(y)) * family.classifies
    shift = rng.normal(size=ROWS) / 3 if classes < 3 else 0.0
    extras = rng.integers(1, 4, ROWS) * 1.0, rng.random(ROWS) < 0.7, np.arange(ROWS) // 30
    start = y - rng.integers(1, 9, ROWS) if "late" in name else None
    return family, X, Response(y, classes, shift, *extras, start=start)


def objective(family, X, response, rows=slice(None), layout=np.array):
    present, mean, scatter = column_moments(X, response.weights)
    scaling = choose_scaling(family, present[0], mean, scatter, l2=0.1, standardize=True)
    own = {k: v[rows] for k, v in vars(response).items() if isinstance(v, np.ndarray)}
    loss = family.loss(replace(response, **own))
    share = loss.total(np.ones(len(own["target"]))) / present[0]
    return Linear(Design(layout(X[rows]), scaling), loss, scaling, share)


def point(whole):
    return np.random.default_rng(1).normal(size=whole.dimension) / 2


def test_it_is_tested(name):
    assert {key.split(",")[0] for key in TARGETS} == set(FAMILIES)


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
def test_derivatives_by_finite_differences(name, layout):
    whole = objective(*case(name), layout=layout)
    x, steps = point(whole), 1e-5 * np.eye(whole.dimension)
    pairs = [[whole.value_and_gradient(x + sign * s) for sign in (1, -1)] for s in steps]
    slopes, hessian = (np.array([(a[k] - b[k]) / 2e-5 for a, b in pairs]) for k in (0, 1))
    assert_allclose(whole.value_and_gradient(x)[1], slopes, atol=1e-7)
    assert_allclose(whole.curvature(x, None), hessian, atol=1e-7)
    steep = 1e5 * np.random.default_rng(2).normal(size=(whole.dimension, 3))
    assert_allclose(whole.curvature(x, steep), steep.T @ hessian @ steep, atol=1e4)
    assert np.linalg.eigvalsh(hessian)[-1] <= (whole.smoothness or np.inf) * (1 + 1e-6)


def answers(part, x):
    return *part.value_and_gradient(x), part.curvature(x, None)


def test_shards_add_up(name):
    whole = objective(*case(name))
    cuts = [slice(0, 30), slice(30, 30), slice(30, ROWS)]  # between strata, and one empty
    parts = [answers(objective(*case(name), rows), point(whole)) for rows in cuts]
    for expected, *shares in zip(answers(whole, point(whole)), *parts, strict=True):
        assert_allclose(sum(shares), expected, atol=1e-12)


def test_a_weight_is_so_many_rows(name):
    family, X, response = case(name)
    at = np.repeat(np.arange(ROWS), response.weights.astype(int))
    arrays = {k: v[at] for k, v in vars(response).items() if isinstance(v, np.ndarray)}
    both = (
        objective(family, X, response),
        objective(family, X[at], replace(response, **arrays | {"weights": None})),
    )
    x, basis = point(both[0]), np.eye(both[0].dimension)
    weighted, repeated = (
        [
            *answers(o, x),
            loss.scatter(scores, o.design, basis),
            loss.sums(scores, 0.0),
        ]
        for o in both
        for loss, scores in [o.at(x)]
    )
    for ours, expected in zip(weighted, repeated, strict=True):
        assert_allclose(ours, expected, atol=1e-10)


@pytest.mark.parametrize("size", [1e3, 1e8])
def test_large_scores_overflow_nothing(name, size):
    family, *rest = case(name)
    whole = objective(family, *rest)
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        found = answers(whole, size * point(whole))
        predicted = family.predict(np.array([[size], [-size]]))
    assert all(np.isfinite(part).all() for part in (*found, predicted))


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
@pytest.mark.parametrize("method", ["newton", "lbfgs", "gd"])
def test_every_method_ends_at_the_pooled_optimum(name, method, layout):
    family, X, response = case(name)
    response = replace(response, start=None)  # which takes a formula
    problem = {"model": name.split(",")[0], "l2": 0.1, "weights": "n"}
    problem |= {"event": "died"} if family.needs else {}
    problem |= {"offset": "o"} if response.classes < 3 else {}
    problem |= {"classes": [0, 1, 2, 3]} if family.is_ordered else {}
    columns = {"n": response.weights, "died": response.event, "o": response.shift + 0 * X[:, 0]}
    shards = [
        (layout(X[at]), response.target[at], {key: v[at] for key, v in columns.items()})
        for at in np.split(np.arange(ROWS), 3)
    ]
    solver = {"method": method, "tolerance": 1e-9} | ({"step": 0.2} if method == "gd" else {})
    result = Swarm(shards, problem, solver).run().result
    whole = objective(family, X, response)
    x = np.zeros(whole.dimension)
    for _ in range(12):
        x -= np.linalg.solve(whole.curvature(x, None), whole.value_and_gradient(x)[1])
    coef, _ = whole.scaling.coefficients(x[: whole.coefficients], family, response.classes)
    assert result.status == "converged"
    assert_allclose(result.model.coef.ravel(), coef.ravel(), atol=1e-7)
