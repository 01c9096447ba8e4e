"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel.

The history is one matrix, so a step is three passes over it by BLAS, where the two-loop
recursion would make a call and a temporary vector for each row.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerd.steps.base import Trial
from peerd.steps.line_search import LineSearch
from peerd.vectors import Vector, norm

Mask = NDArray[np.bool_]

_HISTORY_BYTES, _CACHED_BYTES = 2**28, 2**25
_GRID_BITS = 10
_MOST_OVERLAP, _MOST_ASYMMETRY = 0.95, 0.1


def default_memory(dimension: int) -> int:
    """More pairs always save rounds, but beyond 30 only while passes over them are cheap."""
    wanted = max(30, min(100, _CACHED_BYTES // (16 * dimension)))
    return max(3, min(wanted, _HISTORY_BYTES // (16 * dimension)))


class _Point(NamedTuple):
    x: Vector
    gradient: Vector
    error: float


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
        self._first_step_size = first_step_size
        self.forget()

    def forget(self) -> None:
        # The scale goes too: if the replicas have drifted apart, so have their scales.
        self._stored, self._scale = 0, self._first_step_size
        self._search = LineSearch()
        self._departure: _Point | None = None
        self._curvature = 0.0

    def review(self, trial: Trial) -> float:
        factor = self._search.review(trial)
        self._curvature = trial.slope_after - trial.slope_before if factor == 1 else 0.0
        return factor

    def propose(self, x: Vector, gradient: Vector, error: float = 0.0) -> Vector:
        move = self.move(x, gradient, error, gradient, None)
        return np.subtract(x, move, out=move)

    def move(
        self, x: Vector, gradient: Vector, error: float, slope: Vector, is_free: Mask | None
    ) -> Vector:
        """Learn from the gradient, on the free coordinates, and return H·slope."""
        here = _Point(x, gradient, error)
        if self._departure is not None and self._curvature > 0:
            self._remember(here, self._departure, is_free)
        self._departure, self._curvature, self._search = here, 0.0, LineSearch()
        if self._scale is None:
            self._scale = 1 / (norm(slope) or 1.0)
        move = self._scale * slope
        typical = norm(move) / math.sqrt(move.size)
        if self._stored:
            move += self._correction(slope, self._scale)
        return _snap(move, typical)

    def _rows(self) -> Vector:
        return self._pairs[: self._stored].reshape(-1, self._pairs.shape[2])

    def _remember(self, new: _Point, old: _Point, is_free: Mask | None) -> None:
        if np.array_equal(new.x, old.x):
            return
        slot = self._stored % self._memory
        s, y = self._pairs[slot]
        length = norm(np.subtract(new.x, old.x, out=s))
        np.subtract(new.gradient, old.gradient, out=y)
        noise = math.hypot(new.error, old.error)
        if is_free is not None:
            y *= is_free | (s != 0)
            noise *= math.sqrt(np.mean(is_free))
        change = norm(y)
        # Across s, y is shrunk by the share of it that is the codec's error (a Wiener filter).
        # Along s it is known exactly, from the slopes.
        along = float(s @ y) / length
        across = math.sqrt(max(change - abs(along), 0.0)) * math.sqrt(change + abs(along))
        kept = 1 - (noise / max(across, noise)) ** 2 if noise else 1.0
        y *= kept
        y += (self._curvature / length - kept * along) / length * s
        self._pairs[slot] /= math.sqrt(self._curvature)
        self._scale = 1 / float(y @ y)
        if self._stored and self._memory > 1:
            _make_conjugate(self._pairs[slot], self._pairs[slot - 1])
        self._stored += 1
        with_s, with_y = (self._rows() @ y).reshape(-1, 2).T
        used = with_s.size
        inverse = self._inverse[:used, :used]
        inverse[slot] = inverse[:, slot] = 0.0
        inverse[:, slot] = -(inverse @ with_s)
        inverse[slot, slot] = 1.0
        self._y_dot_y[:used, slot] = self._y_dot_y[slot, :used] = with_y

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


def _snap(move: Vector, typical: float) -> Vector:
    """Round to a grid that is fine beside the codec's error and coarse beside float64's.

    Peers whose CPUs round differently then make the very same move, nearly always. Otherwise the
    history would feed their differences back and double them every few rounds.
    """
    # A first move can be exactly a power of two; the factor takes it off that edge.
    grid = math.ldexp(1.0, max(math.frexp(0.7 * typical)[1] - _GRID_BITS, -1000))
    move *= 1 / grid
    np.rint(move, out=move)
    move *= grid
    move += 0.0  # no −0.0
    return move


def _make_conjugate(pair: Vector, previous: Vector) -> None:
    """Make a pair conjugate to the previous one, as an exact line search would have left it.

    The update then keeps both secant conditions, which saves about a tenth of the rounds. That
    needs f to look quadratic, where the two overlaps are equal, and moves that are not parallel.
    The correction fades in and out: peers that round differently must not take different branches.
    """
    one, other = float(pair[0] @ previous[1]), float(pair[1] @ previous[0])
    overlap = (one + other) / 2
    symmetric = 2 - 2 * abs(one - other) / _MOST_ASYMMETRY
    distinct = (1 - abs(overlap)) / (1 - _MOST_OVERLAP)
    share = overlap * max(0.0, min(1.0, symmetric, distinct))
    if share:
        for row, earlier in zip(pair, previous, strict=True):
            row -= share * earlier
        pair /= math.sqrt(1 - share * (2 * overlap - share))
