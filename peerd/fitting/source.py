"""From a peer's data to its objective, and from the solution to a model.

The plain methods block, and run on the compute thread. An epoch may be abandoned at any moment,
so each of them can be called again.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Literal

from peerd.algorithm.run import Compute
from peerd.collectives.group import Group
from peerd.data import Description
from peerd.fitting.terms import Terms
from peerd.model import Model
from peerd.objectives import Objective
from peerd.objectives.linear import Linear
from peerd.vectors import Vector


class Source(ABC):
    fingerprint: str
    description: Description | None = None
    rows: int | None = None

    @abstractmethod
    def load(self) -> None:
        """Set the attributes above."""

    async def agree(
        self, merged: Description | None, group: Group, compute: Compute
    ) -> Terms | None:
        return None

    @abstractmethod
    def objective(self, terms: Terms | None) -> Objective: ...

    @abstractmethod
    def model(self, terms: Terms | None, x: Vector) -> Model: ...

    def accuracy(self, terms: Terms | None, x: Vector) -> float | None:
        objective = self.objective(terms)
        return objective.accuracy(x) if isinstance(objective, Linear) else None


class ObjectiveSource(Source):
    """An objective that needs no agreement. `make` returns it and its fingerprint."""

    def __init__(
        self, kind: Literal["quadratic", "custom"], make: Callable[[], tuple[Objective, str]]
    ) -> None:
        self._kind, self._make = kind, functools.cache(make)

    def load(self) -> None:
        self.fingerprint = self._make()[1]

    def objective(self, terms: Terms | None) -> Objective:
        return self._make()[0]

    def model(self, terms: Terms | None, x: Vector) -> Model:
        return Model(x, self._kind)
