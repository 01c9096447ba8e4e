"""What the likelihoods have in common from which the random effects are integrated out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from peerd.core.vectors import Vector
from peerd.models.fit_statistics import Method
from peerd.models.fitting.linear import Linear
from peerd.models.mixed.nesting import Nesting
from peerd.models.mixed.spread import Spread
from peerd.solver.objective import Structure


@dataclass(frozen=True)
class Clustered:
    """A site's rows, and what all sites agreed on about their clusters."""

    fixed: Linear
    basis: Vector  # of the fixed columns, as `Collinearity` has it
    nesting: Nesting
    spread: Spread
    whitening: Vector  # T, for all effects' columns in the formula's order
    columns: Vector  # (ZT)ᵀ, in the order of the paths
    clusters: Sequence[int]  # of each effect, over all sites
    rows: float  # of all sites, as degrees of freedom count them
    unit: float  # the pooled deviation of the target about its shift

    @property
    def weights(self) -> Vector:
        return self.fixed.loss.weigh(np.ones(self.fixed.design.rows))

    def root(self, own: Vector) -> Vector:
        """S, in the order of the paths."""
        return np.asarray(self.spread.root(own)[self.nesting.places][:, self.nesting.places])

    def slopes(self, own: Vector, by_entry: Vector) -> Vector:
        back = np.argsort(self.nesting.places)
        return self.spread.slopes(own, by_entry[..., back, :][..., back])


class Summary(NamedTuple):
    """Of all sites, at the optimum. Gradient and Hessian are a mean loss's, in the basis."""

    log_likelihood: float
    dispersion: float
    gradient: Vector
    hessian: Vector


class Marginal(ABC):
    """A site's part of the negative log-likelihood for a row, up to a constant.

    Its variable is that of the fixed objective, and then the `Spread`'s.
    """

    structure = Structure(is_unpenalised=True, reach=1.5)
    method: Method
    points = 1  # of a quadrature

    def __init__(self, data: Clustered) -> None:
        self.data, self.blocks, self.fixed = data, [self], data.fixed.dimension
        self.dimension = self.fixed + data.spread.size

    @property
    def operations(self) -> float:
        return 50.0 * self.points * self.data.fixed.operations

    @abstractmethod
    def moving(self) -> Vector:
        """The directions in which the solver is to move."""

    @abstractmethod
    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]: ...

    @abstractmethod
    def hessian(self, x: Vector) -> Vector:
        """Along the directions of `moving`."""

    @abstractmethod
    def parts(self, x: Vector) -> tuple[Vector, Vector, Vector]:
        """This site's part of up to three sums, a gradient and a Hessian, for `summary`."""

    @abstractmethod
    def summary(self, sums: Vector, gradient: Vector, hessian: Vector, volume: float) -> Summary:
        """`volume` is the log-determinant of the map from the basis to the table's terms."""

    async def completed(self, x: Vector) -> Vector:
        """The optimum, with all that the solver has left out."""
        return x

    def curvature(self, x: Vector, basis: Vector | None) -> Vector:
        assert basis is not None
        turn = np.linalg.lstsq(self.moving(), basis, rcond=0.0)[0]
        return np.asarray(turn.T @ self.hessian(x) @ turn)


def differences(
    gradient: Callable[[Vector], Vector], x: Vector, directions: Vector, *, central: bool
) -> Vector:
    """BᵀHB from exact gradients. Central differences keep two thirds of their digits."""
    step, here = (3e-5, None) if central else (1e-6, gradient(x))
    changes = [
        (gradient(x + move) - gradient(x - move)) / 2 if here is None else gradient(x + move) - here
        for move in step * directions.T
    ]
    found = np.array(changes) @ directions / step
    return np.asarray(found + found.T) / 2
