"""Least squares."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from peerd.families.base import Family, Loss, Measures, Response, Tally, Totals
from peerd.vectors import Vector


class _Squares(Loss):
    steepest = flattest = 1.0
    is_quadratic = True

    def __init__(self, response: Response) -> None:
        super().__init__(response)
        self._target = response.target - response.baseline

    def value(self, scores: Vector) -> tuple[float, Vector]:
        scores -= self._target
        return float(np.vdot(scores, scores)) / 2, scores

    def second(self, scores: Vector, rows: slice) -> Vector:
        return np.ones_like(scores)[None]

    def sums(self, scores: Vector, centre: float) -> Vector:
        return np.array([2 * self.value(scores)[0]])


@dataclass
class _Residuals:
    rows: int = 0
    error: float = 0.0
    mean: float = 0.0
    spread: float = 0.0

    def add(self, scores: Vector, response: Response) -> None:
        y = response.target
        # Pooling centred sums keeps R² accurate for a target far from zero.
        shift, total = float(y.mean()) - self.mean, self.rows + len(y)
        self.spread += float(y.var()) * len(y) + shift * shift * self.rows * len(y) / total
        self.mean += shift * len(y) / total
        self.error += float(np.sum((scores - y) ** 2))
        self.rows = total

    def __str__(self) -> str:
        explained = f"R² {1 - self.error / self.spread:.4f}, " if self.spread else ""
        return f"{explained}RMSE {math.sqrt(self.error / self.rows):.6g} on {self.rows:,} rows"


class Gaussian(Family):
    uses_t = True

    def __init__(self, *, penalised: bool) -> None:
        self.penalised = penalised

    def loss(self, response: Response) -> Loss:
        return _Squares(response)

    def baseline(self, target_mean: float) -> float:
        return target_mean

    def measures(self, totals: Totals) -> Measures:
        (squares,), rows, parameters, scatter = totals
        likelihood = -rows / 2 * (np.log(2 * math.pi * squares / rows) + 1)
        variance = squares / (rows - parameters) if rows > parameters else math.nan
        scores = {"R²": 1 - squares / scatter, "residual deviation": math.sqrt(variance)}
        return Measures(likelihood, squares, scores, variance)

    def predict(self, scores: Vector) -> Vector:
        return scores

    def tally(self) -> Tally:
        return _Residuals()

    def twin(self) -> Any:
        from sklearn.linear_model import LinearRegression, Ridge

        return Ridge() if self.penalised else LinearRegression()
