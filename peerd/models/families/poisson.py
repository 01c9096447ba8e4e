"""Counts, with a log link."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.models.families.family import Measures, Totals
from peerd.models.families.log_link import LogLink, tame_exp
from peerd.models.families.loss import Loss, Mixable, Response


def saturated(counts: Vector) -> Vector:
    """Each count's log-likelihood where it is its own mean."""
    from scipy.special import gammaln, xlogy

    return np.asarray(xlogy(counts, counts) - counts - gammaln(counts + 1))


def events_in(totals: Totals) -> float:
    return float(f"{totals.target_mean * totals.weight:.12g}")  # without the mean's rounding


class _Poisson(Mixable):
    def __init__(self, response: Response) -> None:
        super().__init__(response)
        self._counts = counts = response.target
        self._logs = np.log(np.where(counts > 0, counts, 1.0))

    def first(self, scores: Vector) -> tuple[Vector, Vector]:
        means, slopes = tame_exp(scores)
        return means - self._counts * (1 + scores - self._logs), slopes - self._counts

    def second(self, scores: Vector, rows: slice) -> Vector:
        return tame_exp(scores)[1][None]

    def third(self, scores: Vector) -> Vector:
        return tame_exp(scores)[1]

    def likeliest(self) -> float:
        return self.total(saturated(self._counts))

    def sums(self, scores: Vector, centre: float) -> Vector:
        counts, means = self._counts, np.maximum(tame_exp(self.shifted(scores))[0], 1e-100)
        pearson = (counts - means) ** 2 / means
        return np.array([self.value(scores)[0], self.likeliest(), self.total(pearson)])


class Poisson(LogLink):
    separates = needs_events = multiplies_rows = mixes = True
    ratio = "rate ratio"

    def loss(self, response: Response) -> Loss:
        return _Poisson(response)

    def outside(self, target: Vector) -> tuple[NDArray[np.bool_], str]:
        return target < 0, "is negative, and a count cannot be"

    def events(self, response: Response) -> NDArray[Any]:
        return response.target

    def exponents(self, response: Response) -> Vector:
        return response.shift + np.zeros(len(response.target))

    def start(self, target_mean: float, log_mean: float) -> float:
        return self.baseline(target_mean) - log_mean

    def latent_variance(self, target_mean: float) -> float:
        """The lognormal approximation of Nakagawa, Johnson and Schielzeth (2017)."""
        return math.log1p(1 / target_mean)

    def measures(self, totals: Totals) -> Measures:
        (loss, likeliest, pearson), free = totals.sums, totals.rows - totals.parameters
        dispersion, doubt = pearson / free if free > 0 else math.nan, None
        # Both large enough to matter, and beyond chance.
        if free > 0 and dispersion > max(1.25, 1 + 4 * math.sqrt(2 / free)):
            doubt = (
                f"overdispersion: the counts vary {dispersion:.3g} times as much as a Poisson "
                "model expects, so these standard errors are too small. "
                'Set model = "negative_binomial", or standard_errors = "robust"'
            )
        scores = {"dispersion": dispersion, "events": events_in(totals)}
        return Measures(likeliest - loss, 2 * loss, scores, doubt=doubt)

    def twin(self, l1: float, l2: float) -> Any:
        from sklearn.linear_model import PoissonRegressor

        # Only a fit gives it the link that it predicts with.
        return PoissonRegressor(alpha=l2).fit([[0.0], [1.0]], [1.0, 1.0])
