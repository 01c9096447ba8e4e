"""The coordinates in which a linear model is solved.

They change how fast the solver gets there and never the optimum. Columns are centred, which
frees the intercept from the coefficients, and brought to a curvature of about 1. What is known
in advance is left out, and so costs no bytes: a constant column's coefficient is 0, and a
column's coefficients sum to 0 over more than two classes. Only correctly rounded operations are
used, so that every peer turns the same solution into the same model.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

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
    target_mean: float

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

    def coefficients(self, x: Vector) -> tuple[Vector, Vector]:
        """The coefficients and intercepts for the original columns."""
        weights = self.weights(x)
        weights = (to_classes(weights) if len(weights) > 1 else weights) + 0.0  # no −0.0
        intercept = np.array([row[-1] - math.fsum(row[:-1] * self.mean) for row in weights])
        return weights[:, :-1], intercept + self.target_mean


def to_classes(rows: Vector) -> Vector:
    """Map K − 1 rows to K that sum to 0, keeping lengths and angles (a Householder reflection)."""
    root, total = math.sqrt(len(rows) + 1), functools.reduce(np.add, rows)
    return np.vstack([rows - total / (root * (root + 1)), -total / root])


def from_classes(rows: Vector) -> Vector:
    """The transpose of `to_classes`."""
    root = math.sqrt(len(rows))
    reduced: Vector = rows[:-1] - (rows[:-1].sum(axis=0) / (root + 1) + rows[-1]) / root
    return reduced


def choose_scaling(
    rows: int,
    mean: Vector,
    scatter: Vector,
    *,
    l2: float,
    standardize: bool,
    target_mean: float | None,
) -> Scaling:
    """`target_mean` is None for a classifier."""
    classifies = target_mean is None
    varies = scatter > 0
    deviation = np.sqrt(scatter[varies] / rows)
    unit = deviation if standardize else np.ones_like(deviation)  # what the penalty measures in
    scale = np.sqrt(np.square(deviation / unit) + (4 * l2 if classifies else l2))
    if scale.size and scale.max() <= _WELL_SCALED * scale.min():
        scale[:] = math.sqrt(math.fsum(scale * scale) / scale.size)
    multiplier = np.zeros(mean.size + 1)
    multiplier[:-1][varies] = 1 / (unit * scale)
    penalty = np.append(l2 / (scale * scale), 0.0)
    # Near a classifier's optimum the intercept is the flattest direction. It does best with
    # about the weight of the columns' first principal component, which this imitates.
    multiplier[-1] = min(math.sqrt(math.sqrt(max(scale.size, 1))), 6.0) if classifies else 1.0
    return Scaling(rows, mean, multiplier, penalty, target_mean or 0.0)
