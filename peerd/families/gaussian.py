"""Least squares."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from peerd.families.base import Family, Loss, Response, Tally
from peerd.vectors import Vector


class _Squares(Loss):
    steepest = flattest = 1.0

    def __init__(self, response: Response) -> None:
        self._target = response.target - response.baseline

    def value(self, scores: Vector) -> tuple[float, Vector]:
        scores -= self._target
        return float(np.vdot(scores, scores)) / 2, scores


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
    def loss(self, response: Response) -> Loss:
        return _Squares(response)

    def baseline(self, target_mean: float) -> float:
        return target_mean

    def predict(self, scores: Vector) -> Vector:
        return scores

    def tally(self) -> Tally:
        return _Residuals()

    def twin(self) -> Any:
        from sklearn.linear_model import Ridge

        return Ridge()
