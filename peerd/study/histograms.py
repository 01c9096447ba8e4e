"""A number's histogram, in round bins that each hold enough people."""

import math
from typing import Any

import numpy as np

from peerd.core.vectors import Vector
from peerd.study.asking import figure
from peerd.study.lanes import Lane, sums_of
from peerd.study.question import Bench
from peerd.study.release.head_counts import Heads, census
from peerd.tables.people import People

_REACH, _BINS = 3.0, 16  # in deviations from the mean, so that no edge tells of an extreme


def round_steps(low: float, high: float, most: int) -> Vector:
    """The multiples of 1, 2 or 5 times a power of ten between the two, at most about `most`."""
    power = math.floor(math.log10(least := (high - low) / most))
    digit = next(digit for digit in (1, 2, 5, 10, 20) if float(f"{digit}e{power}") >= least)
    step = float(f"{digit}e{power}")
    multiples = range(math.ceil(low / step), math.floor(high / step) + 1)
    return np.array([float(f"{digit * at}e{power}") for at in multiples])


def run_starts(counts: Heads, least: float) -> list[int]:
    """Join neighbouring bins, which are columns, until each kind has enough in each run."""
    starts = [0]
    for end in range(1, counts.rows.shape[1] + 1):
        if (counts[:, starts[-1] : end].union(axis=1).people >= least).all():
            starts.append(end)
    return starts[:-1] or [0]


async def histogram(
    values: Vector,
    weights: Vector,
    people: People,
    mean: float,
    deviation: float,
    bench: Bench,
    lane: Lane,
) -> dict[str, Any] | None:
    """A bin holds its lower edge. There is one more bin than edges: the outer two are open."""
    if not 1e-9 * abs(mean) + 1e-100 < deviation < math.inf:
        return None
    edges = round_steps(mean - _REACH * deviation, mean + _REACH * deviation, _BINS)
    bins = np.searchsorted(edges, values, "right")
    own = census(people, bins, len(edges) + 1)
    (barred,) = await sums_of([not bench.guards.allows_counts(Heads.of(own).people)], lane)
    if barred > 0.5:
        return None
    counts, weighted = await sums_of([own, np.bincount(bins, weights, len(edges) + 1)], lane)
    starts = run_starts(Heads.of(counts)[None], max(bench.least, 1))
    totals = np.add.reduceat(weighted, starts)
    found = {"edges": edges[np.array(starts[1:], np.intp) - 1], "counts": totals}
    return {key: list(map(figure, x)) for key, x in found.items()} if len(starts) > 1 else None
