"""L-BFGS in the compact form of Byrd, Nocedal and Schnabel.

The history is one matrix, so a step is two passes over it, where the two-loop recursion would make
a call and a temporary vector for each row.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerd.core.kernels import loops
from peerd.core.vectors import Vector, distance, is_sound, norm
from peerd.solver.steps.line_search import LineSearch
from peerd.solver.steps.step import Trial

Mask = NDArray[np.bool_]

_HISTORY_BYTES, _CACHED_BYTES = 2**28, 2**25
_GRID_BITS = 10
_SHORTEST = 1e-305  # a move whose length has an inverse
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
        self.operations = 4.0 * self._memory * dimension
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

    def prepare(self) -> None:
        if self._stored < self._memory:  # the first write to new memory is the slow one
            self._pairs[self._stored] = 0.0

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
        here, slot = _Point(x, gradient, error), None
        if self._departure is not None and self._curvature > 0:
            slot = self._remember(here, self._departure, is_free)
        self._departure, self._curvature, self._search = here, 0.0, LineSearch()
        length = norm(slope)
        if self._scale is None:
            self._scale = 1 / (length or 1.0)
        rows = self._pairs[: self._stored].reshape(-1, x.size)
        with_y, with_slope = products = np.empty((2, len(rows)))
        loops.products(rows, slope if slot is None else self._pairs[slot, 1], slope, products)
        if slot is not None:
            self._admit(slot, with_y[::2], with_y[1::2])
        weights, move = self._weights_of_rows(with_slope, self._scale), np.empty(x.size)
        grid = _grid(self._scale * length / math.sqrt(x.size))
        loops.combine(rows, weights, slope, self._scale, grid, move)
        return move

    def _remember(self, new: _Point, old: _Point, is_free: Mask | None) -> int | None:
        """Store a pair, and return its slot."""
        if (length := distance(new.x, old.x)) < _SHORTEST:
            return None
        slot, root = self._stored % self._memory, math.sqrt(self._curvature)
        previous = self._pairs[slot - 1] if self._stored and self._memory > 1 else np.empty((0, 0))
        noise, before = math.hypot(new.error, old.error), old.gradient
        if is_free is not None:
            before = np.where(is_free | (new.x != old.x), before, new.gradient)
            noise *= math.sqrt(np.mean(is_free))
        ends = new.x, old.x, new.gradient, before
        square, along, s_s, s_y, y_s = loops.overlaps(*ends, 1 / length, previous)
        change = math.sqrt(square) if is_sound(square) else distance(new.gradient, before)
        # Across s, y is shrunk by the share of it that is the codec's error (a Wiener filter).
        # Along s it is known exactly, from the slopes.
        across = math.sqrt(max(change - abs(along), 0.0)) * math.sqrt(change + abs(along))
        kept = 1 - (noise / max(across, noise)) ** 2 if noise else 1.0
        exact = self._curvature / length
        added, ratio = exact - kept * along, root / math.hypot(kept * across, exact)
        self._scale = ratio * ratio
        share, size = _conjugation(s_y * length / root, (kept * y_s + added * s_s) / root)
        weights = 1 / root / size, kept / root / size, added / root / length / size, -share / size
        loops.write_pair(*ends, weights, previous, self._pairs[slot])
        self._stored += 1
        return slot

    def _admit(self, slot: int, with_s: Vector, with_y: Vector) -> None:
        """Take in the products of the new y with all pairs."""
        used = with_s.size
        inverse = self._inverse[:used, :used]
        inverse[slot] = inverse[:, slot] = 0.0
        inverse[:, slot] = -(inverse @ with_s)
        inverse[slot, slot] = 1.0
        self._y_dot_y[:used, slot] = self._y_dot_y[slot, :used] = with_y

    def _weights_of_rows(self, products: Vector, scale: float) -> Vector:
        """In H·g − scale·g, from the rows' products with g. H is the history's inverse Hessian."""
        with_s, with_y, used = products[::2], products[1::2], products.size // 2
        inverse, weights = self._inverse[:used, :used], np.empty(products.size)
        inner = inverse @ with_s
        weights[::2] = (inner + scale * (self._y_dot_y[:used, :used] @ inner - with_y)) @ inverse
        weights[1::2] = -scale * inner
        return weights


def _grid(typical: float) -> float:
    """What moves are rounded to: fine beside the codec's error, and coarse beside float64's.

    Peers whose CPUs round differently then make the very same move, nearly always. Otherwise the
    history would feed their differences back and double them every few rounds.
    """
    # A first move can be exactly a power of two; the factor takes it off that edge.
    return math.ldexp(1.0, max(math.frexp(0.7 * typical)[1] - _GRID_BITS, -1000))


def _conjugation(one: float, other: float) -> tuple[float, float]:
    """The share of the previous pair to take off a new one, and the size of what is left.

    That makes them conjugate, as an exact line search would have left them. The update then keeps
    both secant conditions, which saves about a tenth of the rounds. It needs f to look quadratic,
    where the two overlaps s·y' and y·s' are equal, and moves that are not parallel. The correction
    fades in and out: peers that round differently must not take different branches.
    """
    overlap = (one + other) / 2
    symmetric = 2 - 2 * abs(one - other) / _MOST_ASYMMETRY
    distinct = (1 - abs(overlap)) / (1 - _MOST_OVERLAP)
    share = overlap * max(0.0, min(1.0, symmetric, distinct))
    return share, math.sqrt(1 - share * (2 * overlap - share))
