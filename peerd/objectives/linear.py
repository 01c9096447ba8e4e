"""A family's loss on one peer's rows, as a function of the solver's variable."""

import functools

import numpy as np

from peerd.families import Loss
from peerd.objectives.moments import Matrix
from peerd.objectives.scaling import Scaling
from peerd.vectors import Vector

_BLOCK_ROWS = 4096


class Linear:
    """This peer's part of the mean loss over all rows, and its share of the penalty.

    Takes `matrix` over: missing values become the column's mean, and a dense one is centred.
    A sparse one stays as it is, and the means are taken off the scores instead.
    """

    def __init__(self, matrix: Matrix, loss: Loss, scaling: Scaling) -> None:
        self._matrix, self.loss, self._scaling, outputs = matrix, loss, scaling, loss.outputs
        self._dense = isinstance(matrix, np.ndarray)
        self._penalty = scaling.penalty * (matrix.shape[0] / scaling.rows)
        self.dimension = outputs * scaling.penalty.size
        # A sparse entry and an exponential each take as long as several dense entries.
        entries = matrix.size * (1 if self._dense else 10)
        self.operations = outputs * (2 * entries + 20 * sum(matrix.shape))
        if self._dense:
            for start in range(0, len(matrix), _BLOCK_ROWS):
                block = matrix[start : start + _BLOCK_ROWS]
                block -= scaling.mean
                block[np.isnan(block)] = 0
        else:
            missing = np.isnan(matrix.data)
            matrix.data[missing] = scaling.mean[matrix.indices[missing]]

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        loss, residuals = self.loss.value(self._scores(x))
        gradient = self._pull_back(residuals)
        shrinkage = (x.reshape(gradient.shape) * self._penalty).reshape(-1)
        value = loss / self._scaling.rows + float(shrinkage @ x) / 2
        return value, np.add(gradient.reshape(-1), shrinkage, out=shrinkage)

    def _scores(self, x: Vector) -> Vector:
        """A row for each output and a column for each row of data."""
        weights = self._scaling.weights(x)
        coef, intercept = weights[:, :-1], weights[:, -1]
        if self._dense:
            scores: Vector = coef @ self._matrix.T
        else:
            scores = np.ascontiguousarray((self._matrix @ coef.T).T)
            intercept = intercept - coef @ self._scaling.mean
        scores += intercept[:, None]
        return scores

    def _pull_back(self, residuals: Vector) -> Vector:
        """The transpose of `_scores`, over the number of all rows."""
        gradient = np.empty((len(residuals), self._scaling.multiplier.size))
        gradient[:, -1] = residuals.sum(axis=1)
        gradient[:, :-1] = residuals @ self._matrix
        if not self._dense:
            gradient[:, :-1] -= gradient[:, -1:] * self._scaling.mean
        gradient *= self._scaling.multiplier / self._scaling.rows
        return gradient[:, self._scaling.active]

    @functools.cached_property
    def smoothness(self) -> float:
        width = self._penalty.size

        def gram(vector: Vector) -> Vector:
            return self._pull_back(self._scores(vector)).reshape(-1)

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
        least = self._scaling.penalty[:-1].min(initial=flattest)
        return float(least * self._matrix.shape[0] / self._scaling.rows)

    def accuracy(self, x: Vector) -> float | None:
        return self.loss.accuracy(self._scores(x))
