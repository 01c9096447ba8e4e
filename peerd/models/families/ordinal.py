"""Ordered classes with proportional odds: logit P(class ≤ k) = threshold k − score.

A row's chance is σ(upper − score) · σ(score − lower) · (1 − exp(lower − upper)), in which nothing
cancels. The solver's intercept is the thresholds' mean, negated, and its extras are the logarithms
of their gaps, which keeps them in order. A saved model's intercepts are the negated thresholds.
"""

import copy
import itertools
import math
from collections.abc import Iterator
from decimal import Context, Decimal
from typing import Self

import numpy as np

from peerd.core.vectors import Vector
from peerd.models.families.family import Family, Measures, Tally, Totals
from peerd.models.families.logistic import Accuracy
from peerd.models.families.loss import Loss, Response, RowLoss, Rows

_FARTHEST = 30.0
_SPAN = 4.0  # about that of the thresholds of many equal classes
_DIGITS = Context(prec=20)


def _gaps(extras: Vector) -> Vector:
    """Unlike the C library's, this exponential has the same bits at every peer."""
    powers = [_DIGITS.exp(Decimal(t)) for t in np.clip(extras, -_FARTHEST, _FARTHEST).tolist()]
    return np.multiply(list(map(float, powers)), _SPAN / (len(extras) + 2), dtype=np.float64)


def _thresholds(gaps: Vector) -> Vector:
    places = np.array(list(itertools.accumulate(gaps.tolist(), initial=0.0)))
    return np.asarray(places - math.fsum(places) / len(places))


def _jacobian(gaps: Vector) -> Vector:
    """Of the thresholds, by the extras."""
    above = np.tri(len(gaps) + 1, len(gaps), -1)
    return np.asarray((above - above.mean(axis=0)) * gaps)


def _chance(logits: Vector) -> Vector:
    return np.asarray(np.exp(-np.logaddexp(0, -logits)))


def _log_probabilities(scores: Vector) -> Vector:
    """From a saved model's scores: the log odds of lying above each threshold."""
    padded = np.pad(scores, [(0, 0), (1, 1)], constant_values=[(0, 0), (np.inf, -np.inf)])
    with np.errstate(divide="ignore"):
        widths = np.log(-np.expm1(np.diff(padded)))
    return np.asarray(widths - np.logaddexp(0, -padded[:, :-1]) - np.logaddexp(0, padded[:, 1:]))


class _Ordinal(RowLoss):
    def __init__(self, response: Response) -> None:
        super().__init__(response)
        self._labels, self._count = response.target, response.classes
        self.extras = self._count - 2
        self._sizes = self._by_class(np.ones(len(self._labels)))[1:-1]
        self._bind(np.zeros(self.extras))

    def _bind(self, extras: Vector) -> None:
        self._gaps = gaps = _gaps(extras)
        self._ends = np.concatenate([[-np.inf], _thresholds(gaps), [np.inf]])
        self._widths = np.pad(np.log(-np.expm1(-gaps)), 1)
        self._pull = gaps * np.exp(-gaps) / -np.expm1(-gaps)  # a width's slope, by its extra
        self._moves = _jacobian(gaps)

    def at(self, extras: Vector) -> Self:
        (bound := copy.copy(self))._bind(extras)
        return bound

    def _by_class(self, values: Vector) -> Vector:
        return np.bincount(self._labels, self.weigh(values), self._count).astype(np.float64)

    def _beyond(self, scores: Vector, rows: slice = slice(None)) -> tuple[Vector, Vector]:
        """The log odds of lying above the row's own class, and below it."""
        labels = self._labels[rows]
        return scores - self._ends[labels + 1], self._ends[labels] - scores

    def first(self, scores: Vector) -> tuple[Vector, Vector]:
        above, below = self._beyond(scores)
        losses = np.logaddexp(0, above) + np.logaddexp(0, below) - self._widths[self._labels]
        return losses, _chance(above) - _chance(below)

    def second(self, scores: Vector, rows: slice) -> Vector:
        above, below = (_chance(x) * _chance(-x) for x in self._beyond(scores, rows))
        return np.asarray(above + below)[None]

    def _through_thresholds(self, scores: Vector) -> Vector:
        above, below = (self._by_class(_chance(x)) for x in self._beyond(self.shifted(scores)[0]))
        return np.asarray((below[1:] - above[:-1]) @ self._moves)

    def extra_slopes(self, scores: Vector) -> Vector:
        return self._through_thresholds(scores) - self._sizes * self._pull

    def border(self, scores: Vector, rows: Rows, basis: Vector | None) -> tuple[Vector, Vector]:
        above, below = (_chance(x) * _chance(-x) for x in self._beyond(self.shifted(scores)[0]))
        upper, lower = (
            rows.sums(self._labels, self._count, self.weigh(x), basis) for x in (above, below)
        )
        bends = self._by_class(above)[:-1] + self._by_class(below)[1:]
        widths = self._sizes * self._pull * (self._pull + self._gaps - 1)
        corner = (self._moves.T * bends) @ self._moves
        corner += np.diag(self._through_thresholds(scores) + widths)
        return -self._moves.T @ (upper[:-1] + lower[1:]), corner

    def gradients(
        self, scores: Vector, rows: Rows, basis: Vector
    ) -> Iterator[tuple[slice, Vector]]:
        size, shifted = len(basis) - self.extras, self.shifted(scores)[0]
        moves = np.pad(self._moves, [(1, 1), (0, 0)]) @ basis[size:]
        pulls = np.pad(np.diag(self._pull), [(1, 1), (0, 0)]) @ basis[size:]
        for at, block in super().gradients(scores, rows, basis):
            labels, (above, below) = self._labels[at], map(_chance, self._beyond(shifted[at], at))
            block += below[:, None] * moves[labels] - above[:, None] * moves[labels + 1]
            yield at, block - pulls[labels]

    def sums(self, scores: Vector, centre: float) -> Vector:
        return np.array([self.value(scores)[0]])


class Ordinal(Family):
    classifies = separates = is_ordered = True
    ratio = "odds ratio"
    typical_curvature = 1 / 3
    format = 3

    def loss(self, response: Response) -> Loss:
        return _Ordinal(response)

    def parameters(self, width: int, classes: int) -> int:
        return width + max(classes - 2, 0)

    def intercepts(self, intercept: Vector, extras: Vector) -> Vector:
        return intercept - _thresholds(_gaps(extras))

    def threshold_slopes(self, extras: Vector) -> Vector:
        return _jacobian(_gaps(extras))

    def shape(self, classes: int) -> tuple[int, ...]:
        return (classes - 1,)

    def measures(self, totals: Totals) -> Measures:
        return Measures(-totals.sums[0], 2 * totals.sums[0], {})

    def predict(self, scores: Vector) -> Vector:
        return np.exp(_log_probabilities(scores))

    def tally(self) -> Tally:
        return Accuracy(_log_probabilities)
