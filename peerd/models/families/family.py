"""What a family states.

A row's scores are its linear predictors. The solver holds them with a row for each output and a
column for each row of data; a saved model holds them the other way round, as scikit-learn does.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector

WeightKind = Literal["frequency", "sampling", "precision"]


@dataclass(frozen=True)
class Response:
    """All that one site's rows hold beside their features."""

    target: NDArray[Any]  # values, or indices of classes
    classes: int = 0
    shift: Vector | float = 0.0  # the scores when all coefficients are 0
    weights: Vector | None = None
    event: NDArray[np.bool_] | None = None
    strata: NDArray[np.intp] | None = None
    every_class: bool = False  # has an output of its own, as the lasso needs
    repeats: bool = True  # a row of weight w is w rows, and not one row that counts w times
    least: int = 1  # the fewest rows that a count of scores may hold
    start: Vector | None = None  # of the time at risk
    clusters: NDArray[np.intp] | None = None


class Rows(Protocol):
    """A site's features; see `Design`."""

    total_rows: float

    def gram(
        self, weights: Callable[[slice], Vector], outputs: int, basis: Vector | None, precise: bool
    ) -> Vector: ...

    def blocks(self, basis: Vector | None) -> Iterator[tuple[slice, Vector]]: ...

    def sums(
        self, groups: NDArray[np.intp], count: int, weights: Vector, basis: Vector | None
    ) -> Vector: ...


class Totals(NamedTuple):
    """What is known of all sites together, after a fit."""

    sums: Vector  # of `Loss.sums`
    rows: float  # for the degrees of freedom
    weight: float  # of all rows
    parameters: int
    target_scatter: float
    target_mean: float = math.nan


class Measures(NamedTuple):
    log_likelihood: float
    deviance: float
    scores: dict[str, float]
    dispersion: float = 1.0  # by which the classical covariance is scaled
    doubt: str | None = None  # about classical standard errors


class Loss(ABC):
    """One site's loss, summed over its rows, as a function of their scores.

    Up to a constant it is half the deviance.
    """

    outputs = 1
    steepest = math.inf  # bounds on a row's second derivative
    flattest = 0.0
    widest = math.inf  # the deviation of the scores from which rounding swamps the Hessian
    is_quadratic = False
    expects_gram = False  # whether the expected information is the rows' Gram matrix

    def __init__(self, response: Response) -> None:
        self.response = response

    @abstractmethod
    def value(self, scores: Vector) -> tuple[float, Vector]:
        """The loss and its derivative by each score. May overwrite `scores`."""

    @abstractmethod
    def sums(self, scores: Vector, centre: float) -> Vector:
        """This site's part of the totals for `Family.measures`. `centre` is the mean score.

        Beyond the first four, they must be of one unit.
        """

    @abstractmethod
    def hessian(self, scores: Vector, rows: Rows, basis: Vector | None, precise: bool) -> Vector:
        """As `Rows.gram` gives it."""

    @abstractmethod
    def scatter(self, scores: Vector, rows: Rows, basis: Vector) -> Vector:
        """The sum of the outer products of the rows' gradients, for robust standard errors."""

    def spread(self, rows: Rows, basis: Vector | None) -> Vector:
        """A Gram matrix for one output, which is singular where every Hessian is."""
        counts = self.weigh(np.ones(len(self.response.target)))
        return rows.gram(lambda at: counts[None, None, at], 1, basis, True)

    def accuracy(self, scores: Vector) -> float | None:
        return None

    def hazard(self, scores: Vector) -> tuple[NDArray[np.intp], Vector, Vector] | None:
        """Strata, times and the logarithm of the cumulative hazard at the score 0."""
        return None

    def weigh(self, values: Vector, rows: slice = slice(None)) -> Vector:
        weights = self.response.weights
        return values if weights is None else values * weights[rows]

    def weigh_squares(self, values: Vector, rows: slice = slice(None)) -> Vector:
        """For products of two of a row's terms, each of which has the weight unless it repeats."""
        weighed = self.weigh(values, rows)
        return weighed if self.response.repeats else self.weigh(weighed, rows)

    def total(self, values: NDArray[Any]) -> float:
        return float(self.weigh(values).sum())


