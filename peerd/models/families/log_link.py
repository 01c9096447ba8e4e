"""What the families share whose mean is the exponential of the score."""

import math
from abc import ABC
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from peerd.core.vectors import Vector
from peerd.models.families.family import Family, Tally
from peerd.models.families.loss import Loss, Response

# Far beyond any optimum, and far below where a gradient's square would overflow.
_HIGHEST = 150.0


def tame_exp(values: Vector) -> tuple[Vector, Vector]:
    """exp and its derivative, going on as a straight line where a trial step overshoots wildly."""
    slopes = np.exp(np.minimum(values, _HIGHEST))
    return slopes * (1 + np.maximum(values - _HIGHEST, 0)), slopes


def ratios(scores: Vector) -> Vector:
    return np.asarray(np.exp(np.minimum(scores, 709.0)))


@dataclass
class _Deviance:
    loss: Callable[[Response], Loss]
    rows: float = 0
    deviance: float = 0.0

    def add(self, scores: Vector, response: Response) -> None:
        loss = self.loss(response)
        self.rows += loss.total(np.ones(len(scores)))
        self.deviance += 2 * loss.value(scores[None].copy())[0]

    def __str__(self) -> str:
        return f"mean deviance {self.deviance / self.rows:.6g} on {self.rows:,.10g} rows"


class LogLink(Family, ABC):
    takes = (*Family.takes, "exposure")

    def baseline(self, target_mean: float) -> float:
        return math.log(target_mean)

    def predict(self, scores: Vector) -> Vector:
        return ratios(scores)

    def tally(self) -> Tally:
        return _Deviance(self.scorer.loss)
