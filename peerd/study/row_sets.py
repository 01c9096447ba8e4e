"""The sets of a site's rows whose sums can be had apart: all, those at risk, and each fold."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from peerd.core.vectors import Vector
from peerd.models.families import FAMILIES
from peerd.models.fitting.folds import held_out
from peerd.models.fitting.rows import response_of
from peerd.models.problem import ProblemConfig
from peerd.study.leverage import OwnDesign
from peerd.study.policy import NEAR_ONE
from peerd.tables import Shard
from peerd.tables.gaps import Names
from peerd.tables.readers.batch import Batch, Coded
from peerd.tables.readers.labels import listing, positions, quote, sort_labels
from peerd.tables.small_cells import Finding, Numbers, SmallCells

# The leverage takes rows · columns² products. A mere warning gets a fraction of a second.
_MOST_COLUMNS, _FREE_COLUMNS, _FREE_PRODUCTS = 5000, 300, 5e9


class _Part(NamedTuple):
    where: str  # for a message
    weights: Vector  # 0 for the rows outside it
    ignored: Sequence[str] = ()  # roles by which its sums are not divided


class RowSets:
    """People are counted whatever their weights, since any column may be the weight."""

    def __init__(
        self, peer: int, shard: Shard, problem: ProblemConfig, classes: Sequence[str] | None = None
    ) -> None:
        """The order of the `classes` decides the folds. Until it is agreed, it is the site's."""
        self._peer, self._shard, self._problem = peer, shard, problem
        self._family, roles, target = (
            FAMILIES[problem.model],
            shard.role_values(),
            shard.batch.target,
        )
        if isinstance(target, Coded):
            classes = classes or sort_labels(target.levels)
            values, count = target.recode(positions(target.levels, classes)), len(classes)
        else:
            values, count = np.asarray(target), 0
        self._stratum_names = roles.stratum_names
        self._strata = np.zeros(shard.rows, np.intp) if roles.strata is None else roles.strata
        self._weights = np.ones(shard.rows) if roles.weights is None else roles.weights
        repeats = problem.weight_kind == "frequency"
        self._response = response_of(values, count, roles, strata=self._strata, repeats=repeats)
        self._at_risk = self._family.at_risk(self._response)
        self._people, self._noun = shard.people, shard.people.noun
        self.informative = self._people.count(self._at_risk)  # whom the coefficients rest on

    def too_few_rows(self, least: int) -> Iterator[Finding]:
        # A site that has none of the columns' values tells of nobody. One whose rows a filter
        # leaves out does: that none is as the filter says.
        making = self._shard.making
        is_bystander = making and not (
            self._shard.rows or self._shard.weightless or making.excluded
        )
        if (count := self._people.count()) < least and not is_bystander:
            yield Finding(None, f"it has {count} {self._noun}")
        elif 0 < self.informative < least:
            yield Finding(None, f"only {self.informative} of its {self._noun} are ever at risk")

    def too_few(self, least: int) -> Iterator[Finding]:
        shard, problem, people, noun = self._shard, self._problem, self._people, self._noun
        yield from shard.small_cells.too_few(least)
        if 0 < shard.weightless < least and problem.weights:
            cause = f"{quote(problem.weights)} is 0 in only {shard.weightless} of its {noun}"
            yield Finding(problem.weights, cause)
        if (making := shard.making) is not None:
            if 0 < making.excluded < least:
                cause = f"filters and expressions leave out only {making.excluded} of its {noun}"
                yield Finding(None, cause)
            fitted = np.isin(making.derived.row_numbers, shard.batch.row_numbers)
            yield from SmallCells(making.derived[fitted], Names(), people).too_few(least)
        if problem.offset and self._family.multiplies_rows and shard.rows:
            offsets = shard.batch.roles[problem.offset][:, None]
            sizes = Numbers(np.exp(offsets - offsets.max()), [f"exp({problem.offset})"], people)
            yield from (Finding(problem.offset, cause) for _, cause in sizes.too_few(least))
        for rows, what in ((None, noun), (self._at_risk, f"{noun} that are ever at risk")):
            strata = self._strata if rows is None else np.where(rows, self._strata, -1)
            sizes_of = people.counts(strata)
            for at in np.flatnonzero((sizes_of > 0) & (sizes_of < least))[:1]:
                where = f"the stratum {quote(self._stratum_names[at])}" if problem.strata else "it"
                yield Finding(None, f"{where} has only {sizes_of[at]:g} {what}")
        for where, weights, ignored in self._parts():
            if (count := people.count(weights)) < least:
                yield Finding(None, f"{where}, it has only {count} {noun}")
                continue
            roles = {name: v for name, v in shard.batch.roles.items() if name not in ignored}
            batch = replace(shard.batch, roles=roles)[weights > 0]
            for column, cause in SmallCells(batch, shard.names, people[weights > 0]).too_few(least):
                yield Finding(column, f"{where}, {cause}")

    def too_much_leverage(self, most: float, *, at_any_cost: bool) -> Iterator[Finding]:
        for where, weights, _ in (_Part("", self._weights), *self._parts()):
            if cause := self._leverage(weights, most, at_any_cost):
                yield Finding(None, f"{where}, {cause}" if where else cause)

    def _parts(self) -> Iterator[_Part]:
        if self._at_risk is not None and self._at_risk.any():
            weights, ignored = self._weights * self._at_risk, self._problem.roles.labelled()
            yield _Part("among the rows that are ever at risk", weights, list(ignored))
        if self._problem.searched:
            # A fold's sums are those of all rows less those of its training rows.
            folds = self._problem.folds
            for fold, weights in enumerate(held_out(self._peer, self._response, folds), 1):
                if weights.any():
                    ignored = self._problem.roles.grouping()
                    yield _Part(f"in fold {fold} of the {folds} `folds`", weights, list(ignored))

    def _leverage(self, weights: Vector, most: float, at_any_cost: bool) -> str | None:
        rows, batch = weights > 0, self._shard.batch
        is_risk_set = self._at_risk is not None and np.array_equal(rows, self._at_risk)
        groups = self._strata[rows] * is_risk_set
        batch, weights = (batch, weights) if rows.all() else (batch[rows], weights[rows])
        beside, people = self._summed_beside(batch), self._people[rows]
        whole = OwnDesign(batch.numbers, [*batch.categories, *beside.values()], weights, groups)
        is_free = whole.width <= _FREE_COLUMNS and whole.rows * whole.width**2 <= _FREE_PRODUCTS
        if not (is_free or at_any_cost):
            return None
        if whole.width > _MOST_COLUMNS:
            return f"the leverage cannot be checked with over {_MOST_COLUMNS:,} columns"
        if (largest := whole.largest_leverage(people, most)) <= most:  # fewer columns give less
            return None
        own = OwnDesign(batch.numbers, batch.categories, weights, groups).largest_leverage(
            people, most
        )
        one = "a row" if people.codes is None else "a person"
        if own > most + 1e-9:
            return f"the columns single out {one}, whose leverage is {own:.3g}"
        if largest > max(most, NEAR_ONE):
            return f"the columns and {listing(list(beside))} give {one} the leverage {largest:.3g}"
        return None

    def _summed_beside(self, batch: Batch) -> dict[str, Coded | Vector]:
        """Each column is summed against these too, unless the loss reads only their order."""
        if self._at_risk is not None or batch.target is None:
            return {}
        offset = self._problem.offset
        return {self._shard.names.target: batch.target} | (
            {offset: batch.roles[offset]} if offset else {}
        )
