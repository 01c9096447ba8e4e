"""What a family states.

A row's scores are its linear predictors. The solver holds them with a row for each output and a
column for each row of data; a saved model holds them the other way round, as scikit-learn does.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from peerd.vectors import Vector


@dataclass(frozen=True)
class Response:
    """All that one site's rows hold beside their features."""

    target: NDArray[Any]  # values, or indices of classes
    classes: int = 0
    baseline: float = 0.0  # the score of every row when all weights are 0


class Rows(Protocol):
    """A site's features; see `Design`."""

    def gram(
        self, weights: Callable[[slice], Vector], outputs: int, basis: Vector | None, precise: bool
    ) -> Vector: ...


class Totals(NamedTuple):
    """What is known of all sites together, after a fit."""

    sums: Vector  # of `Loss.sums`
    rows: float
    parameters: int
    target_scatter: float


class Measures(NamedTuple):
    log_likelihood: float
    deviance: float
    scores: dict[str, float]
    dispersion: float = 1.0  # by which the classical covariance is scaled


class Loss(ABC):
    """One site's loss, summed over its rows, as a function of their scores."""

    outputs = 1
    steepest: float  # a bound on the second derivative
    flattest = 0.0
    is_quadratic = False

    def __init__(self, response: Response) -> None:
        self.response = response

    @abstractmethod
    def value(self, scores: Vector) -> tuple[float, Vector]:
        """The loss and its derivative by each score. May overwrite `scores`."""

    @abstractmethod
    def second(self, scores: Vector, rows: slice) -> Vector:
        """These rows' second derivatives by their scores: outputs × outputs × rows."""

    @abstractmethod
    def sums(self, scores: Vector, centre: float) -> Vector:
        """This site's part of the totals for `Family.measures`. `centre` is the mean score."""

    def counts(self, rows: slice) -> Vector:
        """How much each of these rows counts, shaped as `second` is for one output."""
        return np.ones_like(self.response.target[None, None, rows], dtype=np.float64)

    def hessian(self, scores: Vector, rows: Rows, basis: Vector | None, precise: bool) -> Vector:
        return rows.gram(lambda at: self.second(scores[:, at], at), self.outputs, basis, precise)

    def scatter(self, scores: Vector, rows: Rows, basis: Vector) -> Vector:
        """The sum of the outer products of the rows' gradients, for robust standard errors."""
        first = self.value(scores.copy())[1]
        return rows.gram(lambda at: first[:, None, at] * first[:, at], self.outputs, basis, True)

    def accuracy(self, scores: Vector) -> float | None:
        return None


class Tally(Protocol):
    """Scores predictions a batch at a time; `str` gives the verdict."""

    rows: int

    def add(self, scores: Vector, response: Response) -> None: ...


class Family(ABC):
    classifies = False
    penalised = False  # by default
    separates = False  # whether the data can leave it without a finite optimum
    uses_t = False  # for classical tests and intervals
    ratio: str | None = None  # what the exponential of a coefficient is called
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

    def contrast(self, weights: Vector) -> Vector:
        """From the rows of a saved model to those of its table."""
        return weights

    @abstractmethod
    def measures(self, totals: Totals) -> Measures: ...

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
