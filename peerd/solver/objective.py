"""One peer's share f_i of the function to minimise."""

from typing import Protocol, runtime_checkable

from peerd.core.errors import InputError
from peerd.core.limits import MAX_DIMENSION
from peerd.core.vectors import Vector


@runtime_checkable
class Objective(Protocol):
    """May also have `smoothness`, `strong_convexity`, `initial_point` and `hessian`."""

    @property
    def dimension(self) -> int: ...

    def value_and_gradient(self, x: Vector, /) -> tuple[float, Vector]: ...


def check_dimension(dimension: int) -> None:
    if not 1 <= dimension <= MAX_DIMENSION:
        raise InputError(f"the dimension is {dimension:,}; it must be from 1 to {MAX_DIMENSION:,}")
