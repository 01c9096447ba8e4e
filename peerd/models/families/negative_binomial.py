"""Counts whose variance is μ + μ²/θ, with a log link and θ estimated.

All is written in α = 1/θ, and keeps its digits down to α = 0, which is Poisson's model. The solver
moves t, with α = sinh²(t + t₀): then that edge is an ordinary minimum, and needs no bound.
"""

import copy
import math
from typing import Any, Self

import numpy as np
from numpy.polynomial import Polynomial

from peerd.core.vectors import Vector
from peerd.models.families.family import Family, Measures, Totals
from peerd.models.families.loss import Loss, Response, RowLoss, Rows
from peerd.models.families.poisson import Poisson, events_in, saturated

_ORIGIN, _FARTHEST, _HIGHEST = 0.6, 20.0, 150.0
_NEAR_POISSON = 1 / 30  # the α below which Stirling's series has all digits
_STIRLING = Polynomial([0, 1 / 12, 0, -1 / 360, 0, 1 / 1260, 0, -1 / 1680])
_LOG_RATIO = Polynomial([(-1) ** power / (power + 1) for power in range(10)])
_POISSON = "the counts vary no more than a Poisson model expects, so theta is infinite"


def _alpha(extras: Vector) -> tuple[float, float, float]:
    """With its two derivatives."""
    t = min(max(float(extras[0]) + _ORIGIN, -_FARTHEST), _FARTHEST)
    return math.sinh(t) ** 2, math.sinh(2 * t), 2 * math.cosh(2 * t)


def _log_ratio(x: Vector, order: int) -> Vector:
    """log(1 + x) / x, or its derivative of this order."""
    is_small = x < 0.01
    large = np.where(is_small, 1.0, x)
    found = np.log1p(large) / large
    if order > 0:
        found = (1 / (1 + large) - found) / large
    if order > 1:
        found = -(1 / (1 + large) ** 2 + 2 * found) / large
    found[is_small] = _LOG_RATIO.deriv(order)(x[is_small])
    return np.asarray(found)


def _rising(y: Vector, alpha: float) -> Vector:
    """log Γ(y + θ) − log Γ(θ) − y log θ, and its two derivatives by α."""
    if alpha > _NEAR_POISSON:
        from scipy.special import digamma, gammaln, polygamma

        theta = 1 / alpha
        slope = digamma(y + theta) - digamma(theta) - y * alpha
        bend = polygamma(1, y + theta) - polygamma(1, theta) + y * alpha**2
        value = gammaln(y + theta) - gammaln(theta) + y * math.log(alpha)
        return np.array([value, -slope * theta**2, (bend * theta + 2 * slope) * theta**3])
    x, (s0, s1, s2) = alpha * y, (_STIRLING.deriv(order) for order in range(3))
    shrink = 1 / (1 + x)
    u, du, rate = alpha * shrink, shrink**2, y * shrink
    return np.array(
        [
            y * (_log_ratio(x, 0) - 1) + (y - 0.5) * np.log1p(x) + s0(u) - s0(alpha),
            y**2 * _log_ratio(x, 1) + (y - 0.5) * rate + s1(u) * du - s1(alpha),
            y**3 * _log_ratio(x, 2)
            - (y - 0.5) * rate**2
            + (s2(u) * du - 2 * s1(u) * rate) * du
            - s2(alpha),
        ]
    )


class _NegativeBinomial(RowLoss):
    """The loss is measured from Poisson's best, which no θ changes and none can reach."""

    extras, holds_extras = 1, True

    def __init__(self, response: Response) -> None:
        super().__init__(response)
        self._counts = counts = response.target
        self._logs = np.log(np.where(counts > 0, counts, 1.0))
        self._distinct, self._places = np.unique(counts, return_inverse=True)
        self._bind(np.zeros(1))

    def _bind(self, extras: Vector) -> None:
        self._alpha, self._rate, self._bend = _alpha(extras)
        self._rising = _rising(self._distinct, self._alpha)

    def at(self, extras: Vector) -> Self:
        (bound := copy.copy(self))._bind(extras)
        return bound

    def _means(self, scores: Vector) -> tuple[Vector, Vector]:
        """μ, and its share of the variance."""
        means = np.exp(np.minimum(scores, _HIGHEST))
        return means, 1 / (1 + self._alpha * means)

    def _losses(self, scores: Vector, means: Vector) -> Vector:
        y, x = self._counts, self._alpha * means
        own = y * (self._logs - scores - 1 + np.log1p(x)) + means * _log_ratio(x, 0)
        return np.asarray(own - self._rising[0, self._places])

    def first(self, scores: Vector) -> tuple[Vector, Vector]:
        (means, share), tamed = self._means(scores), np.minimum(scores, _HIGHEST)
        slopes = (means - self._counts) * share
        return self._losses(tamed, means) + (scores - tamed) * slopes, slopes

    def second(self, scores: Vector, rows: slice) -> Vector:
        means, share = self._means(scores)
        return np.asarray(means * share**2 * (1 + self._alpha * self._counts[rows]))[None]

    def information(self, scores: Vector, rows: Rows, basis: Vector) -> Vector:
        weights = self.weigh(np.prod(self._means(self.shifted(scores)[0]), axis=0))
        return rows.gram(lambda at: weights[None, None, at], 1, basis, True)

    def _by_alpha(self, scores: Vector, order: int) -> float:
        means, share = self._means(self.shifted(scores)[0])
        own = means ** (order + 1) * _log_ratio(self._alpha * means, order)
        own -= self._counts * (-means * share) ** order + self._rising[order, self._places]
        return self.total(own)

    def extra_slopes(self, scores: Vector) -> Vector:
        return np.array([self._by_alpha(scores, 1) * self._rate])

    def border(self, scores: Vector, rows: Rows, basis: Vector | None) -> tuple[Vector, Vector]:
        means, share = self._means(self.shifted(scores)[0])
        cross = self.weigh((self._counts - means) * share * means * share * self._rate)
        corner = self._by_alpha(scores, 2) * self._rate**2 + self._by_alpha(scores, 1) * self._bend
        return rows.sums(np.zeros(len(means), np.intp), 1, cross, basis), np.array([[corner]])

    def sums(self, scores: Vector, centre: float) -> Vector:
        best = self._losses(self._logs, self._counts)
        return np.array([self.value(scores)[0], *map(self.total, (saturated(self._counts), best))])


class NegativeBinomial(Poisson):
    format, mixes = 3, False

    def loss(self, response: Response) -> Loss:
        return _NegativeBinomial(response)

    @property
    def scorer(self) -> Family:
        return Poisson()

    def measures(self, totals: Totals) -> Measures:
        (loss, likeliest, best), alpha = totals.sums, _alpha(totals.extras)[0]
        is_poisson = alpha * max(totals.target_mean, 1) < 1e-9
        scores = {"theta": math.inf if is_poisson else 1 / alpha, "events": events_in(totals)}
        return Measures(likeliest - loss, 2 * (loss - best), scores, notes=[_POISSON] * is_poisson)

    def twin(self, l1: float, l2: float) -> Any:
        return None
