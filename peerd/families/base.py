"""What a family states.

A row's scores are its linear predictors. The solver holds them with a row for each output and a
column for each row of data; a saved model holds them the other way round, as scikit-learn does.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import NDArray

from peerd.vectors import Vector


@dataclass(frozen=True)
class Response:
    """All that one site's rows hold beside their features."""

    target: NDArray[Any]  # values, or indices of classes
    classes: int = 0
    baseline: float = 0.0  # the score of every row when all weights are 0


class Loss(ABC):
    """One site's loss, summed over its rows, as a function of their scores."""

    outputs = 1
    steepest: float  # a bound on the second derivative
    flattest = 0.0

    @abstractmethod
    def value(self, scores: Vector) -> tuple[float, Vector]:
        """The loss and its derivative by each score. May overwrite `scores`."""

    def accuracy(self, scores: Vector) -> float | None:
        return None


class Tally(Protocol):
    """Scores predictions a batch at a time; `str` gives the verdict."""

    rows: int

    def add(self, scores: Vector, response: Response) -> None: ...


class Family(ABC):
    classifies = False
    typical_curvature = 1.0  # of a row's loss, at the start

    @abstractmethod
    def loss(self, response: Response) -> Loss: ...

    def outputs(self, classes: int) -> int:
        """How many scores the solver keeps for a row."""
        return 1

    def baseline(self, target_mean: float) -> float:
        """The score to start from."""
        return 0.0

    def intercept_weight(self, columns: int) -> float:
        """How far a unit of the solver's variable moves the intercept."""
        return 1.0

    def expand(self, weights: Vector) -> Vector:
        """From a row of weights for each output to the rows of a saved model."""
        return weights

    def shape(self, classes: int) -> tuple[int, ...]:
        """That of a saved model's intercept."""
        return ()

    @abstractmethod
    def predict(self, scores: Vector) -> Vector:
        """For each row its value, or the probability of each class."""

    @abstractmethod
    def tally(self) -> Tally: ...

    def twin(self) -> Any:
        """An unfitted scikit-learn estimator that predicts alike, if there is one."""
        return None
