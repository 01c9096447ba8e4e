"""A site's table: read, checked against its guards, and laid out as the peers agree."""

import hashlib
from collections.abc import Callable, Sequence

from peerd.core.vectors import Vector
from peerd.core.worker import Compute
from peerd.models.families import FAMILIES
from peerd.models.fitting.agreement import agree_on_terms
from peerd.models.fitting.rows import SiteRows
from peerd.models.fitting.terms import Terms
from peerd.models.inference.findings import Findings
from peerd.models.problem import ProblemConfig
from peerd.models.regression import Regression
from peerd.network.collectives.group import Group
from peerd.solver.objective import check_dimension
from peerd.study.guards import Guards
from peerd.study.row_digest import content_digest
from peerd.study.row_sets import RowSets
from peerd.study.site_comparison import review
from peerd.study.source import Outputs, Source
from peerd.tables import Description, Schema, Shard, settle
from peerd.tables.description import with_declared
from peerd.tables.gap_codes import gap_codes
from peerd.tables.gaps import Usage
from peerd.tables.notices import Notice
from peerd.tables.readers.labels import quote


class TableSource(Source):
    def __init__(
        self,
        guards: Guards,
        sites: Sequence[int],
        problem: ProblemConfig,
        read: Callable[[], Shard] | None,
        *,
        is_site: bool = True,
    ) -> None:
        """A part of one file is no site, and is not compared with the other parts.

        Without `read`, the table has no rows.
        """
        self.guards, self.sites, self.problem, self.is_site = guards, sites, problem, is_site
        self._peer, self._read, self._family = guards.peer, read, FAMILIES[problem.model]
        self._effects = sites if problem.site_effects else ()
        self._shard: Shard | None = None
        self._rows: SiteRows | None = None
        self._regression: Regression | None = None

    def load(self) -> None:
        if self._shard is not None or self._read is None:
            return
        shard, problem = self._read(), self.problem
        fingerprint = shard.fingerprint()[:16]
        shard.drop_weightless()
        shard.check_target(self._family.outside)
        self._inspect(shard)
        own, fills = shard.describe(self._peer), problem.missing == "mean"
        self.description = told = with_declared(own, problem.levels, problem.classes, fills=fills)
        self.usage = Usage(shard.rows, shard.rows_dropped, shard.dropped, shard.filled)
        # Pooling can only add columns, so this much is known before any name leaves.
        width = len(own.names or ()) + sum(len(x.values) - 1 for x in told.levels.values())
        self._check_size(width, len(told.classes.values) if told.classes else 0)
        self.fingerprint, self.notices, self._shard = fingerprint, list(shard.notices), shard

    def _inspect(self, shard: Shard) -> None:
        """All that this site's rows show by themselves."""
        if self.problem.weight_kind == "frequency":
            shard.doubt_frequencies()
        for name, code in gap_codes(shard.small_cells):
            text = (
                f"peer {self._peer}'s column {quote(name)} has the value {code:g}, far from its "
                "others. If it marks a missing value, empty those cells"
            )
            shard.notices.append(Notice(text, "gap_code", name))
        sets = RowSets(self._peer, shard, self.problem)
        self.adds = sets.informative > 0
        if self.is_site:
            shard.notices += self.guards.check_rows(sets)
            unlike_any = hashlib.sha256(b"site %d" % self._peer).digest()
            self.digest = content_digest(shard.batch, shard.names) or unlike_any

    def dimension(self, merged: Description | None) -> int:
        assert merged is not None
        schema = settle(merged)
        return schema.width * max(len(schema.classes or ()) - 1, 1) * self.problem.copies

    async def agree(self, merged: Description, group: Group, compute: Compute) -> Terms:
        schema = settle(merged)
        own = await compute(lambda: self._lay_out(schema))
        return await agree_on_terms(self.problem, schema, self._effects, own, group)

    def regression(self, terms: Terms) -> Regression:
        """From here on, `notices` has all that the pooled terms show too."""
        if self._regression is None:
            rows = self._lay_out(terms.schema)
            own = self._shard.notices if self._shard else []  # laying out adds to them
            target = self.problem.target or "y"
            self.notices = [
                *own,
                *review(self._peer if self.is_site else None, target, terms, rows, own),
            ]
            self._regression = Regression(
                self.problem, terms, rows, self.guards.policy.min_count or 1
            )
        return self._regression

    @property
    def warnings(self) -> list[str]:
        is_idle = self._shard and self._regression and self.problem.reference
        idle = "`reference` has no effect on a penalised fit; set l2 = 0 to use it"
        return super().warnings + [idle] * bool(is_idle and self.problem.is_penalised)

    def outputs(self, terms: Terms | None, x: Vector, findings: Findings | None) -> Outputs:
        assert terms is not None
        own = self.regression(terms)
        return own.model(x, findings), own.baseline(x) if self._shard else None

    def accuracy(self, terms: Terms | None, x: Vector) -> float | None:
        assert terms is not None
        return self.regression(terms).objective.accuracy(x)

    def _check_size(self, width: int, classes: int) -> None:
        intercepts = max(len(self._effects), self._family.has_intercept)
        check_dimension(max(count := (width + intercepts) * max(classes - 1, 1), 1))
        if self.usage is not None:
            self.guards.check_weights(count, self.usage.rows_used)

    def _lay_out(self, schema: Schema) -> SiteRows:
        self._check_size(schema.width, len(schema.classes or ()))
        if self._rows is None:
            shard = self._shard
            if shard and self.is_site and self.problem.searched and schema.classes:
                # The agreed order of the classes may deal other folds than the site's own did.
                self.guards.check_rows(RowSets(self._peer, shard, self.problem, schema.labels()))
            self._rows = SiteRows(shard, schema, self.problem, self._peer, self._effects)
        return self._rows
