"""The paper's test problem."""

import functools

import numpy as np

from peerd.core.vectors import Vector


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
