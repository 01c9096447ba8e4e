"""Positive amounts whose deviation grows with their mean, with a log link."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.models.families.family import Measures, Totals
from peerd.models.families.log_link import LogLink, tame_exp
from peerd.models.families.loss import Loss, Response, RowLoss


class _Gamma(RowLoss):
    expects_gram = True

    def __init__(self, response: Response) -> None:
        super().__init__(response)
        self._logs = np.log(response.target)

    def first(self, scores: Vector) -> tuple[Vector, Vector]:
        excess = self._logs - scores
        shares, slopes = tame_exp(excess)
        return shares - 1 - excess, 1 - slopes

    def second(self, scores: Vector, rows: slice) -> Vector:
        return tame_exp(self._logs[rows] - scores)[1][None]

    def sums(self, scores: Vector, centre: float) -> Vector:
        losses, slopes = self.first(self.shifted(scores))
        return np.array([self.total(losses), self.total(slopes**2), self.total(self._logs)])


class Gamma(LogLink):
    scales_deviance = True
    ratio = "mean ratio"

    def loss(self, response: Response) -> Loss:
        return _Gamma(response)

    def outside(self, target: Vector) -> tuple[NDArray[np.bool_], str]:
        return target <= 0, "is not above 0, as a `gamma` target must be"

    def exponents(self, response: Response) -> Vector:
        return np.asarray(np.log(response.target) - response.shift)

    def start(self, target_mean: float, log_mean: float) -> float:
        return log_mean

    def measures(self, totals: Totals) -> Measures:
        (loss, pearson, logs), rows, weight, parameters, *_ = totals
        dispersion = pearson / (rows - parameters) if rows > parameters else math.nan
        shape = 1 / dispersion
        constant = shape * (np.log(shape) - 1) - math.lgamma(shape)
        likelihood = weight * constant - shape * loss - logs
        return Measures(likelihood, 2 * loss, {"dispersion": dispersion}, dispersion)

    def twin(self, l1: float, l2: float) -> Any:
        from sklearn.linear_model import GammaRegressor

        # Only a fit gives it the link that it predicts with.
        return GammaRegressor(alpha=l2).fit([[0.0], [1.0]], [1.0, 1.0])
