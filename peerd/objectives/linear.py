"""A family's loss on one peer's rows, as a function of the solver's variable."""

import functools

import numpy as np

from peerd.families import Loss
from peerd.objectives.design import Design
from peerd.objectives.moments import Matrix
from peerd.objectives.scaling import Scaling
from peerd.vectors import Vector

# A basis with entries beyond this would lift the rounding of a plain Hessian into sight.
_STEEP_BASIS = 3e4


class Linear:
    """This peer's part of the mean loss over all rows, and its share of the penalty."""

    def __init__(self, matrix: Matrix, loss: Loss, scaling: Scaling) -> None:
        self.design, self.loss, self.scaling = Design(matrix, scaling), loss, scaling
        self._share = self.design.rows / scaling.rows
        self._penalty = scaling.penalty * self._share
        self.dimension = loss.outputs * scaling.penalty.size
        # A sparse entry and an exponential each take as long as several dense entries.
        entries = matrix.size * (1 if self.design.dense else 10)
        self.operations = loss.outputs * (2 * entries + 20 * sum(matrix.shape))

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        loss, residuals = self.loss.value(self.design.scores(x))
        gradient = self.design.pull_back(residuals)
        shrinkage = (x.reshape(gradient.shape) * self._penalty).reshape(-1)
        value = loss / self.scaling.rows + float(shrinkage @ x) / 2
        return value, np.add(gradient.reshape(-1), shrinkage, out=shrinkage)

    def curvature(self, x: Vector, basis: Vector | None) -> Vector:
        """BᵀHB, for the Hessian H and the `basis` B."""
        penalty = np.tile(self._penalty, self.loss.outputs)
        precise = basis is not None and np.abs(basis).max() > _STEEP_BASIS
        if basis is not None and precise:
            rows = self.loss.hessian(self.design.scores(x), self.design, basis, precise)
            return np.asarray(rows + (basis.T * penalty) @ basis) if penalty.any() else rows
        plain = self.loss.hessian(self.design.scores(x), self.design, None, precise)
        plain[np.diag_indices_from(plain)] += penalty
        return plain if basis is None else basis.T @ plain @ basis

    @functools.cached_property
    def smoothness(self) -> float:
        width = self._penalty.size

        def gram(vector: Vector) -> Vector:
            return self.design.pull_back(self.design.scores(vector)).reshape(-1)

        if width <= 32:
            largest = np.linalg.eigvalsh([gram(unit) for unit in np.eye(width)])[-1]
        else:
            from scipy.sparse.linalg import LinearOperator, eigsh

            operator = LinearOperator((width, width), gram, dtype=np.float64)
            start = np.cos(np.arange(1.0, width + 1) ** 2)  # fixed, so that runs repeat
            # Lanczos approaches from below; the margin is ten times its tolerance.
            largest = 1.001 * eigsh(operator, 1, v0=start, tol=1e-4, return_eigenvectors=False)[0]
        return float(self.loss.steepest * largest + self._penalty.max())

    @property
    def strong_convexity(self) -> float:
        """This peer's share of a constant that holds for the sum, whose columns are centred."""
        flattest = self.loss.flattest  # which is also the intercept's curvature
        return float(self.scaling.penalty[:-1].min(initial=flattest)) * self._share

    def accuracy(self, x: Vector) -> float | None:
        return self.loss.accuracy(self.design.scores(x))
