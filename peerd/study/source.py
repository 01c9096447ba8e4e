"""What a peer brings to an analysis: a table, an objective, or as a relay nothing.

The methods block, and run on the compute thread. An epoch may be abandoned at any moment, so each
of them can be called again.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.models.fitting.terms import Terms
from peerd.models.inference.findings import Findings
from peerd.models.model import Model
from peerd.solver.objective import Nothing, Objective
from peerd.study.guards import Guards
from peerd.tables import Description
from peerd.tables.gaps import Usage
from peerd.tables.notices import Notice

Outputs = tuple[Model, dict[str, NDArray[Any]] | None]  # and this site's baseline hazard


class Source:
    guards: Guards
    fingerprint: str | None = None  # which a relay lacks
    description: Description | None = None
    usage: Usage | None = None
    notices: Sequence[Notice] = ()
    lines: Sequence[str] = ()  # on each column's values, for the site's own eyes
    digest: bytes | None = None  # of a table's rows, to find a site that has the same
    adds = False  # whether the fit's sums have anything from here

    @property
    def warnings(self) -> list[str]:
        return [notice.text for notice in self.notices]

    def load(self) -> None:
        """Set the attributes above."""

    def dimension(self, merged: Description | None) -> int:
        """About how many coefficients there will be, or 0 if this peer cannot tell."""
        return 0

    def beside(self, *, tables: bool) -> "Source":
        """What this peer works with, once it is known whether the sites have tables."""
        return self

    def outputs(self, terms: Terms | None, x: Vector, findings: Findings | None) -> Outputs:
        raise NotImplementedError

    def accuracy(self, terms: Terms | None, x: Vector) -> float | None:
        return None


class ObjectiveSource(Source):
    """An objective that needs no agreement. `make` returns it and its fingerprint."""

    def __init__(
        self, guards: Guards, kind: str, make: Callable[[], tuple[Objective, str]]
    ) -> None:
        self.guards, self._kind, self._make = guards, kind, functools.cache(make)
        self.objective: Objective = Nothing()

    def load(self) -> None:
        (self.objective, self.fingerprint), self.adds = self._make(), True

    def dimension(self, merged: Description | None) -> int:
        return self.objective.dimension

    def outputs(self, terms: Terms | None, x: Vector, findings: Findings | None) -> Outputs:
        return Model(x, self._kind), None


class RelaySource(ObjectiveSource):
    """It adds nothing to any sum, and follows the fit as the others do, with a table of no rows."""

    def __init__(self, kind: str, table: Callable[[], Source], guards: Guards) -> None:
        self.guards, self._kind, self._table = guards, kind, functools.cache(table)
        self.objective = Nothing()

    def load(self) -> None:
        """There is nothing to read."""

    def beside(self, *, tables: bool) -> Source:
        return self._table() if tables else self
