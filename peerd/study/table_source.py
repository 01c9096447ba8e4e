"""A site's table: read, checked against its guards, and laid out as the peers agree."""

import copy
import hashlib
from collections.abc import Callable, Mapping, Sequence

from peerd.core.errors import PublicError
from peerd.core.vectors import Vector, from_bytes
from peerd.core.worker import Compute
from peerd.models.families import FAMILIES
from peerd.models.fitting.agreement import agree_on_terms, pool_rows
from peerd.models.fitting.rows import SiteRows
from peerd.models.fitting.terms import Terms, unpack
from peerd.models.inference.findings import Findings
from peerd.models.problem import ProblemConfig, declared_by
from peerd.models.regression import Regression
from peerd.network.collectives.group import Group
from peerd.solver.objective import check_dimension
from peerd.study.guards import Guards
from peerd.study.learning import (
    Counts,
    count_labels,
    expansion_of,
    given_knots,
    learn_knots,
    sorted_columns,
    without_absent,
)
from peerd.study.quantiles import Sorted
from peerd.study.row_digest import content_digest
from peerd.study.row_sets import RowSets
from peerd.study.site_comparison import Everyone, review
from peerd.study.source import Outputs, Source
from peerd.tables import Description, Schema, Shard, settle
from peerd.tables.description import with_declared
from peerd.tables.formulas.expansion import Expansion, most_columns
from peerd.tables.formulas.joint_cells import with_cells
from peerd.tables.gap_codes import gap_codes
from peerd.tables.gaps import Usage
from peerd.tables.notices import Notice
from peerd.tables.people import People
from peerd.tables.readers.labels import column_key, quote
from peerd.tables.recipe import PLAIN, SITE, Recipe

Knots = Mapping[int, Sequence[float]]

_GUESSES = ("gap_code", "spelling")


