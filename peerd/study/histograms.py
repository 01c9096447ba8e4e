"""A number's histogram, in round bins that each hold enough rows."""

import math
from typing import Any

import numpy as np

from peerd.core.vectors import Vector
from peerd.study.asking import figure
from peerd.study.lanes import Lane, sums_of
from peerd.study.question import Bench

_REACH, _BINS = 3.0, 16  # in deviations from the mean, so that no edge tells of an extreme


def round_steps(low: float, high: float, most: int) -> Vector:
    """The multiples of 1, 2 or 5 times a power of ten between the two, at most about `most`."""
    power = math.floor(math.log10(least := (high - low) / most))
    digit = next(digit for digit in (1, 2, 5, 10, 20) if float(f"{digit}e{power}") >= least)
    step = float(f"{digit}e{power}")
    multiples = range(math.ceil(low / step), math.floor(high / step) + 1)
    return np.array([float(f"{digit * at}e{power}") for at in multiples])


def run_starts(counts: Vector, least: float) -> list[int]:
    """Join neighbouring bins, which are columns, until each kind has enough in each run."""
    starts, total = [0], np.zeros(len(counts))
    for at, column in enumerate(counts.T):
        if ((total := total + column) >= least).all():
            starts.append(at + 1)
            total = np.zeros(len(counts))
    return starts[:-1] or [0]


async def histogram(
    values: Vector, weights: Vector, mean: float, deviation: float, bench: Bench, lane: Lane
) -> dict[str, Any] | None:
    """A bin holds its lower edge. There is one more bin than edges: the outer two are open."""
    if not 1e-9 * abs(mean) + 1e-100 < deviation < math.inf:
        return None
    edges = round_steps(mean - _REACH * deviation, mean + _REACH * deviation, _BINS)
    bins = np.searchsorted(edges, values, "right")
    own = [np.bincount(bins, each, len(edges) + 1) for each in (None, weights)]
    (barred,) = await sums_of([not bench.guards.allows_counts(own[0])], lane)
    if barred > 0.5:
        return None
    counts, weighted = await sums_of(own, lane)
    starts = run_starts(np.rint(counts)[None], max(bench.least, 1))
    totals = np.add.reduceat(weighted, starts)
    found = {"edges": edges[np.array(starts[1:], np.intp) - 1], "counts": totals}
    return {key: list(map(figure, x)) for key, x in found.items()} if len(starts) > 1 else None
