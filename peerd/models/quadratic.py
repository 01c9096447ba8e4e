"""The paper's test problem."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.solver.objective import check_dimension


class Quadratic:
    """xᵀBᵀBx + cᵀx, with `factor` for B and `linear` for c."""

    def __init__(self, factor: Vector, linear: Vector) -> None:
        self._factor, self._linear = factor, linear
        self.dimension, self.operations = linear.size, 2 * factor.size

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        image = self._factor @ x
        return float(image @ image + self._linear @ x), 2 * (image @ self._factor) + self._linear

    def hessian(self, x: Vector) -> Vector:
        return 2 * (self._factor.T @ self._factor)

    @functools.cached_property
    def _curvatures(self) -> Vector:
        return 2 * np.linalg.svd(self._factor, compute_uv=False).astype(np.float64) ** 2

    @property
    def smoothness(self) -> float:
        return float(self._curvatures[0])

    @property
    def strong_convexity(self) -> float:
        return float(self._curvatures[-1]) if self._curvatures.size == self.dimension else 0.0


def from_arrays(name: object, arrays: Mapping[str, Any]) -> tuple[Quadratic, list[bytes]]:
    """Also the bytes that it is made of. `name` says where the arrays are from."""
    try:
        factor, linear = (np.array(arrays[key], np.float64, order="C") for key in "Bc")
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{name} needs the numeric arrays B and c for a quadratic") from None
    if factor.ndim != 2 or linear.shape != factor.shape[1:] or not factor.size:
        raise InputError(
            f"{name}: B has shape {factor.shape} and c {linear.shape}; they must be (m, n) and (n,)"
        )
    if not (np.isfinite(factor).all() and np.isfinite(linear).all()):
        raise InputError(f"{name}: B or c has NaN or infinity")
    check_dimension(linear.size)
    return Quadratic(factor, linear), [factor.tobytes(), linear.tobytes()]
