"""`newton` and `auto`, on the in-memory links."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import rosen, rosen_der, rosen_hess
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.linear_model import LogisticRegression

from peerd import InputError, NumericalError
from tests.simulator.links import Weather
from tests.simulator.swarm import Crash, Swarm
from tests.support import problems
from tests.support.problems import relative_error, skewed
from tests.support.transcription import newton_rounds


def correlated(width=99, rows=3000):
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(width, width)))[0]
    X = rng.normal(size=(rows, width)) * np.geomspace(3, 0.1, width) @ turn
    return X, (X @ rng.normal(size=width) / 3 + rng.logistic(size=rows) > 0).astype(int)


def dummies():
    """Sparse, with rare levels, and with a full set of dummies for each variable."""
    rng = np.random.default_rng(0)
    levels = np.minimum(rng.geometric(0.04, (4000, 3)), 50) - 1 + 50 * np.arange(3)
    X = sparse.csr_array((np.ones(levels.size), levels.ravel(), np.arange(0, 12001, 3)))
    return X, (X @ rng.normal(size=150) + rng.logistic(size=4000) > 0).astype(int)


TABLES = {
    "cancer": lambda: load_breast_cancer(return_X_y=True),
    "correlated": correlated,
    "dummies": dummies,
}


@pytest.mark.parametrize("name", TABLES)
def test_nearly_the_rounds_and_round_trips_of_exact_newton(name):
    X, y = TABLES[name]()
    dense = sparse.csr_array(X).toarray()
    run = Swarm(skewed(X, y), {}, weather=Weather(latency_s=0.5)).run()
    result, exact = run.result, newton_rounds(dense, y)
    assert (result.method, result.status, result.syncs) == ("newton", "converged", 0)
    assert result.rounds <= exact + 3
    assert run.ended_s <= exact + 12 - 4  # less the handshakes of TCP and CURVE
    assert relative_error(result.model.coef, problems.pooled_fit(dense, y)[0]) < 1e-5


@pytest.mark.parametrize("model", ["ridge", "linear"])
@pytest.mark.parametrize("name", TABLES)
def test_least_squares_takes_two_rounds(name, model):
    X, y = TABLES[name]()
    result, dense = (
        Swarm(skewed(X, y), {"model": model}).run().result,
        sparse.csr_array(X).toarray(),
    )
    coef, intercept = problems.pooled_fit(dense, y, "ridge", 1e-18 if model == "linear" else None)
    assert (result.status, result.rounds) == ("converged", 2)
    assert relative_error(result.model.predict(X), dense @ coef + intercept) < 1e-8


def test_the_hessian_takes_a_fifth_of_the_bytes_of_float32():
    X, y = correlated(249)
    run = Swarm(skewed(X, y), {}, {"method": "newton"}).run()
    sent = np.mean([sum(result.bytes_sent.values()) for result in run.outcomes.values()])
    assert 5 * sent < 1.5 * newton_rounds(X, y) * 4 * 250 * 251 / 2
    assert run.result.bytes_sent["cheap"] > 10 * run.result.bytes_sent["reliable"]


@pytest.mark.parametrize("bits", [1, 2, 8])
@pytest.mark.parametrize("topology", ["mesh", "line", "star"])
def test_any_bits_on_any_graph(bits, topology):
    X, y = correlated(59)
    solver = {"bits": bits, "tolerance": 1e-9}
    result = Swarm(skewed(X, y), {}, solver, {"topology": topology}).run().result
    assert result.rounds <= newton_rounds(X, y, 1e-9) + 7
    assert relative_error(result.model.coef, problems.pooled_fit(X, y)[0]) < 1e-8


def test_the_trigger_syncs_a_hessian_whose_error_is_too_large():
    X, y = correlated(59)
    run = Swarm(skewed(X, y), {}, {"bits": 2, "r": 0.02}).run()
    assert run.result.syncs == sum(line.sync for line in run.rounds[1]) > 0
    assert max(line.bits for line in run.rounds[1] if line.error) > 2
    assert run.result.rounds <= newton_rounds(X, y) + 1


def test_a_restart_goes_on_from_the_checkpoint_and_unlike_cpus_end_alike():
    shards, problem = skewed(*correlated(59)), {"standard_errors": "robust"}
    calm = Swarm(shards, problem).run()
    crashes = (Crash(1, calm.wires.frames[1] * 2 // 3, 1.0),)
    rough = Swarm(shards, problem, crashes=crashes, last_bits=True).run().result
    assert rough.epoch == 1 and rough.rounds <= calm.result.rounds + 3
    np.testing.assert_allclose(rough.model.covariance, calm.result.model.covariance, rtol=1e-5)


def cubic_in_years():
    rng = np.random.default_rng(0)
    years = rng.integers(2000, 2022, 90).astype(float)
    y = ((years - 2008) / 4.7) ** 3 + rng.normal(size=90)
    return np.c_[years, years**2, years**3], y


def test_a_small_gradient_far_from_the_answer():
    X, y = cubic_in_years()
    right = np.polynomial.Polynomial.fit(X[:, 0], y, 3).convert().coef
    result = Swarm(skewed(X, y), {"model": "ridge", "l2": 0.0}).run().result
    np.testing.assert_allclose(result.model.summary()["estimate"], right, rtol=1e-6)
    assert not result.warnings


@pytest.mark.parametrize(("l2", "warned"), [(0.0, True), (1e-14, True), (1e-2, False)])
def test_lbfgs_warns_where_it_may_not_have_settled(l2, warned):
    shards = skewed(*cubic_in_years())
    result = Swarm(shards, {"model": "ridge", "l2": l2}, {"method": "lbfgs"}).run().result
    assert result.status == "converged"
    assert ["may not have settled" in text for text in result.warnings] == [True] * warned


@pytest.mark.parametrize("size", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("l2", [None, 0.0])
def test_a_few_huge_rows_do_not_hide_the_others(size, l2):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(300, 5))
    y = (X @ rng.normal(size=(5, 2)) + rng.gumbel(size=(300, 2))).argmax(axis=1)
    plain = LogisticRegression(C=1 if l2 is None else 1e12, tol=1e-12, solver="newton-cholesky")
    plain.fit(X[4:], y[4:])
    X[:4] *= size
    y[:4] = plain.predict(X[:4])  # so that they end with no loss, and change nothing
    problem = {"standardize": False} | ({} if l2 is None else {"l2": l2})
    result = Swarm([(X[::2], y[::2]), (X[1::2], y[1::2])], problem).run().result
    assert result.status == "converged" and result.rounds < 100
    assert relative_error(result.model.coef, plain.coef_) < 1e-5
    assert not result.warnings or (size, l2) == (1e9, 0)  # whose Hessian has no digits left


class Rosenbrock:
    dimension, initial_point = 4, (-1.2, 1.0, 0.5, -0.5)

    def value_and_gradient(self, x):
        return rosen(x), rosen_der(x)

    def hessian(self, x):
        return rosen_hess(x)


def test_an_objective_with_a_hessian_that_is_not_convex():
    result = Swarm([Rosenbrock()] * 3, {}).run().result
    assert (result.method, result.status, result.warnings) == ("newton", "converged", [])
    assert np.linalg.norm(rosen_der(result.model.x)) < 1e-6 and result.rounds < 60


@pytest.mark.parametrize("hessian", [None, np.eye(4), lambda self: 1, lambda self, x: x])
def test_auto_passes_over_what_is_no_hessian_and_newton_names_it(hessian):
    shards = [Rosenbrock(), type("Other", (Rosenbrock,), {"hessian": hessian})()]
    assert Swarm(shards, {}).run().result.method == "lbfgs"
    for outcome in Swarm(shards, {}, {"method": "newton"}).run().outcomes.values():
        assert isinstance(outcome, NumericalError if callable(hessian) else InputError)
        assert "hessian" in str(outcome)


@pytest.mark.parametrize(("rows", "scale"), [(15, 1.0), (15, 1e-30), (15, 1e30), (2, 1.0)])
def test_quadratics_of_any_scale_and_rank(rows, scale):
    parts = [(B * scale, (B.T @ B) @ c * scale**2) for B, c in problems.quadratics(3, rows=rows)]
    result = Swarm(parts, solver={"method": "newton"}).run().result
    assert result.status == "converged" and result.rounds <= (6 if rows > 2 else 9)
    left, first = (problems.gradient(parts, k * result.model.x) / scale**2 for k in (1, 0))
    assert np.linalg.norm(left) < 1e-9 * np.linalg.norm(first)


@pytest.mark.parametrize("seed", range(20))
def test_rounding_does_not_lead_far_along_a_direction_with_no_curvature(seed):
    parts = [(B, B.T @ B @ c) for B, c in problems.quadratics(3, seed=seed, rows=2)]
    result = Swarm(parts, solver={"method": "newton"}).run().result
    left, first = (problems.gradient(parts, k * result.model.x) for k in (1, 0))
    assert result.status == "converged" and np.linalg.norm(result.model.x) < 20
    assert np.linalg.norm(left) < 1e-11 * np.linalg.norm(first)


def test_beyond_float64():
    shards = skewed(*correlated(5))
    short = Swarm(shards, {}, {"tolerance": 1e-25}).run().result
    assert (short.status, short.exit_code) == ("noise_floor", 4) and short.rounds < 30
    done = Swarm(shards, {}, {"tolerance": 0, "max_iterations": 40}).run().result
    assert (done.status, done.exit_code, done.iterations) == ("max_iterations", 0, 40)
    assert relative_error(done.model.x, short.model.x) < 1e-12


def test_multinomial_in_few_bits():
    X, y = load_digits(n_class=4, return_X_y=True)
    result = Swarm(skewed(X, y), {}).run().result
    assert result.method == "newton" and result.rounds < 20
    assert relative_error(result.model.coef, problems.pooled_fit(X, y)[0]) < 1e-5


@pytest.mark.parametrize(
    ("width", "problem", "solver", "method"),
    [
        (10, {}, {}, "newton"),
        (10, {}, {"memory": 5}, "lbfgs"),
        (10, {}, {"step": 0.1}, "lbfgs"),
        (1500, {}, {}, "lbfgs"),
        (1500, {"l2": 0.0}, {}, "lbfgs"),
    ],
)
def test_what_auto_picks(width, problem, solver, method, caplog):
    X = np.random.default_rng(0).normal(size=(20, width))
    with caplog.at_level("INFO"):
        run = Swarm([(X, np.arange(20) % 2)] * 2, problem, solver | {"max_iterations": 0}).run()
    assert run.result.method == method and f"method: {method}, since" in caplog.text
    assert ("checked for separation" in str(run.result.warnings)) == bool(problem)


@pytest.mark.parametrize(("latency_s", "method"), [(0.001, "lbfgs"), (0.05, "newton")])
@pytest.mark.parametrize("keys", [False, True])
def test_auto_times_the_links_where_they_decide(latency_s, method, keys, caplog):
    X = np.random.default_rng(0).normal(size=(20, 600))
    shards, weather = [(X, np.arange(20) % 2)] * 3, Weather(latency_s=latency_s)
    with caplog.at_level("INFO"):
        run = Swarm(shards, {}, {"max_iterations": 0}, weather=weather, keys=keys).run()
    assert {result.method for result in run.outcomes.values()} == {method}
    assert f"a sum takes {2000 * latency_s:.0f} ms" in caplog.text


def test_a_result_of_newton_is_not_given_to_one_who_names_lbfgs():
    X, y = correlated(5)
    first = Swarm(skewed(X, y), {}).run()
    second = Swarm(skewed(X, y), {}, {"method": "lbfgs"}, disks=first.disks).run().result
    assert (first.result.method, second.method) == ("newton", "lbfgs")
    assert relative_error(second.model.coef, problems.pooled_fit(X, y)[0]) < 1e-5


@pytest.mark.parametrize("keys", [False, True])
def test_a_small_hessian_takes_16_bits_and_no_further_round(keys):
    X, y = TABLES["cancer"]()
    run = Swarm(skewed(X, y), {}, keys=keys).run()
    assert run.rounds[1][0].bits == 16 and not run.result.syncs
    assert run.result.rounds <= newton_rounds(X, y) + 1
