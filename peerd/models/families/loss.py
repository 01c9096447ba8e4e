"""One site's loss, as a function of its rows' scores.

A row's scores are its linear predictors. The solver holds them with a row for each output and a
column for each row of data; a saved model holds them the other way round, as scikit-learn does.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector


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


class Loss(ABC):
    """One site's loss, summed over its rows, as a function of their scores.

    Up to a constant it is half the deviance.
    """

    outputs = 1
    extras = 0  # parameters that are no coefficients. They follow those, and start at 0
    holds_extras = False  # whether standard errors take them as known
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
    def gradients(
        self, scores: Vector, rows: Rows, basis: Vector
    ) -> Iterator[tuple[slice, Vector]]:
        """Of runs of rows, each as if it had the weight 1. This `basis` spans the extras too."""

    def scatter(self, scores: Vector, rows: Rows, basis: Vector) -> Vector:
        """The sum of the outer products of the rows' gradients, or of their clusters'."""
        clusters, parts = self.response.clusters, self.gradients(scores, rows, basis)
        total = np.zeros((basis.shape[1],) * 2)
        if clusters is None:
            for at, block in parts:
                total += self.weigh_squares(block.T, at) @ block
            return total / rows.total_rows
        sums = np.zeros((len(total), clusters.max(initial=-1) + 1))
        for at, block in parts:
            for own, column in zip(sums, self.weigh(block.T, at), strict=True):
                np.add.at(own, clusters[at], column)
        return np.asarray(sums @ sums.T / rows.total_rows)

    def information(self, scores: Vector, rows: Rows, basis: Vector) -> Vector:
        """What standard errors take for the coefficients' Hessian."""
        return self.hessian(scores, rows, basis, True)

    def at(self, extras: Vector) -> Self:
        """The same loss with these values for its extras."""
        return self

    def extra_slopes(self, scores: Vector) -> Vector:
        return np.empty(0)

    def border(self, scores: Vector, rows: Rows, basis: Vector | None) -> tuple[Vector, Vector]:
        """The Hessian's rows for the extras, as sums: by the coefficients, and by themselves."""
        raise NotImplementedError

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

    def gradients(
        self, scores: Vector, rows: Rows, basis: Vector
    ) -> Iterator[tuple[slice, Vector]]:
        slopes = self.first(self.shifted(scores.copy()))[1]
        bases = np.split(basis[: len(basis) - self.extras], self.outputs)
        for at, block in rows.blocks(None):
            each = (own[at, None] * (block @ part) for own, part in zip(slopes, bases, strict=True))
            yield at, functools.reduce(np.add, each)

    def scatter(self, scores: Vector, rows: Rows, basis: Vector) -> Vector:
        if self.extras or self.response.clusters is not None:
            return super().scatter(scores, rows, basis)
        slopes = self.first(self.shifted(scores.copy()))[1]

        def weights(at: slice) -> Vector:
            return self.weigh_squares(slopes[:, None, at] * slopes[:, at], at)

        return rows.gram(weights, self.outputs, basis, True)

    def shifted(self, scores: Vector) -> Vector:
        shift = self.response.shift
        return scores + shift if isinstance(shift, np.ndarray) or shift else scores


class Mixable(RowLoss):
    """A loss of one output, from which random effects can be integrated."""

    @abstractmethod
    def third(self, scores: Vector) -> Vector:
        """Each row's third derivative."""

    def likeliest(self) -> float:
        """The log-likelihood where the loss is 0."""
        return 0.0
