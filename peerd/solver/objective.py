"""One peer's share f_i of the function to minimise."""

import math
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from peerd.core.errors import InputError
from peerd.core.limits import MAX_DIMENSION
from peerd.core.vectors import Vector


@runtime_checkable
class Objective(Protocol):
    """May also have `smoothness`, `strong_convexity`, `initial_point` and `hessian`."""

    @property
    def dimension(self) -> int: ...

    def value_and_gradient(self, x: Vector, /) -> tuple[float, Vector]: ...


class Structure(NamedTuple):
    """What the methods can use of a built-in objective. The defaults assume nothing."""

    is_quadratic: bool = False
    is_unpenalised: bool = False
    least_curvature: float = 0.0
    has_rare_column: bool = False
    widest: float = math.inf  # the deviation of the scores from which rounding swamps the Hessian
    lasso: Vector | None = None  # the l1 term's weight on each coordinate
    share: float = 0.0  # this peer's, of that term
    reach: float = math.inf  # of a step, along the first basis, for an objective that is not convex


class Block(Protocol):
    """A built-in objective lists its `blocks`: independent fits, of one size and structure."""

    @property
    def structure(self) -> Structure: ...

    def curvature(self, x: Vector, basis: Vector | None) -> Vector:
        """BᵀHB, for the Hessian H and the `basis` B."""


@runtime_checkable
class Meeting(Protocol):
    """A built-in objective whose value at a peer rests on a sum over all."""

    async def meet(self, x: Vector) -> None:
        """All peers call this before they evaluate x."""


class Nothing:
    """The zero function, of whatever dimension the others have."""

    dimension, operations = 0, 0.0

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        return 0.0, np.zeros(x.size)

    def hessian(self, x: Vector) -> Vector:
        return np.zeros((x.size, x.size))


def check_dimension(dimension: int) -> None:
    if not 1 <= dimension <= MAX_DIMENSION:
        raise InputError(f"the dimension is {dimension:,}; it must be from 1 to {MAX_DIMENSION:,}")
