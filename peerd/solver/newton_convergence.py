"""Whether Newton's method has settled the coefficients, which a small gradient does not show.

The decrement d = √(gᵀH⁻¹g) is the distance to the optimum in the Hessian's norm, whatever the
columns' units and correlations, as long as the Hessian holds over that distance. That it does is
seen from the last step, which must have shrunk d several times over.
"""

import math
from typing import NamedTuple

from peerd.solver.run import Run

_EPSILON = 2.0**-52
_CONTRACTION = 0.25
# Of the tolerance, for a fit with no penalty. Its table is published, and a coefficient that is a
# hundredth of its standard error needs its digits too.
_MARGIN = 1e-4
# So does one that rests on few rows, since the mean loss hardly feels it. Such a direction is rare
# by its column, or has a curvature that stretches the basis by more than this.
_FLAT = 30.0
# With no finite optimum, d² falls by a factor of e a round. By here all else has long settled.
_SMALL = 1e-6
_PATIENCE = 3


class Reading(NamedTuple):
    """Totals at an accepted point."""

    decrement: float
    previous: float  # the decrement that the last move set out to remove; 0 with no move
    loss_scale: float
    size: float  # of x
    stretch: float  # of the basis
    unresolved: bool


class NewtonConvergence:
    def __init__(self, run: Run) -> None:
        self._run, self._tolerance = run, run.settings.tolerance
        self._first_scale, self._first_stretch, self._least = 0.0, 0.0, math.inf
        self._slow = 0  # steps in a row that did not contract
        self._idle = 0  # and those that left d small, but no smaller than it has been
        self.settled = self.escapes = False

    @property
    def idles(self) -> bool:
        """Whether the moves are all rounding."""
        return self._idle >= _PATIENCE

    @property
    def contracts(self) -> bool:
        return not self._slow

    def observe(self, reading: Reading) -> None:
        decrement, previous, loss_scale, size, stretch, unresolved = reading
        scale = math.sqrt(2 * loss_scale)  # for least squares, the residuals' deviation
        self._first_scale = self._first_scale or scale
        self._first_stretch = self._first_stretch or stretch
        contracted, small = decrement <= _CONTRACTION * previous, _SMALL * self._first_scale
        if previous:
            self._slow = 0 if contracted else self._slow + 1
            self._idle = self._idle + 1 if 0.9 * self._least <= decrement <= small else 0
            self._least = min(self._least, decrement)
        rounding = 50 * _EPSILON * scale
        if (
            self._run.structure.is_quadratic
        ):  # of the residuals, and of their products with the columns
            rounding += 4 * _EPSILON * (size + scale * stretch)
        is_strict = (
            self._run.structure.is_unpenalised
            or self._run.structure.has_rare_column
            or stretch > _FLAT
        )
        is_near = (
            contracted and decrement <= (_MARGIN if is_strict else 1) * self._tolerance * scale
        )
        self.settled = self.idles or (not unresolved and (is_near or decrement <= rounding))
        is_creeping = self._slow >= _PATIENCE and not self._idle and decrement <= small
        # The first basis makes the scores' deviation 1, so this bounds it from below.
        is_creeping |= (
            self._slow >= _PATIENCE and size / self._first_stretch > self._run.structure.widest
        )
        self.escapes = is_creeping and not (self.settled or self._run.structure.least_curvature)
