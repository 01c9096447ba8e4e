"""The methods' numerics, on the in-memory links."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize
from sklearn.datasets import load_digits, load_wine

from peerd import NumericalError
from peerd.models.families import FAMILIES, Response
from peerd.models.fitting.design import Design
from peerd.models.fitting.linear import Linear
from peerd.models.fitting.moments import column_moments
from peerd.models.fitting.scaling import choose_scaling
from peerd.solver.steps import GradientStep, LbfgsStep
from peerd.solver.triggers import next_bits
from tests.simulator.swarm import Swarm
from tests.support import problems
from tests.support.problems import relative_error

LBFGS = {"method": "lbfgs"}
METHODS = [LBFGS, {"method": "gd"}, {"method": "paper", "epsilon": 1e-6}]


def by_label(X, y, peers=4):
    return [(X[rows], y[rows]) for rows in np.array_split(np.argsort(y, kind="stable"), peers)]


def test_four_bits_on_digits_are_nearly_as_good_as_exact_lbfgs():
    X, y = load_digits(return_X_y=True)
    result = Swarm(by_label(X, y), {"model": "logistic"}, LBFGS).run().result
    _, mean, scatter = column_moments(X)
    family = FAMILIES["logistic"]
    scaling = choose_scaling(family, len(y), mean, scatter, l2=1 / len(y), standardize=True)
    objective, lengths = (
        Linear(Design(X.copy(), scaling), family.loss(Response(y, 10)), scaling, 1),
        [],
    )

    def watched(x):
        value, gradient = objective.value_and_gradient(x)
        lengths.append(np.linalg.norm(gradient))
        return value, gradient

    options = {"maxcor": 100, "ftol": 0, "gtol": 1e-10}
    minimize(watched, np.zeros(objective.dimension), jac=True, method="L-BFGS-B", options=options)
    exact_rounds = 1 + np.flatnonzero(np.array(lengths) <= 1e-6 * lengths[0])[0]
    assert result.status == "converged"
    assert result.rounds <= 1.25 * exact_rounds and result.syncs <= result.rounds / 10


def test_the_error_keeps_up_with_a_gradient_that_shrinks_fast():
    shards = by_label(*load_digits(return_X_y=True))
    result = (
        Swarm(shards, {"model": "logistic", "l2": 0.3}, LBFGS | {"tolerance": 1e-8}).run().result
    )
    assert (result.status, result.syncs) == ("converged", 0)


@pytest.mark.parametrize(
    ("bits", "error", "following"),
    [(4, 0.29, 4), (4, 0.31, 5), (8, 0.5, 8), (6, 0.16, 6), (6, 0.14, 5), (4, 0.0, 4)],
)
def test_bits_rise_before_the_trigger_fires(bits, error, following):
    assert next_bits(bits, 4, error, 1.0, 0.45) == following


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
@pytest.mark.parametrize("model", ["logistic", "ridge"])
@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_badly_scaled_columns_to_1e_10(model, layout, method):
    X, y = load_wine(return_X_y=True)
    X = X * np.geomspace(1e-5, 10, X.shape[1])
    shards = [(layout(part), labels) for part, labels in by_label(X, y)]
    run = Swarm(
        shards, {"model": model, "standardize": False}, {"method": method, "tolerance": 1e-10}
    ).run()
    coef, intercept = problems.pooled_fit(X, y, model, standardize=False)
    assert run.result.status == "converged"
    assert relative_error(run.result.model.coef * X.std(axis=0), coef * X.std(axis=0)) < 1e-6
    assert relative_error(run.result.model.intercept, intercept) < 1e-6


def test_1e_10_is_reached_where_the_loss_never_changes():
    class Offset:
        dimension = 10

        def __init__(self, part):
            self.parts = [part]

        def value_and_gradient(self, x):
            return 1e20 + problems.value(self.parts, x), problems.gradient(self.parts, x)

    parts = problems.quadratics(3)
    run = Swarm([Offset(part) for part in parts], solver={"tolerance": 1e-10}).run()
    assert len({line.loss for line in run.rounds[1]}) == 1
    assert relative_error(run.result.model.x, problems.optimum(parts)) < 1e-8


@pytest.mark.parametrize("method", ["lbfgs", "newton"])
def test_missing_values_take_the_pooled_mean(method):
    X, y = load_wine(return_X_y=True)
    X[np.random.default_rng(0).random(X.shape) < 0.1] = np.nan
    X[:, 0] = np.nan
    run = Swarm(by_label(X, y), {"missing": "mean"}, {"method": method, "tolerance": 1e-9}).run()
    filled = np.where(np.isnan(X[:, 1:]), np.nanmean(X[:, 1:], axis=0), X[:, 1:])
    assert relative_error(run.result.model.coef[:, 1:], problems.pooled_fit(filled, y)[0]) < 1e-6
    assert not run.result.model.coef[:, 0].any()


@pytest.mark.parametrize("solver", METHODS, ids=lambda solver: solver["method"])
@pytest.mark.parametrize(
    ("peers", "dimension", "factor", "linear"),
    [
        (4, 10, 1, 0),
        (4, 10, 1, 1e-30),
        (4, 10, 1, 1e30),
        (4, 10, 1e15, 1e30),
        (4, 10, 1e-15, 1e-30),
        (4, 1, 1, 1),
        (1, 10, 1, 1),
    ],
)
def test_extremes_simply_work(solver, peers, dimension, factor, linear):
    parts = [(B * factor, c * linear) for B, c in problems.quadratics(peers, dimension)]
    result, right = Swarm(parts, solver=solver).run().result, problems.optimum(parts)
    assert result.exit_code == 0
    assert np.linalg.norm(result.model.x - right) <= 1e-3 * np.linalg.norm(right)


@pytest.mark.parametrize("bits", range(1, 9))
@pytest.mark.parametrize("method", ["lbfgs", "gd"])
def test_any_number_of_bits(method, bits):
    parts = problems.quadratics(4, 60)
    run = Swarm(parts, solver={"method": method, "bits": bits, "tolerance": 1e-9}).run()
    assert relative_error(run.result.model.x, problems.optimum(parts)) < 1e-7
    assert min(line.bits for line in run.rounds[1]) == bits


def test_gd_keeps_the_rate_of_its_proof():
    parts = problems.quadratics(4, 30)
    run = Swarm(parts, solver={"method": "gd", "bits": 1, "tolerance": 1e-5}).run()
    smoothness, convexity = problems.curvatures(parts)
    rate = 1 - convexity / smoothness * (1 - (0.45 / 0.55) ** 2)
    best = problems.value(parts, problems.optimum(parts))
    gaps = np.array([line.loss - best for line in run.rounds[1]])
    assert np.all(gaps[1:] <= rate * gaps[:-1])
    assert gaps[-1] <= run.result.bounds["loss_gap"]


@pytest.mark.parametrize("solver", METHODS[:2], ids=lambda solver: solver["method"])
def test_beyond_float64(solver):
    parts = problems.quadratics(3)
    short = Swarm(parts, solver=solver | {"tolerance": 1e-25}).run().result
    assert (short.status, short.exit_code) == ("noise_floor", 4)
    done = Swarm(parts, solver=solver | {"tolerance": 0, "max_iterations": 600}).run().result
    assert (done.status, done.exit_code, done.iterations) == ("max_iterations", 0, 600)
    assert relative_error(done.model.x, problems.optimum(parts)) < 1e-12


def test_a_wrong_gradient_is_never_called_converged():
    class Uphill:
        dimension = 3

        def value_and_gradient(self, x):
            return (x - 1) @ (x - 1), 2 * (1 - x)

    for outcome in Swarm([Uphill(), Uphill()]).run().outcomes.values():
        assert isinstance(outcome, NumericalError) and "matches its gradient" in str(outcome)


def test_a_step_too_long_for_a_bounded_gradient():
    shards = by_label(*load_digits(return_X_y=True))
    for outcome in Swarm(shards, {}, {"method": "gd", "step": 1e3}).run().outcomes.values():
        assert isinstance(outcome, NumericalError) and "solver.step" in str(outcome)


@pytest.mark.parametrize(("method", "step"), [("gd", GradientStep), ("lbfgs", LbfgsStep)])
def test_real_drift_is_noticed_and_repaired(monkeypatch, method, step):
    parts = problems.quadratics(4, 40)
    swarm = {"solver": {"method": method, "bits": 8, "tolerance": 1e-9}}
    calm = Swarm(parts, **swarm).run().result
    calls, propose = iter(range(10**6)), step.propose
    monkeypatch.setattr(step, "propose", lambda *a: propose(*a) + 1e-6 * (next(calls) == 20))
    run = Swarm(parts, **swarm).run()
    assert next(line.round for line in run.rounds[1] if line.sync) <= 8
    assert run.result.syncs <= calm.syncs + 2
    assert relative_error(run.result.model.x, problems.optimum(parts)) < 1e-7


@pytest.mark.parametrize("load", [load_digits, load_wine])
def test_a_long_history_does_not_amplify_last_bit_differences(load):
    shards, solver = by_label(*load(return_X_y=True)), LBFGS | {"tolerance": 1e-10}
    calm, unlike = (Swarm(shards, {}, solver, last_bits=on).run().result for on in (False, True))
    assert unlike.status == "converged"
    assert unlike.syncs <= calm.syncs + 2 and unlike.rounds <= 1.1 * calm.rounds
