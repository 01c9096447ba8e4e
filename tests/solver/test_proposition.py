"""The paper's bounds, against errors that are as large as allowed and aimed to hurt."""

import numpy as np
import pytest

from tests.simulator.swarm import Swarm
from tests.support import problems, transcription
from tests.support.experiment import on_the_sphere, trace

N, n = 4, 10
ADVERSARIES = ["random", "one way", "apart", "uphill"]


def errors(name, parts, epsilon):
    rng = np.random.default_rng(0)
    flattest, *_, stiffest = np.linalg.eigh(sum(B.T @ B for B, _ in parts))[1].T

    def uphill(receiver, sender, replica):
        gradient = problems.gradient(parts, replica)
        return -epsilon * gradient / np.linalg.norm(gradient)

    return {
        "random": lambda *_: on_the_sphere(rng, epsilon, n),
        "one way": lambda *_: epsilon * flattest,
        "apart": lambda receiver, *_: epsilon * stiffest * (1 if receiver else -1),
        "uphill": uphill,
    }[name]


def proposition_1(parts, epsilon, r):
    L, ell = problems.curvatures(parts)
    margin = ell - L * (r / (1 - r)) ** 2
    return {
        "loss_gap": epsilon**2 * N**2 / (2 * margin),
        "gradient_norm": np.sqrt(L * epsilon**2 * N**2 / margin),
        "distance": np.sqrt(L * epsilon**2 * N**2 / (ell * margin)),
    }


def measured(parts, x):
    best = problems.optimum(parts)
    return {
        "loss_gap": problems.value(parts, x) - problems.value(parts, best),
        "gradient_norm": np.linalg.norm(problems.gradient(parts, x)),
        "distance": np.linalg.norm(x - best),
    }


@pytest.mark.parametrize("adversary", ADVERSARIES)
@pytest.mark.parametrize(("epsilon", "rows"), [(0.01, 15), (1.0, 15), (0.01, 2000)])
def test_the_three_bounds(adversary, epsilon, rows):
    parts = problems.quadratics(N, rows=rows)
    L, ell = problems.curvatures(parts)
    r = 0.5 * ell**0.5 / (L**0.5 + ell**0.5)
    solver = {"epsilon": epsilon, "r": r, "step": 1 / L, "max_iterations": 120}
    start = np.full((1, n), 1000.0)
    run = trace(parts, start, link_error=errors(adversary, parts, epsilon), **solver)
    assert run.synced_at[0] > 1  # it began far enough away to go without syncs
    for x in run.replicas[-20:].reshape(-1, n):
        for name, bound in proposition_1(parts, epsilon, r).items():
            assert measured(parts, x)[name] <= bound < measured(parts, start[0])[name]


@pytest.mark.parametrize("adversary", ADVERSARIES)
@pytest.mark.parametrize("period", [None, 40])
def test_the_drift_bound(adversary, period):
    parts, epsilon = problems.quadratics(N, rows=2000), 0.01
    solver = {"epsilon": epsilon, "r": 0.1, "step": 1 / problems.curvatures(parts)[0]}
    run = trace(
        parts,
        np.full((1, n), 100.0),
        link_error=errors(adversary, parts, epsilon),
        period=period,
        max_iterations=80,
        **solver,
    )
    shares = [
        np.linalg.norm(problems.gradient(parts, x) - h) / (2 * epsilon * N * (k + 0.5))
        for k, x, h in run.steps
        if k > 0
    ]
    assert max(shares) <= 1
    assert adversary != "apart" or max(shares) > 0.5  # the bound is nearly attained


def test_the_result_reports_the_bounds_and_keeps_them():
    parts = problems.quadratics(N)
    solver = {"method": "paper", "epsilon": 0.01, "r": 0.01}
    result = Swarm(parts, solver=solver).run().result
    assert result.bounds == pytest.approx(proposition_1(parts, 0.01, 0.01))
    assert all(measured(parts, result.model.x)[name] <= b for name, b in result.bounds.items())


@pytest.mark.parametrize(
    ("solver", "network", "warning"),
    [
        ({"r": 0.4}, {}, "solver.r = 0.4 is outside"),
        ({"step": 0.005}, {}, "solver.step = 0.005 is outside"),
        ({"zeta": 50.0}, {"topology": "star"}, "by its degree"),
    ],
)
def test_each_peer_warns_once(caplog, solver, network, warning):
    solver = {"method": "paper", "epsilon": 0.01, "tolerance": 0, "max_iterations": 5} | solver
    result = Swarm(problems.quadratics(N), solver=solver, network=network).run().result
    assert sum(warning in message for message in caplog.messages) == N
    assert (result.bounds is None) == ("outside" in warning)


def test_the_record_is_that_of_the_transcription():
    parts = problems.quadratics(N)
    solver = {"epsilon": 1e-13, "r": 0.03, "step": 1e-3, "max_iterations": 400}
    run = trace(parts, np.zeros((1, n)), **solver)
    x, s, _ = transcription.algorithm(parts, **solver | {"r": 0, "max_iterations": 30})
    np.testing.assert_allclose(run.replicas[s, 0, 0], x, rtol=1e-9)