class TableSource(Source):
    def __init__(
        self,
        guards: Guards,
        sites: Sequence[int],
        problem: ProblemConfig,
        read: Callable[[], Shard] | None,
        *,
        is_site: bool = True,
        resumes: bool = True,
        recipe: Recipe = PLAIN,
    ) -> None:
        """A part of one file is no site, and is not compared with the other parts.

        Without `read`, the table has no rows. Only a fit that `resumes` needs to know them again.
        """
        self.guards, self.sites, self.problem, self.is_site = guards, sites, problem, is_site
        self._peer, self._read, self._family = guards.peer, read, FAMILIES[problem.model]
        self._effects, self._resumes = sites if problem.site_effects else (), resumes
        self._shard: Shard | None = None
        self.people = People(0)
        self._rows: SiteRows | None = None
        self._regression: Regression | None = None
        self.recipe, self._formula = recipe, recipe.parsed.formula
        self._declared = declared_by(problem, recipe)
        # What is taken from the rows before they change, since an epoch may begin again.
        self._counts: Counts = {}
        self._sorted: dict[int, Sorted] = {}
        self._unchecked: Shard | None = None  # until the knots are known
        self._is_reviewed = False

    def load(self) -> None:
        if self._shard is not None or self._read is None:
            return
        shard, problem = self._read(), self.problem
        fingerprint = shard.fingerprint()[:16] if self._resumes else "unread"
        shard.drop_weightless()
        shard.check_target(self._family.outside)
        self._inspect(shard)
        self.people = shard.people
        own, fills = shard.describe(self._peer), problem.missing == "mean"
        told = with_declared(own, problem.levels, problem.classes, fills=fills)
        self.description, self.lines = (
            self._declared.hidden(told),
            shard.making.lines if shard.making else (),
        )
        self._counts = count_labels(shard) if self._drops_levels else {}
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
        shard.notices = self._unexplained(shard.notices)
        sets = self._row_sets(shard, given_knots(self._formula) if self._formula else {})
        self.adds = sets.informative > 0
        if self.is_site:
            shard.notices += self.guards.check_rows(sets)
            for variable in self._formula.features if self._formula and shard.rows else ():
                if isinstance(variable.knots, int):
                    columns = len(self.recipe.parsed.work({"": variable}).inputs)
                    shard.notices += self.guards.check_knots(variable.name, columns)
                    self._unchecked = copy.copy(shard)
            unlike_any = hashlib.sha256(b"site %d" % self._peer).digest()
            self.digest = content_digest(shard.batch, shard.names) or unlike_any

    def _row_sets(
        self, shard: Shard, knots: Knots, classes: Sequence[str] | None = None
    ) -> RowSets:
        if self._formula is not None and self.is_site:
            shard = with_cells(shard, self._formula, knots)
        return RowSets(self._peer, shard, self.problem, classes)

    def _unexplained(self, notices: list[Notice]) -> list[Notice]:
        """Without the guesses about columns whose values the codebook has settled."""
        parsed = self.recipe.parsed
        known = {key for key, entry in parsed.entries.items() if entry.range or entry.levels}
        known -= set(map(column_key, parsed.derived))
        return [
            notice
            for notice in notices
            if not (notice.kind in _GUESSES and column_key(notice.column or "") in known)
            and not (
                notice.column == SITE and self._formula and notice.kind in ("constant", "spelling")
            )
        ]

    @property
    def _drops_levels(self) -> bool:
        is_listed = self.recipe.columns or self.problem.levels or self.problem.classes
        return bool(is_listed) and not self.recipe.is_plain

    def dimension(self, merged: Description | None) -> int:
        assert merged is not None
        schema = settle(self._declared.shown(merged))
        width = schema.width if self._formula is None else most_columns(self._formula, schema)
        return self._family.parameters(width, len(schema.classes or ())) * self.problem.copies

    async def agree(self, merged: Description, group: Group, compute: Compute) -> Terms:
        problem, formula, merged = self.problem, self._formula, self._declared.shown(merged)
        schema = settle(merged)
        if self._drops_levels:
            schema = await without_absent(merged, self._counts, group)
        own = await compute(lambda: self._lay_out(schema))
        pool, expansion = await pool_rows(problem, schema, own, group), None
        if formula is not None:
            knots = await learn_knots(formula, schema, self._sorted, pool.moments, group, compute)
            expansion = expansion_of(formula, schema, problem, pool.moments, knots)
            count = (
                pool.moments.present[-1] if problem.weight_kind == "frequency" else pool.profile[0]
            )
            every = Everyone(pool.moments, float(count), pool.profile)
            await compute(lambda: self._finish(schema, every, expansion))
        return await agree_on_terms(problem, schema, self._effects, own, group, pool, expansion)

    def regression(self, terms: Terms) -> Regression:
        """From here on, `notices` has all that the pooled terms show too."""
        if self._regression is None:
            packed, every = terms.unexpanded or terms.moments, None
            if packed is not None:
                profile = None if terms.profile is None else from_bytes(terms.profile)
                every = Everyone(unpack(packed).times(1 / terms.gain), terms.observations, profile)
            rows = self._finish(terms.schema, every, terms.expansion)
            least, self._sorted = self.people.rows_for(self.guards.policy.min_count or 1), {}
            self._regression = Regression(self.problem, terms, rows, least, self.recipe)
        return self._regression

    def _finish(
        self, schema: Schema, every: Everyone | None, expansion: Expansion | None
    ) -> SiteRows:
        """Compare the rows with everyone's, check what is to be built of them, and build it."""
        rows = self._lay_out(schema)
        if self._is_reviewed:
            return rows
        own = list(self._shard.notices) if self._shard else []  # laying out adds to them
        if self._unchecked is not None and expansion is not None:
            starts = [span.start for _, span in schema.spans()]
            knots = {starts.index(spline.column): spline.knots for spline in expansion.splines}
            sets = self._row_sets(self._unchecked, knots, schema.labels())
            own += [notice for notice in self.guards.check_rows(sets) if notice not in own]
        site, target = self._peer if self.is_site else None, self.problem.target or "y"
        found = review(site, target, schema, every, rows, own) if every else []
        if expansion is not None:
            self._check_size(expansion.width, len(schema.classes or ()))
            rows.expand(expansion)
        self.notices, self._is_reviewed = [*own, *self._unexplained(found)], True
        self._unchecked = None
        return rows

    @property
    def warnings(self) -> list[str]:
        is_idle = self._shard and self._regression and self.problem.reference and not self._formula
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
        check_dimension(max(count := self._family.parameters(width + intercepts, classes), 1))
        if self.problem.effects and classes > 2:
            raise PublicError(
                f"random effects are not supported with {classes} classes, only with 2"
            )
        if self.usage is not None:
            self.guards.check_weights(count, self.people)

    def _lay_out(self, schema: Schema) -> SiteRows:
        self._check_size(schema.width, len(schema.classes or ()))
        if self._rows is None:
            shard = self._shard
            if shard and self.is_site and self.problem.searched and schema.classes:
                # The agreed order of the classes may deal other folds than the site's own did.
                knots = given_knots(self._formula) if self._formula else {}
                self.guards.check_rows(self._row_sets(shard, knots, schema.labels()))
            is_empty = self.description is not None and self.description.is_empty
            rows = SiteRows(
                None if is_empty else shard, schema, self.problem, self._peer, self._effects
            )
            if self._formula is not None:
                self._sorted = sorted_columns(self._formula, schema, rows, self.problem)
            self._rows = rows
        return self._rows
