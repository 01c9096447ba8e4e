"""The coordinates in which a linear model is solved.

They change how fast the solver gets there and never the optimum. Columns are centred, which
frees the intercept from the coefficients, and brought to a curvature of about 1. What is known
in advance is left out, and so costs no bytes: a constant column's coefficient is 0. Only
correctly rounded operations are used, so that every peer turns the same solution into the same
model.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from peerd.families import Family
from peerd.vectors import Vector

# Within this ratio of scales, one common scale is faster than a scale for each column: raising
# nearly constant columns, such as an image's border, slows L-BFGS down.
_WELL_SCALED = 20.0


@dataclass(frozen=True)
class Scaling:
    """The solver's variable is a matrix: the `active` columns' weights, then the intercept."""

    rows: int  # of all peers
    mean: Vector
    multiplier: Vector  # from the variable to each coefficient and the intercept; 0 if constant
    penalty: Vector  # the l2 term's curvature along each entry of one of the variable's rows
    baseline: float  # the score at x = 0

    @functools.cached_property
    def active(self) -> NDArray[np.intp] | slice:
        return slice(None) if self.multiplier.all() else np.flatnonzero(self.multiplier)

    def weights(self, x: Vector) -> Vector:
        """For each row of the variable: a weight for every centred column, then the intercept."""
        variable = x.reshape(-1, self.penalty.size)
        weights = np.zeros((len(variable), self.multiplier.size))
        weights[:, self.active] = variable
        weights *= self.multiplier
        return weights

    def coefficients(self, x: Vector, family: Family) -> tuple[Vector, Vector]:
        """The coefficients and intercepts for the original columns."""
        weights = family.expand(self.weights(x)) + 0.0  # no −0.0
        intercept = np.array([row[-1] - math.fsum(row[:-1] * self.mean) for row in weights])
        return weights[:, :-1], intercept + self.baseline


def is_constant(rows: float, mean: Vector, scatter: Vector) -> NDArray[np.bool_]:
    """Whether a column varies by no more than rounding could make it.

    This is scikit-learn's bound of an ulp for each row, but for its ends: a few rows can differ by
    several ulps, and a million rows would let it swallow the seconds of a timestamp.
    """
    ulps = min(max(rows, 8), 4096)
    return np.asarray(np.sqrt(scatter / rows) <= ulps * 2.0**-52 * np.abs(mean))


def choose_scaling(
    family: Family,
    rows: int,
    mean: Vector,
    scatter: Vector,
    *,
    l2: float,
    standardize: bool,
    target_mean: float = 0.0,
    held: Sequence[int] = (),
) -> Scaling:
    """The `held` columns' coefficients stay at 0."""
    varies = ~is_constant(rows, mean, scatter)
    varies[list(held)] = False
    deviation = np.sqrt(scatter[varies] / rows)
    unit = deviation if standardize else np.ones_like(deviation)  # what the penalty measures in
    scale = np.sqrt(np.square(deviation / unit) + l2 / family.typical_curvature)
    if scale.size and scale.max() <= _WELL_SCALED * scale.min():
        scale[:] = math.sqrt(math.fsum(scale * scale) / scale.size)
    multiplier = np.zeros(mean.size + 1)
    multiplier[:-1][varies] = 1 / (unit * scale)
    penalty = np.append(l2 / (scale * scale), 0.0)
    multiplier[-1] = family.intercept_weight(scale.size)
    return Scaling(rows, mean, multiplier, penalty, family.baseline(target_mean))
