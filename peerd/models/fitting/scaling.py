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
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.models.families import Family

# Within this ratio of scales, one common scale is faster than a scale for each column: raising
# nearly constant columns, such as an image's border, slows L-BFGS down.
_WELL_SCALED = 20.0


@dataclass(frozen=True)
class Scaling:
    """The solver's variable is a matrix: the `active` columns' weights, then the intercept."""

    rows: float  # of all peers, by weight
    mean: Vector
    multiplier: Vector  # from the variable to each coefficient and the intercept; 0 if constant
    penalty: Vector  # the l2 term's curvature along each entry of one of the variable's rows
    baseline: float  # the score at x = 0
    units: Vector | None = None  # from those entries to what the penalties measure; 0 if free
    lasso: Vector | None = None  # the l1 term's weights, if there is one

    def with_penalties(self, l1: float, l2: float) -> "Scaling":
        assert self.units is not None
        return replace(self, penalty=l2 * self.units**2, lasso=l1 * self.units if l1 else None)

    @property
    def has_intercept(self) -> bool:
        return bool(self.multiplier[-1])

    @property
    def least_penalty(self) -> float:
        """Of the coefficients."""
        return float(self.penalty[: -1 if self.has_intercept else None].min(initial=1.0))

    @functools.cached_property
    def active(self) -> NDArray[np.intp] | slice:
        return slice(None) if self.multiplier.all() else np.flatnonzero(self.multiplier)

    def weights(self, x: Vector) -> Vector:
        """For each row of the variable: a weight for every centred column, then the intercept."""
        variable = x.reshape(-1, self.penalty.size)
        if isinstance(self.active, slice):
            return variable * self.multiplier
        weights = np.zeros((len(variable), self.multiplier.size))
        weights[:, self.active] = variable
        weights *= self.multiplier
        return weights

    def coefficients(self, x: Vector, family: Family, classes: int) -> tuple[Vector, Vector]:
        """The coefficients and intercepts for the original columns."""
        weights = family.expand(self.weights(x), classes) + 0.0  # no −0.0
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
    rows: float,
    mean: Vector,
    scatter: Vector,
    *,
    l2: float,
    standardize: bool,
    l1: float = 0.0,
    baseline: float = 0.0,
    held: Sequence[int] = (),
    free: int = 0,
    through_origin: bool = False,
) -> Scaling:
    """The `held` columns' coefficients stay at 0, and the last `free` ones are not penalised."""
    if through_origin:  # with no intercept to take up the means, the columns keep them
        mean, scatter = np.zeros_like(mean), scatter + rows * mean * mean
    varies = ~is_constant(rows, mean, scatter)
    varies[list(held)] = False
    is_penalised = (np.arange(mean.size) < mean.size - free)[varies]
    deviation = np.sqrt(scatter[varies] / rows)
    unit = deviation if standardize else np.ones_like(deviation)  # what the penalty measures in
    scale = np.sqrt(np.square(deviation / unit) + is_penalised * (l2 / family.typical_curvature))
    if scale.size and scale.max() <= _WELL_SCALED * scale.min():
        scale[:] = math.sqrt(math.fsum(scale * scale) / scale.size)
    multiplier = np.zeros(mean.size + 1)
    multiplier[:-1][varies] = 1 / (unit * scale)
    multiplier[-1] = 0.0 if through_origin else family.intercept_weight(scale.size)
    penalty, units = (
        np.append(is_penalised * values, [0.0] * bool(multiplier[-1]))
        for values in (l2 / (scale * scale), 1 / scale)
    )
    return Scaling(rows, mean, multiplier, penalty, baseline, units, l1 * units if l1 else None)
