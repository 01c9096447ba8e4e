"""The problem of the paper's numerical results, and the runs on it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from peerd.solver.triggers import largest_admissible_r
from tests.support import problems
from tests.support.experiment import Trace, on_the_sphere, trace

N, n, R = 4, 10, 0.03
EPSILONS = 0.01, 0.1, 1.0, 10.0
ITERATIONS = 200
PERIODS = 1, 2, 4, 5, 8, 10, 20, 25, 40, 50, 100, 200  # each ends the run with a sync


def admits_r(parts: list[tuple[np.ndarray, np.ndarray]]) -> bool:
    return largest_admissible_r(*problems.curvatures(parts)) > R


PARTS = next(filter(admits_r, (problems.quadratics(N, n, seed, 15) for seed in itertools.count())))
L, ELL = problems.curvatures(PARTS)
SOLVER = {"step": 1 / (2 * L), "max_iterations": ITERATIONS}


class Curves(NamedTuple):
    """Means over the starts. An error is f − f* at the mean of the replicas."""

    epsilon: float
    gd: np.ndarray  # by iteration, each of which is a sync
    igdds: np.ndarray  # the same
    by_iteration: np.ndarray
    by_sync: np.ndarray
    syncs: np.ndarray  # so far, by iteration
    periodic: dict[int, float]  # the final error, by period

    @property
    def best_period(self) -> int:
        """The longest that ends within twice the trigger's error."""
        return max(p for p, error in self.periodic.items() if error <= 2 * self.by_iteration[-1])


def errors(run: Trace) -> np.ndarray:
    offsets = run.replicas.mean(axis=1) - problems.optimum(PARTS)
    return sum(np.square(offsets @ B.T).sum(axis=-1) for B, _ in PARTS).mean(axis=1)


def measure(epsilon: float, count: int, periods: Sequence[int]) -> Curves:
    starts = np.random.default_rng(1).normal(size=(count, n))
    rng = np.random.default_rng([2, EPSILONS.index(epsilon)])
    solver = SOLVER | {"epsilon": epsilon}

    def one_error(*_: object) -> np.ndarray:
        return on_the_sphere(rng, epsilon, n)

    def all_errors(*_: object) -> np.ndarray:
        return on_the_sphere(rng, epsilon, starts.shape)

    by_iteration, by_sync, syncs = [], [], []
    for start in starts:  # one at a time, since the trigger depends on the start
        run = trace(PARTS, start[None], link_error=one_error, r=R, **solver)
        by_iteration.append(errors(run))
        by_sync.append(by_iteration[-1][[0, *run.synced_at]])
        syncs.append(np.searchsorted(run.synced_at, np.arange(ITERATIONS + 1), "right"))
    fewest = min(map(len, by_sync))
    return Curves(
        epsilon,
        errors(trace(PARTS, starts, r=0, epsilon=0, **SOLVER)),
        errors(trace(PARTS, starts, own_error=all_errors, r=0, **solver)),
        np.mean(by_iteration, axis=0),
        np.mean([curve[:fewest] for curve in by_sync], axis=0),
        np.mean(syncs, axis=0),
        {
            period: errors(trace(PARTS, starts, link_error=all_errors, period=period, **solver))[-1]
            for period in periods
        },
    )
