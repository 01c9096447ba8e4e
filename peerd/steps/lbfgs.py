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
        self.operations = 6.0 * self._memory * dimension
        # For each slot a move s and a change of gradient y, scaled so that s·y = 1.
        self._pairs = np.empty((self._memory, 2, dimension))
        # R⁻¹, where R holds s_i·y_j for each i not younger than j. R is triangular in the order
        # of age, so the oldest pair leaves its inverse without changing the rest.
        self._inverse = np.zeros((self._memory, self._memory))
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
        inverse = self._inverse[:used, :used]
        inverse[slot] = inverse[:, slot] = 0.0
        inverse[:, slot] = -(inverse @ with_s)
        inverse[slot, slot] = 1.0
        self._y_dot_y[:used, slot] = self._y_dot_y[slot, :used] = with_y
        self._scale = 1 / float(with_y[slot])

    def _correction(self, gradient: Vector, scale: float) -> Vector:
        """H·g − scale·g, where H is the history's inverse Hessian."""
        rows = self._rows()
        weights = rows @ gradient
        with_s, with_y, used = weights[::2], weights[1::2], len(rows) // 2
        inverse = self._inverse[:used, :used]
        inner = inverse @ with_s
        weights[::2] = (inner + scale * (self._y_dot_y[:used, :used] @ inner - with_y)) @ inverse
        weights[1::2] = -scale * inner
        correction: Vector = weights @ rows
        return correction
