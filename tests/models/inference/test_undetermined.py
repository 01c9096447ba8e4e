"""Coefficients that the data do not determine are named, and get no standard error."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import peerd
from tests.simulator.swarm import Swarm
from tests.support.problems import about_the_fit, skewed

BOTH = pytest.mark.parametrize("method", ["newton", "lbfgs"])


def table(seed=0, rows=200, width=3, classes=2):
    rng = np.random.default_rng(seed)
    X = rng.normal(3, 1, size=(rows, width))
    scores = np.outer(X[:, 0] - 3, np.arange(classes)) + rng.gumbel(size=(rows, classes))
    return X, scores.argmax(axis=1)


def fit(X, y, method="auto", **problem):
    result = Swarm(skewed(X, y), {"l2": 0.0, **problem}, {"method": method}).run().result
    assert (result.status, result.exit_code) == ("converged", 0)
    summary = result.model.summary()
    return result, summary, set(summary["term"][np.isnan(summary["std_error"])])


def named(result, kind):
    (warning,) = (text for text in result.warnings if text.startswith(kind))
    return set(re.findall(r"'([^']+)'", warning))


@BOTH
@pytest.mark.parametrize("model", ["logistic", "linear"])
@pytest.mark.parametrize(
    ("extra", "concerned"),
    [
        (lambda X: X[:, 1], {"x1", "x3"}),
        (lambda X: 1e6 * X[:, 1] - 1e3 * X[:, 2], {"x1", "x2", "x3"}),
        (lambda X: 1e5 - X[:, 2], {"(intercept)", "x2", "x3"}),
    ],
)
def test_collinear_columns(method, model, extra, concerned):
    X, y = table()
    result, summary, unknown = fit(np.c_[X, extra(X)], y, method, model=model)
    assert named(result, "collinear") == unknown == concerned and len(about_the_fit(result)) == 1
    plain = (sm.OLS if model == "linear" else sm.Logit)(y, sm.add_constant(X)).fit(disp=False)
    assert_allclose(summary["estimate"][1], plain.params[1], rtol=1e-4)
    assert_allclose(summary["std_error"][1], plain.bse[1], rtol=1e-4)


@pytest.mark.parametrize("width", [3, 60])
def test_newton_gives_a_copied_column_half_the_effect(width):
    X, y = table(rows=900, width=width)
    coef = fit(np.c_[X, X[:, 0]], y)[0].model.coef[0]
    assert_allclose(coef[[0, -1]], sm.Logit(y, sm.add_constant(X)).fit(disp=False).params[1] / 2)


def test_a_constant_column():
    X, y = table()
    result, _, unknown = fit(np.c_[X, np.full(len(y), 7.0)], y)
    assert named(result, "'x3': constant") == unknown == {"x3"}


@BOTH
@pytest.mark.parametrize("seed", range(4))
def test_complete_separation(method, seed):
    X, _ = table(seed, rows=60 * 4**seed)
    result, summary, unknown = fit(X, X[:, 1] > 3.2, method)
    assert "x1" in named(result, "separation") and unknown == set(summary["term"])
    assert "No finite optimum" in str(summary) and result.rounds < 250


@BOTH
@pytest.mark.parametrize(("classes", "rows", "width"), [(2, 200, 3), (3, 300, 3), (2, 4000, 50)])
@pytest.mark.parametrize("count", [1, 9])
def test_a_rare_level_with_one_class(method, classes, rows, width, count):
    X, y = table(1, rows, width, classes)
    rare = np.isin(np.arange(rows), np.flatnonzero(y == 1)[:count])
    result, summary, unknown = fit(np.c_[X, rare], y, method)
    assert named(result, "separation") == unknown == {f"x{width}"}
    rest = sm.MNLogit(y[~rare], sm.add_constant(X[~rare])).fit(disp=False)
    others = summary["term"] != f"x{width}"
    assert_allclose(summary["estimate"][others], rest.params.T.ravel(), atol=1e-3)
    assert_allclose(summary["std_error"][others], rest.bse.T.ravel(), rtol=1e-3)


@pytest.mark.parametrize("rows", [100, 10_000])
def test_classes_that_barely_overlap_are_not_separated(rows):
    x = np.linspace(-1, 1, rows)
    y = x > 0
    y[rows // 2 - 2] = True
    result, summary, unknown = fit(x[:, None], y)
    assert not result.warnings and not unknown
    theirs, ours = sm.Logit(y, sm.add_constant(x)), summary["estimate"]
    with np.errstate(over="ignore"):  # its own fit does not converge
        covariance = np.linalg.inv(-theirs.hessian(ours))
        assert_allclose(ours + covariance @ theirs.score(ours), ours)
    assert_allclose(summary["std_error"] ** 2, covariance.diagonal())


def test_no_more_rows_than_coefficients():
    X, y = table(rows=30, width=40)
    result, summary, unknown = fit(X, X[:, 0] + y, model="linear")
    assert unknown == set(summary["term"]) and "no more rows" in result.warnings[-1]
    assert_allclose(result.model.predict(X), X[:, 0] + y)


def test_a_fit_that_stopped_short_has_no_standard_errors():
    result = Swarm(skewed(*table()), {"l2": 0.0}, {"max_iterations": 1}).run().result
    assert result.model.covariance is None and "did not converge" in str(result.model.summary())


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"standard_errors": "robust", "l2": 0.1}, "standard_errors does not go with the penalty"),
        ({"standard_errors": "HC3"}, "standard_errors: 'HC3' is not valid"),
        ({"standard_errors": "robust", "model": "quadratic"}, "is for models of a table"),
        ({"l2": 0, "reference": {"a": 1}}, "'a', which is not in `categorical`"),
        (
            {"l2": 0, "reference": {"k": "Z"}},
            "no site has the level 'Z' in 'k'; its levels are 'u'",
        ),
    ],
)
def test_settings_that_are_refused_before_any_round(tmp_path, settings, message):
    (tmp_path / "a.csv").write_text("a,k,y\n1,u,0\n2,v,1\n3,u,1\n")
    rounds, table = [], {"target": "y", "categorical": ["k"]}
    with pytest.raises(peerd.InputError, match=message):
        peerd.run_swarm([tmp_path / "a.csv"] * 2, on_round=rounds.append, **table, **settings)
    assert not rounds


@pytest.mark.parametrize("settings", [{"method": "newton"}, {"standard_errors": "classical"}])
def test_a_hessian_that_would_not_fit(settings):
    X = np.random.default_rng(0).normal(size=(4, 200_000))
    with pytest.raises(peerd.InputError, match=r"Hessian of 200,001 weights .* GB of memory"):
        peerd.run_swarm([(X, [0, 1, 0, 1])], **settings)