class RowLoss(Loss):
    """A loss in which each row has a term of its own."""

    @abstractmethod
    def first(self, scores: Vector) -> tuple[Vector, Vector]:
        """Each row's loss and its derivatives, from scores that include the shift."""

    @abstractmethod
    def second(self, scores: Vector, rows: slice) -> Vector:
        """These rows' second derivatives: outputs × outputs × rows."""

    def value(self, scores: Vector) -> tuple[float, Vector]:
        losses, slopes = self.first(self.shifted(scores))
        return self.total(losses), self.weigh(slopes)

    def hessian(self, scores: Vector, rows: Rows, basis: Vector | None, precise: bool) -> Vector:
        scores = self.shifted(scores)

        def weights(at: slice) -> Vector:
            return self.weigh(self.second(scores[:, at], at), at)

        return rows.gram(weights, self.outputs, basis, precise)

    def scatter(self, scores: Vector, rows: Rows, basis: Vector) -> Vector:
        slopes = self.first(self.shifted(scores.copy()))[1]

        def weights(at: slice) -> Vector:
            return self.weigh_squares(slopes[:, None, at] * slopes[:, at], at)

        return rows.gram(weights, self.outputs, basis, True)

    def shifted(self, scores: Vector) -> Vector:
        shift = self.response.shift
        return scores + shift if isinstance(shift, np.ndarray) or shift else scores


class Tally(Protocol):
    """Scores predictions a batch at a time; `str` gives the verdict."""

    rows: float

    def add(self, scores: Vector, response: Response) -> None: ...


class Family(ABC):
    classifies = False
    penalised = False  # by default
    separates = False  # whether the data can leave it without a finite optimum
    uses_t = False  # for classical tests and intervals
    scales_deviance = False  # whether its likelihood takes a dispersion that does not maximise it
    has_intercept = True
    needs_events = False
    multiplies_rows = False  # whether a row counts in proportion to exp(offset)
    ratio: str | None = None  # what the exponential of a coefficient is called
    takes: Sequence[str] = ("weights", "offset", "site_effects")  # of these keys of [problem]
    needs: Sequence[str] = ()
    typical_curvature = 1.0  # of a row's loss, at the start

    @abstractmethod
    def loss(self, response: Response) -> Loss: ...

    @abstractmethod
    def measures(self, totals: Totals) -> Measures: ...

    @abstractmethod
    def predict(self, scores: Vector) -> Vector:
        """For each row its value, or the probability of each class."""

    @abstractmethod
    def tally(self) -> Tally: ...

    def outside(self, target: Vector) -> tuple[NDArray[np.bool_], str] | None:
        """The targets that it does not take, and what is wrong with them."""
        return None

    def events(self, response: Response) -> NDArray[Any] | None:
        """Each row's number of events, for a family that `needs_events`."""
        return None

    def at_risk(self, response: Response) -> NDArray[np.bool_] | None:
        """For a family with risk sets: the rows that share one with another row."""
        return None

    def baseline(self, target_mean: float) -> float:
        """The score to start from."""
        return 0.0

    def exponents(self, response: Response) -> Vector | None:
        """Where a shift is exponentiated: for each row, the logarithm of what `start` averages."""
        return None

    def start(self, target_mean: float, log_mean: float) -> float:
        """The best score to add to the shifts, from the log of the mean of exp(`exponents`)."""
        raise NotImplementedError

    def intercept_weight(self, columns: int) -> float:
        """How far a unit of the solver's variable moves the intercept."""
        return float(self.has_intercept)

    def expand(self, weights: Vector, classes: int) -> Vector:
        """From a row of weights for each output to the rows of a saved model."""
        return weights

    def contrast(self, weights: Vector) -> Vector:
        """From the rows of a saved model to those of its table."""
        return weights

    def shape(self, classes: int) -> tuple[int, ...]:
        """That of a saved model's intercept."""
        return ()

    def twin(self, l1: float, l2: float) -> Any:
        """An unfitted scikit-learn estimator that predicts alike, if there is one."""
        return None
