"""From a peer's data to its objective, and from the solution to a model.

The plain methods block, and run on the compute thread. An epoch may be abandoned at any moment,
so each of them can be called again.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.models.fitting.linear import Linear
from peerd.models.fitting.terms import Terms
from peerd.models.inference.findings import Findings
from peerd.models.model import Model
from peerd.network.collectives.group import Group
from peerd.solver.objective import Objective
from peerd.solver.run import Compute
from peerd.study.usage import Usage
from peerd.tables import Description
from peerd.tables.notices import Notice
from peerd.tables.readers.labels import listing

if TYPE_CHECKING:
    from peerd.study.table_source import TableSource


class Source(ABC):
    fingerprint: str | None  # None for a relay
    description: Description | None = None
    rows: int | None = None
    usage: Usage | None = None
    notices: Sequence[Notice] = ()  # from reading
    digest: bytes | None = None  # of a table's rows, to find a site that has the same
    adds = True  # whether the fit's sums have anything from here

    @property
    def warnings(self) -> list[str]:
        return [notice.text for notice in self.notices]

    @abstractmethod
    def load(self) -> None:
        """Set the attributes above."""

    def report_lines(self) -> list[str]:
        """What was loaded, for the site's own eyes."""
        lines = [] if self.usage is None else [f"rows: {self.usage}"]
        if self.description is not None and self.description.classes is not None:
            lines.append(f"classes here: {listing(self.description.classes.values)}")
        return lines + [f"warning: {warning}" for warning in self.warnings]

    def review(self, terms: Terms | None) -> list[str]:
        """Warnings about this site's data, beside what the peers agreed on."""
        return []

    def dimension(self, merged: Description | None) -> int:
        """About how many weights there will be, or 0 if this peer cannot tell."""
        return 0

    async def agree(
        self, merged: Description | None, group: Group, compute: Compute
    ) -> Terms | None:
        return None

    @abstractmethod
    def objective(self, terms: Terms | None) -> Objective: ...

    def table(self, terms: Terms | None) -> "TableSource | None":
        return None

    def baseline(self, terms: Terms | None, x: Vector) -> dict[str, NDArray[Any]] | None:
        """The columns of this site's baseline hazard, if the model has one."""
        return None

    @abstractmethod
    def model(self, terms: Terms | None, x: Vector, findings: Findings | None) -> Model: ...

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
        objective, self.fingerprint = self._make()
        self._dimension = objective.dimension

    def dimension(self, merged: Description | None) -> int:
        return self._dimension

    def objective(self, terms: Terms | None) -> Objective:
        return self._make()[0]

    def model(self, terms: Terms | None, x: Vector, findings: Findings | None) -> Model:
        return Model(x, self._kind)
