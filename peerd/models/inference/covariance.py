"""The covariance of an unpenalised fit, and the directions in which it has none.

All is in `Collinearity.basis`, where the rows' Gram matrix is the identity. An eigenvalue of the
Hessian is then the mean curvature of the rows that carry its direction. Under separation those
rows are fitted ever more exactly: their curvature vanishes, and yet a further Newton step would
still move each one's score by about 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.models.coefficient_table import INTERCEPT
from peerd.models.families import Family
from peerd.models.fitting.scaling import Scaling


@dataclass(frozen=True)
class Precision:
    bread: Vector  # B, with BBᵀ the inverse of the Hessian on the directions that are determined
    escaping: Vector  # the other directions
    step: Vector  # Newton's next, within the former
    decrement: float

    @classmethod
    def of(cls, hessian: Vector, gradient: Vector, rows: float, *, separates: bool) -> "Precision":
        values, vectors = np.linalg.eigh(hessian)
        escapes = values <= 1e-15 * values[-1]
        values = np.maximum(values, max(1e-15 * values[-1], 1e-300))
        slopes = gradient @ vectors
        steps = slopes / values
        # The squared decrement is the mean residual of the escaping rows, so it bounds theirs.
        is_flat = values < min(100 * rows * float(slopes @ steps), 1e-3)
        if separates and (pushed := is_flat & (rows * steps**2 > 1e-2)).any():
            escapes |= is_flat & (values <= 100 * values[pushed].max())
        kept = ~escapes
        return cls(
            vectors[:, kept] / np.sqrt(values[kept]),
            vectors[:, escapes],
            vectors[:, kept] @ steps[kept],
            float(np.sqrt(slopes[kept] @ steps[kept])),
        )

    def covariance(self, to_terms: Vector, rows: float, scatter: Vector | float) -> Vector:
        """`scatter` is the rows' gradients' for a sandwich, or else the dispersion."""
        factor = to_terms @ self.bread
        if isinstance(scatter, np.ndarray):
            return np.asarray(factor @ (self.bread.T @ scatter @ self.bread) @ factor.T / rows)
        return np.asarray(factor @ factor.T * (scatter / rows))


class TermMap:
    """To the table's terms: for each contrast, any intercept and then the `shown` columns.

    Thresholds take the intercept's place, and come last.
    """

    def __init__(
        self,
        family: Family,
        scaling: Scaling,
        outputs: int,
        shown: NDArray[np.intp],
        extras: Vector,
    ) -> None:
        self._thresholds, self._size = (
            family.threshold_slopes(extras),
            outputs * scaling.penalty.size,
        )
        self._contrasts = family.contrast(family.expand(np.eye(outputs), outputs + 1))
        self._scaling, self._shown, self._first = scaling, shown, int(not scaling.has_intercept)

    @property
    def constant(self) -> NDArray[np.bool_]:
        flags = np.append(False, self._scaling.multiplier[self._shown] == 0)
        if self._thresholds is not None:
            return np.pad(flags[1:], (0, len(self._thresholds)))
        return np.tile(flags[self._first :], self._count)

    def labels(self, names: Sequence[str]) -> list[str]:
        """Without their contrasts."""
        shown = [names[at] for at in self._shown]
        if self._thresholds is not None:
            return shown + ["(thresholds)"] * len(self._thresholds)
        return [INTERCEPT, *shown][self._first :] * self._count

    @property
    def _count(self) -> int:
        return len(self._contrasts)

    def apply(self, directions: Vector) -> Vector:
        """How far each term moves along each column of `directions`."""
        moves = self._by_column(directions) * self._scaling.multiplier[:, None]
        intercept = moves[:, -1] - self._scaling.mean @ moves[:, :-1]
        if self._thresholds is not None:
            own = self._thresholds @ directions[self._size :] - intercept
            return np.concatenate([moves[0, self._shown], own])
        return self._stack(intercept, moves)

    def touched(self, directions: Vector, tolerance: float) -> NDArray[np.bool_]:
        """The terms that change along some of these directions, by more than their rounding."""
        moves = self._by_column(directions := np.linalg.qr(directions)[0])
        lengths = np.linalg.norm(moves, axis=2, keepdims=True)
        moves *= (lengths > tolerance) * self._scaling.multiplier[:, None]
        mean = self._scaling.mean
        intercept = np.linalg.norm(moves[:, -1] - mean @ moves[:, :-1], axis=1, keepdims=True)
        parts = np.append(np.abs(mean), 1.0) @ np.linalg.norm(moves, axis=2, keepdims=True)
        flags = self._stack(intercept > 10 * tolerance * parts, lengths > tolerance)[:, 0] > 0
        if self._thresholds is None:
            return flags
        own = np.linalg.norm(self.apply(directions)[len(self._shown) :], axis=1)
        return np.append(flags[1:], own > 10 * tolerance * (1 + parts.item()))

    def _by_column(self, directions: Vector) -> Vector:
        """Contrasts × all columns and the intercept × directions."""
        outputs, count = self._contrasts.shape[1], directions.shape[1]
        moves = np.zeros((self._count, self._scaling.multiplier.size, count))
        by_output = directions[: self._size].reshape(outputs, self._scaling.penalty.size, count)
        moves[:, self._scaling.active] = np.tensordot(self._contrasts, by_output, 1)
        return moves

    def _stack(self, intercept: NDArray[np.generic], columns: NDArray[np.generic]) -> Vector:
        stacked = np.concatenate([intercept[:, None], columns[:, self._shown]], axis=1)
        return np.asarray(np.concatenate(list(stacked[:, self._first :])), np.float64)
