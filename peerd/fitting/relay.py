"""A peer with no data. It adds nothing to any sum, and follows the fit as the others do."""

import numpy as np

from peerd.algorithm.choice import Profile
from peerd.algorithm.run import Compute
from peerd.collectives.group import Group
from peerd.config import ProblemConfig
from peerd.data import Description
from peerd.fitting.source import Source
from peerd.fitting.table import TableSource
from peerd.fitting.terms import Terms
from peerd.inference.findings import Findings
from peerd.model import Model
from peerd.objectives import Objective
from peerd.vectors import Vector


class Nothing:
    """The zero function, of whatever dimension the others have."""

    dimension, operations = 0, 0.0

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        return 0.0, np.zeros(x.size)

    def hessian(self, x: Vector) -> Vector:
        return np.zeros((x.size, x.size))


class RelaySource(Source):
    """Where the sites have tables, it has one with no rows."""

    fingerprint = None

    def __init__(self, peer: int, problem: ProblemConfig) -> None:
        self._peer, self._problem = peer, problem
        self._table: TableSource | None = None

    def load(self) -> None:
        """There is nothing to read."""

    def _empty_table(self) -> TableSource:
        self._table = self._table or TableSource(self._peer, self._problem, None, is_site=False)
        return self._table

    async def agree(
        self, merged: Description | None, group: Group, compute: Compute
    ) -> Terms | None:
        return None if merged is None else await self._empty_table().agree(merged, group, compute)

    def objective(self, terms: Terms | None) -> Objective:
        return Nothing() if terms is None else self._empty_table().objective(terms)

    def profile(self, terms: Terms | None, sites: int) -> Profile | None:
        return None if terms is None else self._empty_table().profile(terms, sites)

    async def survey(
        self, terms: Terms | None, group: Group, compute: Compute, *, is_cheap: bool
    ) -> Vector | None:
        if terms is None:
            return None
        return await self._empty_table().survey(terms, group, compute, is_cheap=is_cheap)

    async def conclude(
        self, terms: Terms | None, x: Vector, group: Group, compute: Compute, *, is_optimum: bool
    ) -> Findings | None:
        if terms is None:
            return None
        return await self._empty_table().conclude(terms, x, group, compute, is_optimum=is_optimum)

    def model(self, terms: Terms | None, x: Vector, findings: Findings | None) -> Model:
        if terms is not None:
            return self._empty_table().model(terms, x, findings)
        return Model(x, "quadratic" if self._problem.model == "quadratic" else "custom")

    def accuracy(self, terms: Terms | None, x: Vector) -> None:
        return None
