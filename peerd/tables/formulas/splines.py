"""Restricted cubic splines, as in Harrell's "Regression Modeling Strategies"."""

from collections.abc import Sequence

import numpy as np

from peerd.core.vectors import Vector

KNOT_COUNTS = range(3, 8)
MOST_KNOTS = 20  # that a formula lists itself


def knot_shares(count: int) -> list[float]:
    """The quantiles at which the knots lie."""
    outer = 0.1 if count == 3 else 0.05 if count < 7 else 0.025
    return [outer + (1 - 2 * outer) * at / (count - 1) for at in range(count)]


def bends(x: Vector, knots: Sequence[float]) -> Vector:
    """A row for each column but x. Each is straight beyond the outer knots, and in x's unit."""
    span = knots[-1] - knots[0]
    places = (np.array(knots)[:, None] - knots[0]) / span
    inner, before, last = places[:-2], places[-2], places[-1]
    # Beyond the last knot the cubes cancel, and would take the line's digits with them.
    within = np.minimum(scaled := (x - knots[0]) / span, 1.0)
    cubes = np.maximum(within - places[:-1], 0.0)
    cubes *= cubes * cubes
    result = cubes[:-1] - cubes[-1] * ((last - inner) / (last - before))
    result += 3 * (last - inner) * (before - inner) * (scaled - within)
    return np.asarray(result * span)
