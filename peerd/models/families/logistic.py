"""Logistic regression: the binary loss for two classes, as in scikit-learn, else the multinomial.

A column's coefficients sum to 0 over more than two classes, so the solver keeps one output fewer
than there are classes.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.models.families.family import Family, Measures, Tally, Totals
from peerd.models.families.loss import Loss, Mixable, Response, RowLoss

# The AUC comes from counts of each class's scores in these bins, which are even in the asinh of a
# score's distance from the mean. So each is 3% of that distance wide, however strong the model.
# Masked, they are as many as a new connection sends without waiting for an answer.
_BINS, _FINEST, _REACH = 704, 0.01, 10.0
_MOST_BLUR = 0.05  # that grouping the scores could add to the AUC at the very worst


def to_classes(rows: Vector) -> Vector:
    """Map K − 1 rows to K that sum to 0, keeping lengths and angles (a Householder reflection)."""
    root, total = math.sqrt(len(rows) + 1), functools.reduce(np.add, rows)
    return np.vstack([rows - total / (root * (root + 1)), -total / root])


def from_classes(rows: Vector) -> Vector:
    """The transpose of `to_classes`."""
    root = math.sqrt(len(rows))
    reduced: Vector = rows[:-1] - (rows[:-1].sum(axis=0) / (root + 1) + rows[-1]) / root
    return reduced


def _log_probabilities(scores: Vector) -> Vector:
    """From a saved model's scores, of which a binary one has only the second class's."""
    logits = np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores
    shifted = logits - logits.max(axis=1, keepdims=True)
    return np.asarray(shifted - np.log(np.exp(shifted).sum(axis=1, keepdims=True)))


def _group(places: Vector, among: NDArray[np.bool_], response: Response) -> float:
    """Move neighbours to their mean, `least` at a time. Return the weight of the heaviest group."""
    if response.least < 2 or not len(rows := np.flatnonzero(among)):
        return 0.0
    rows = rows[np.argsort(places[rows], kind="stable")]
    groups = np.arange(len(rows)) * max(len(rows) // response.least, 1) // len(rows)
    weights = np.ones(len(rows)) if response.weights is None else response.weights[rows]
    sizes = np.bincount(groups, weights)
    places[rows] = (np.bincount(groups, weights * places[rows]) / sizes)[groups]
    return float(sizes.max())


class _Binary(Mixable):
    steepest = 0.25

    def __init__(self, response: Response) -> None:
        super().__init__(response)
        self._labels, self._signs = response.target, 1.0 - 2.0 * response.target

    def first(self, scores: Vector) -> tuple[Vector, Vector]:
        """In place and without `logaddexp`, which has no vectorised loop."""
        scores *= self._signs
        losses = np.abs(scores)
        np.log1p(np.exp(np.negative(losses, out=losses), out=losses), out=losses)
        losses += np.maximum(scores, 0.0)
        scores -= losses
        return losses, np.multiply(np.exp(scores, out=scores), self._signs, out=scores)

    def second(self, scores: Vector, rows: slice) -> Vector:
        odds = np.exp(-np.abs(scores))
        return np.asarray(odds / (1 + odds) ** 2)[None]

    def third(self, scores: Vector) -> Vector:
        return np.asarray(self.second(scores, slice(None))[0] * np.tanh(scores / -2))

    def sums(self, scores: Vector, centre: float) -> Vector:
        own = self.shifted(scores)[0]
        place = np.arcsinh((own - centre) / _FINEST) / _REACH
        blurs = [_group(place, self._labels == label, self.response) for label in (0, 1)]
        bins = np.clip((place + 1) * (_BINS / 2), 0, _BINS - 1).astype(np.intp)
        counts = np.bincount(bins + _BINS * self._labels, self.response.weights, 2 * _BINS)
        right = self.total((own > 0) == self._labels)
        return np.concatenate([[self.value(scores)[0], right, *blurs], counts])

    def accuracy(self, scores: Vector) -> float:
        is_right = (self.shifted(scores)[0] > 0) == self._labels
        return float(np.average(is_right, weights=self.response.weights))


class _Multinomial(RowLoss):
    steepest = 0.5

    def __init__(self, response: Response) -> None:
        super().__init__(response)
        self.outputs = response.classes - (not response.every_class)
        self._labels, self._each_row = response.target, np.arange(response.target.size)

    def _to_classes(self, scores: Vector) -> Vector:
        return scores if self.response.every_class else to_classes(scores)

    def _from_classes(self, rows: Vector) -> Vector:
        return rows if self.response.every_class else from_classes(rows)

    def first(self, scores: Vector) -> tuple[Vector, Vector]:
        scores = self._to_classes(scores)
        scores -= scores.max(axis=0)
        right = scores[self._labels, self._each_row]
        np.exp(scores, out=scores)
        totals = scores.sum(axis=0)
        scores /= totals
        scores[self._labels, self._each_row] -= 1
        return np.log(totals) - right, self._from_classes(scores)

    def second(self, scores: Vector, rows: slice) -> Vector:
        chances = np.exp(_log_probabilities(self._to_classes(scores).T)).T
        # As Σ p(e − p̄)(e − p̄)ᵀ, which keeps its digits where one class is nearly certain.
        corners = self._from_classes(np.eye(len(chances)))
        away = corners.T[:, :, None] - corners @ chances
        return np.asarray(np.einsum("kar,kbr->abr", away * chances[:, None], away))

    def sums(self, scores: Vector, centre: float) -> Vector:
        right = self.total(self._to_classes(scores).argmax(axis=0) == self._labels)
        return np.array([self.value(scores)[0], right])

    def accuracy(self, scores: Vector) -> float:
        is_right = self._to_classes(scores).argmax(axis=0) == self._labels
        return float(np.average(is_right, weights=self.response.weights))


@dataclass
class Accuracy:
    log_probabilities: Callable[[Vector], Vector]
    rows: float = 0
    right: float = 0
    unknown: float = 0
    loss: float = 0.0

    def add(self, scores: Vector, response: Response) -> None:
        y, logs = response.target, self.log_probabilities(scores)
        weights = np.ones(len(y)) if response.weights is None else response.weights
        known = np.flatnonzero(y >= 0)
        self.rows += float(weights.sum())
        self.unknown += float(weights @ (y < 0))
        self.right += float(weights @ (logs.argmax(axis=1) == y))
        self.loss -= float(weights[known] @ logs[known, y[known]])

    def __str__(self) -> str:
        accuracy, rows = f"accuracy {self.right / self.rows:.4f}", f"on {self.rows:,.10g} rows"
        if self.unknown:
            return (
                f"{accuracy} {rows}, "
                f"of which {self.unknown:,.10g} have a class that the model does not know"
            )
        return f"{accuracy}, log loss {self.loss / self.rows:.4f} {rows}"


class Logistic(Family):
    classifies = penalised = separates = mixes = True
    ratio = "odds ratio"
    typical_curvature = 0.25

    def loss(self, response: Response) -> Loss:
        if response.classes == 2:
            return _Binary(response)
        if isinstance(response.shift, np.ndarray):
            raise InputError(f"`offset` has no meaning with {response.classes} classes; remove it")
        return _Multinomial(response)

    def latent_variance(self, target_mean: float) -> float:
        return math.pi**2 / 3

    def intercept_weight(self, columns: int) -> float:
        # Near the optimum the intercept is the flattest direction. It does best with about the
        # weight of the columns' first principal component, which this imitates.
        return min(math.sqrt(math.sqrt(max(columns, 1))), 6.0)

    def expand(self, weights: Vector, classes: int) -> Vector:
        if len(weights) < classes:
            return to_classes(weights) if classes > 2 else weights
        # The lasso fixes each column's mean over the classes, but not the intercepts'.
        return np.column_stack(
            [weights[:, :-1], weights[:, -1] - math.fsum(weights[:, -1]) / classes]
        )

    def contrast(self, weights: Vector) -> Vector:
        return np.asarray(weights[1:] - weights[0]) if len(weights) > 1 else weights

    def measures(self, totals: Totals) -> Measures:
        loss, right = totals.sums[:2]
        scores = {"accuracy": right / totals.weight}
        if totals.sums.size > 2:
            first, second = counts = totals.sums[4:].reshape(2, _BINS)
            below, blur = (
                np.cumsum(first) - first / 2,
                totals.sums[2:4] @ (0.5 / counts.sum(axis=1)),
            )
            if not blur > _MOST_BLUR:
                scores["AUC"] = below @ second / (first.sum() * second.sum())
            scores["events"] = float(f"{second.sum():.8g}")  # masked counts have no more digits
        return Measures(-loss, 2 * loss, scores)

    def shape(self, classes: int) -> tuple[int, ...]:
        return (1 if classes == 2 else classes,)

    def predict(self, scores: Vector) -> Vector:
        return np.exp(_log_probabilities(scores))

    def tally(self) -> Tally:
        return Accuracy(_log_probabilities)

    def twin(self, l1: float, l2: float) -> Any:
        from sklearn.linear_model import LogisticRegression

        return LogisticRegression()
