"""What every peer is told of the sites' data: pooled counts, and warnings with no value in them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import msgspec

from peerd.models.fit_statistics import Statistics
from peerd.network.collectives.equality import Comparison
from peerd.network.collectives.group import Group
from peerd.network.collectives.notes import Notes
from peerd.study.table_source import TableSource
from peerd.tables import Schema
from peerd.tables.gaps import Usage
from peerd.tables.notices import Pooled, Remark
from peerd.tables.readers.labels import column_key

_MOST_A_SITE, _MOST_IN_ALL, _LONGEST_NAME = 30, 300, 100
_FEWEST_FOR_MASKS = 3


def remarks_on(table: TableSource, schema: Schema) -> list[Remark]:
    """A column is named only if the others know its name anyway."""
    if not table.notices:
        return []
    names = [column.name for column in schema.columns or ()] or schema.feature_names()
    names += [table.problem.target or "y", *table.problem.roles.names(), *table.recipe.derive]
    known, site = {column_key(name): name[:_LONGEST_NAME] for name in names}, table.guards.peer
    name = None if (called := table.recipe.sites.get(site)) == str(site) else called
    found = (
        Remark(site, known.get(column_key(n.column or "")), n.kind, name) for n in table.notices
    )
    return list(dict.fromkeys(found))[:_MOST_A_SITE]


@dataclass(frozen=True)
class Remarks:
    """Its `notes` ride with the last sum of a fit, so a study with no warning waits no longer."""

    own: Sequence[Remark]
    usage: Usage | None
    adds: bool
    comparison: Comparison
    tokens: Mapping[int, bytes]

    def notes(self) -> Notes:
        usage = self.usage or Usage(0, 0, {}, {})
        counts = usage.rows_dropped, sum(usage.filled.values()), len(self.own), self.adds
        return Notes(list(map(float, counts)), vectors=[self.comparison.shares(self.tokens)])

    async def added_to(self, statistics: Statistics, totals: Notes, group: Group) -> Statistics:
        dropped, filled, count, adding = map(round, totals.sums)
        remarks: list[Remark] = []
        if count:
            remarks = await group.fold(list(self.own), _joined, list[Remark])
        warnings = [str(remark) for remark in remarks]
        for first, second in self.comparison.equal(self.tokens, totals.vectors[0])[:_MOST_A_SITE]:
            warnings.append(
                f"peers {first} and {second} hold the same rows, which count twice, so the "
                "standard errors are too small. Check that each site has its own file"
            )
        if group.masks is not None and adding < _FEWEST_FOR_MASKS:
            warnings.append(
                f"the masks hide little, since only {adding} of the sites add to the fit's sums: "
                "the totals give their own away. Set min_sites = 3 to refuse such a run"
            )
        return msgspec.structs.replace(
            statistics,
            warnings=[*statistics.warnings, *warnings],
            pooled=Pooled(dropped, filled, tuple(remarks)),
        )


def _joined(ours: list[Remark], theirs: list[Remark]) -> list[Remark]:
    return sorted([*ours, *theirs], key=lambda remark: remark.site)[:_MOST_IN_ALL]
