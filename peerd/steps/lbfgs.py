"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel.

The history is one matrix, so a step is three passes over it by BLAS, where the two-loop
recursion would make a call and a temporary vector for each row.
"""

import math

import numpy as np

from peerd.steps.base import Trial
from peerd.steps.line_search import LineSearch
from peerd.vectors import Vector, norm

_HISTORY_BYTES = 2**28


def default_memory(dimension: int) -> int:
    return max(3, min(30, _HISTORY_BYTES // (16 * dimension)))


class LbfgsStep:
    """Without a `first_step_size`, the first move has length 1."""

    def __init__(self, dimension: int, memory: int | None, first_step_size: float | None) -> None:
        self._memory = memory or default_memory(dimension)
        # For each slot a move s and a change of gradient y, scaled so that s·y = 1.
        self._pairs = np.empty((self._memory, 2, dimension))
        self._s_dot_y = np.zeros((self._memory, self._memory))
        self._y_dot_y = np.zeros((self._memory, self._memory))
        self._scale = first_step_size
        self.forget()

    def forget(self) -> None:
        self._stored = 0
        self._search = LineSearch()
        self._departure: tuple[Vector, Vector] | None = None
        self._curvature = 0.0

    def review(self, trial: Trial) -> float:
        factor = self._search.review(trial)
        self._curvature = trial.slope_after - trial.slope_before if factor == 1 else 0.0
        return factor

    def propose(self, x: Vector, gradient: Vector) -> Vector:
        if self._departure is not None and self._curvature > 0:
            self._remember(x, gradient, *self._departure)
        self._departure, self._curvature, self._search = (x, gradient), 0.0, LineSearch()
        if self._scale is None:
            self._scale = 1 / (norm(gradient) or 1.0)
        move = self._scale * gradient
        if self._stored:
            move += self._correction(gradient, self._scale)
        return np.subtract(x, move, out=move)

    def _rows(self) -> Vector:
        return self._pairs[: self._stored].reshape(-1, self._pairs.shape[2])

    def _remember(self, x: Vector, gradient: Vector, old_x: Vector, old_gradient: Vector) -> None:
        if np.array_equal(x, old_x):
            return
        slot = self._stored % self._memory
        s, y = self._pairs[slot]
        length = norm(np.subtract(x, old_x, out=s))
        np.subtract(gradient, old_gradient, out=y)
        # s·y is known exactly from the slopes, so the codec's error along s can be removed.
        y += (self._curvature - float(s @ y)) / length / length * s
        self._pairs[slot] /= math.sqrt(self._curvature)
        self._stored += 1
        with_s, with_y = (self._rows() @ y).reshape(-1, 2).T
        used = with_s.size
        self._s_dot_y[:used, slot] = with_s
        self._y_dot_y[:used, slot] = self._y_dot_y[slot, :used] = with_y
        self._s_dot_y[slot, slot] = 1.0
        self._scale = 1 / float(with_y[slot])

    def _correction(self, gradient: Vector, scale: float) -> Vector:
        """H·g − scale·g, where H is the history's inverse Hessian."""
        rows = self._rows()
        by_age = np.arange(max(0, self._stored - self._memory), self._stored) % self._memory
        block = np.ix_(by_age, by_age)
        with_s, with_y = (rows @ gradient).reshape(-1, 2)[by_age].T
        upper = np.triu(self._s_dot_y[block])
        inner = np.linalg.solve(upper, with_s)
        outer = np.linalg.solve(upper.T, inner + scale * (self._y_dot_y[block] @ inner - with_y))
        weights = np.empty((by_age.size, 2))
        weights[by_age, 0], weights[by_age, 1] = outer, -scale * inner
        correction: Vector = weights.reshape(-1) @ rows
        return correction
