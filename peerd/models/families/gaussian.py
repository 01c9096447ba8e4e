"""Least squares."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from peerd.core.vectors import Vector
from peerd.models.families.family import Family, Measures, Tally, Totals
from peerd.models.families.loss import Loss, Response, RowLoss


class _Squares(RowLoss):
    steepest = flattest = 1.0
    is_quadratic = expects_gram = True

    def __init__(self, response: Response) -> None:
        super().__init__(response)
        self._target = response.target - response.shift

    def shifted(self, scores: Vector) -> Vector:
        """The shift is taken off the target instead, where a large one costs no digits."""
        return scores

    def first(self, scores: Vector) -> tuple[Vector, Vector]:
        scores -= self._target
        return scores * scores / 2, scores

    def second(self, scores: Vector, rows: slice) -> Vector:
        return np.ones_like(scores)[None]

    def sums(self, scores: Vector, centre: float) -> Vector:
        weights = None if self.response.repeats else self.response.weights
        logs = 0.0 if weights is None else np.log(weights).sum()
        return np.array([2 * self.value(scores)[0], logs])


@dataclass
class _Residuals:
    rows: float = 0
    error: float = 0.0
    mean: float = 0.0
    spread: float = 0.0

    def add(self, scores: Vector, response: Response) -> None:
        y, total = response.target, _Squares(response).total
        count = total(np.ones(len(y)))
        mean = total(y) / count
        # Pooling centred sums keeps R² accurate for a target far from zero.
        shift, rows = mean - self.mean, self.rows + count
        self.spread += total((y - mean) ** 2) + shift * shift * self.rows * count / rows
        self.mean += shift * count / rows
        self.error += total((scores - y) ** 2)
        self.rows = rows

    def __str__(self) -> str:
        explained = f"R² {1 - self.error / self.spread:.4f}, " if self.spread else ""
        return f"{explained}RMSE {math.sqrt(self.error / self.rows):.6g} on {self.rows:,.10g} rows"


class Gaussian(Family):
    uses_t = True

    def __init__(self, *, penalised: bool) -> None:
        self.penalised, self.mixes = penalised, not penalised

    def loss(self, response: Response) -> Loss:
        return _Squares(response)

    def baseline(self, target_mean: float) -> float:
        return target_mean

    def measures(self, totals: Totals) -> Measures:
        (squares, log_weights), rows, _, parameters, scatter, *_ = totals
        likelihood = log_weights / 2 - rows / 2 * (np.log(2 * math.pi * squares / rows) + 1)
        variance = squares / (rows - parameters) if rows > parameters else math.nan
        scores = {"R²": 1 - squares / scatter, "residual deviation": math.sqrt(variance)}
        return Measures(likelihood, squares, scores, variance)

    def predict(self, scores: Vector) -> Vector:
        return scores

    def tally(self) -> Tally:
        return _Residuals()

    def twin(self, l1: float, l2: float) -> Any:
        from sklearn.linear_model import ElasticNet, LinearRegression, Ridge

        if l1 and not self.penalised:
            return ElasticNet(alpha=l1 + l2, l1_ratio=l1 / (l1 + l2))
        return Ridge() if self.penalised else LinearRegression()
