"""A peer with no data. It adds nothing to any sum, and follows the fit as the others do."""

import functools
from collections.abc import Sequence

import numpy as np

from peerd.core.vectors import Vector
from peerd.models.fitting.terms import Terms
from peerd.models.inference.findings import Findings
from peerd.models.model import Model
from peerd.network.collectives.group import Group
from peerd.node.config import ProblemConfig
from peerd.solver.objective import Objective
from peerd.solver.run import Compute
from peerd.study.source import Source
from peerd.study.table_source import TableSource
from peerd.tables import Description


class Nothing:
    """The zero function, of whatever dimension the others have."""

    dimension, operations = 0, 0.0

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        return 0.0, np.zeros(x.size)

    def hessian(self, x: Vector) -> Vector:
        return np.zeros((x.size, x.size))


class RelaySource(Source):
    """Where the sites have tables, it has one with no rows."""

    fingerprint, adds = None, False

    def __init__(self, peer: int, sites: Sequence[int], problem: ProblemConfig) -> None:
        self._kind = "quadratic" if problem.model == "quadratic" else "custom"
        self._empty = functools.cache(
            lambda: TableSource(peer, sites, problem, None, None, is_site=True)
        )

    def load(self) -> None:
        """There is nothing to read."""

    def table(self, terms: Terms | None) -> TableSource | None:
        return None if terms is None else self._empty()

    async def agree(
        self, merged: Description | None, group: Group, compute: Compute
    ) -> Terms | None:
        return None if merged is None else await self._empty().agree(merged, group, compute)

    def objective(self, terms: Terms | None) -> Objective:
        return Nothing() if terms is None else self._empty().objective(terms)

    def model(self, terms: Terms | None, x: Vector, findings: Findings | None) -> Model:
        return Model(x, self._kind) if terms is None else self._empty().model(terms, x, findings)

    def accuracy(self, terms: Terms | None, x: Vector) -> None:
        return None
