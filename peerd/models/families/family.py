"""What a family states."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.models.families.loss import Loss, Response

WeightKind = Literal["frequency", "sampling", "precision"]


class Totals(NamedTuple):
    """What is known of all sites together, after a fit."""

    sums: Vector  # of `Loss.sums`
    rows: float  # for the degrees of freedom
    weight: float  # of all rows
    parameters: int
    target_scatter: float
    target_mean: float = math.nan
    extras: Vector = np.empty(0)  # as `Loss.at` takes them


class Measures(NamedTuple):
    log_likelihood: float
    deviance: float
    scores: dict[str, float]
    dispersion: float = 1.0  # by which the classical covariance is scaled
    doubt: str | None = None  # about classical standard errors
    notes: Sequence[str] = ()


class Tally(Protocol):
    """Scores predictions a batch at a time; `str` gives the verdict."""

    rows: float

    def add(self, scores: Vector, response: Response) -> None: ...


class Family(ABC):
    classifies = False
    is_ordered = False  # whether its classes share one score, with thresholds between them
    format = 2  # the first of model.npz that knows of it
    penalised = False  # by default
    separates = False  # whether the data can leave it without a finite optimum
    uses_t = False  # for classical tests and intervals
    scales_deviance = False  # whether its likelihood takes a dispersion that does not maximise it
    has_intercept = True
    mixes = False  # whether it takes random effects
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

    @property
    def scorer(self) -> "Family":
        """The family whose loss judges its predictions."""
        return self

    def parameters(self, width: int, classes: int) -> int:
        """How many coefficients it fits, if `width` counts the intercept."""
        return width * max(classes - 1, 1)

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

    def latent_variance(self, target_mean: float) -> float:
        """Of a row about its cluster, on the scale of the scores and for a dispersion of 1."""
        return 1.0

    def intercept_weight(self, columns: int) -> float:
        """How far a unit of the solver's variable moves the intercept."""
        return float(self.has_intercept)

    def expand(self, weights: Vector, classes: int) -> Vector:
        """From a row of weights for each output to the rows of a saved model."""
        return weights

    def intercepts(self, intercept: Vector, extras: Vector) -> Vector:
        """A saved model's."""
        return intercept

    def threshold_slopes(self, extras: Vector) -> Vector | None:
        """Of each threshold, by each of the extras."""
        return None

    def contrast(self, weights: Vector) -> Vector:
        """From the rows of a saved model to those of its table."""
        return weights

    def shape(self, classes: int) -> tuple[int, ...]:
        """That of a saved model's intercept."""
        return ()

    def twin(self, l1: float, l2: float) -> Any:
        """An unfitted scikit-learn estimator that predicts alike, if there is one."""
        return None
