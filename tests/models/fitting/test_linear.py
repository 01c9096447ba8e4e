import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import log_loss

from peerd.models.families import FAMILIES, Response
from peerd.models.families.logistic import from_classes, to_classes
from peerd.models.fitting.design import Design
from peerd.models.fitting.linear import Linear
from peerd.models.fitting.moments import column_moments
from peerd.models.fitting.scaling import choose_scaling
from peerd.models.quadratic import Quadratic

LAYOUTS = [np.array, sparse.csr_array]


def table(width=5):
    rng = np.random.default_rng(0)
    X = (
        rng.normal(3, 1, (60, width))
        * (rng.random((60, width)) < 0.6)
        * np.geomspace(0.01, 100, width)
    )
    X[:, 1] = 0.1
    return X, rng


def linear(classes, layout, width=5):
    X, rng = table(width)
    y = np.arange(60) % classes if classes else rng.normal(size=60)
    _, mean, scatter = column_moments(X)
    family = FAMILIES["logistic" if classes else "ridge"]
    scaling = choose_scaling(
        family, 60, mean, scatter, l2=0.1, standardize=False, baseline=family.baseline(y.mean())
    )
    made = Linear(
        Design(layout(X), scaling), family.loss(Response(y, classes, scaling.baseline)), scaling, 1
    )
    return made, scaling, X, y


OBJECTIVES = {
    "quadratic": lambda: Quadratic(table()[0] / 100, np.arange(5.0)),
    "wide ridge": lambda: linear(0, np.array, 50)[0],
    **{
        f"{classes} classes, {layout.__name__}": lambda c=classes, f=layout: linear(c, f)[0]
        for classes in (0, 2, 4)
        for layout in LAYOUTS
    },
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_every_objective_matches_its_derivatives_and_its_constants(name):
    objective = OBJECTIVES[name]()
    steps = 1e-5 * np.eye(objective.dimension)
    for x in (
        np.zeros(objective.dimension),
        np.random.default_rng(1).normal(size=objective.dimension),
    ):
        ahead, behind = (
            [objective.value_and_gradient(x + sign * s) for s in steps] for sign in (1, -1)
        )
        slopes, hessian = (
            np.array([(a[part] - b[part]) / 2e-5 for a, b in zip(ahead, behind, strict=True)])
            for part in (0, 1)
        )
        np.testing.assert_allclose(objective.value_and_gradient(x)[1], slopes, rtol=1e-5, atol=1e-7)
        spectrum = np.linalg.eigvalsh(hessian)
        assert spectrum[-1] <= objective.smoothness * (1 + 1e-6) < 10 * spectrum[-1]
        assert spectrum[0] >= getattr(objective, "strong_convexity", 0) - 1e-7


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_loss_is_that_of_the_saved_coefficients(layout):
    objective, scaling, X, y = linear(4, layout)
    x = np.random.default_rng(2).normal(size=objective.dimension)
    coef, intercept = scaling.coefficients(x, FAMILIES["logistic"], 4)
    odds = np.exp(X @ coef.T + intercept)
    expected = log_loss(y, odds / odds.sum(axis=1, keepdims=True)) + 0.05 * np.sum(coef**2)
    assert objective.value_and_gradient(x)[0] == pytest.approx(expected)
    assert objective.accuracy(x) == np.mean(odds.argmax(axis=1) == y)
    assert objective.dimension == 3 * 5 and not coef[:, 1].any()


def test_the_class_basis_is_orthonormal_and_sums_to_zero():
    basis = to_classes(np.eye(6))
    np.testing.assert_allclose(basis.T @ basis, np.eye(6), atol=1e-15)
    np.testing.assert_allclose(basis.sum(axis=0), 0, atol=1e-15)
    np.testing.assert_allclose(from_classes(np.eye(7)), basis.T, atol=1e-15)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_moments_pool_exactly_with_gaps_offsets_and_constants(layout):
    X, rng = table()
    X[:, 0] = 1e9 + rng.normal(size=60)
    X[rng.random(X.shape) < 0.2] = np.nan
    X[:25, 2] = np.nan
    pooled = column_moments(layout(X[:25])).pooled_with(column_moments(layout(X[25:])))
    present = (~np.isnan(X)).sum(axis=0)
    assert np.array_equal(pooled.present, present)
    np.testing.assert_allclose(pooled.mean, np.nanmean(X, axis=0), rtol=1e-14)
    np.testing.assert_allclose(
        pooled.scatter, np.nanvar(X, axis=0) * present, rtol=1e-6, atol=1e-25
    )
    assert (pooled.mean[1], pooled.scatter[1]) == (0.1, 0)
