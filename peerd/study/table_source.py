"""A table's rows as an objective, and the solution as a model."""

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector, from_bytes, from_triangle
from peerd.models.coefficient_table import Curve, Statistics
from peerd.models.families import FAMILIES
from peerd.models.families.log_link import ratios
from peerd.models.fitting.agreement import agree_on_terms
from peerd.models.fitting.design import Design
from peerd.models.fitting.linear import Linear
from peerd.models.fitting.moments import Moments
from peerd.models.fitting.rows import SiteRows
from peerd.models.fitting.scaling import is_constant
from peerd.models.fitting.terms import Terms, unpack
from peerd.models.inference.collinearity import Survey
from peerd.models.inference.findings import Findings, Study
from peerd.models.model import Model
from peerd.models.prediction import Extras
from peerd.network.collectives.group import Group
from peerd.node.config import ProblemConfig
from peerd.solver.auto_method import Profile
from peerd.solver.objective import check_dimension
from peerd.solver.run import Compute, Progress
from peerd.study.guards import Guards
from peerd.study.remarks import remarks_on
from peerd.study.row_digest import content_digest
from peerd.study.row_sets import Exposure
from peerd.study.site_comparison import Comparer
from peerd.study.source import Source
from peerd.study.usage import Usage
from peerd.tables import Description, Schema, Shard, settle
from peerd.tables.declared import with_declared
from peerd.tables.gap_codes import gap_codes
from peerd.tables.notices import Notice, Remark
from peerd.tables.readers.labels import column_key, listing, quote

# Up to here, Hessians are too small for a method that sends none to mind two of them.
_ALWAYS_SURVEYED = 300
_FARTHEST_ORIGIN = 600.0  # exp overflows at 709, and rows lie on either side of their mean
_AT_THE_MEANS = (
    "a row with every column at 0 is too far from the data to measure hazards against, so "
    "predictions and the baseline hazard are relative to a row with the pooled means"
)
_UNCHECKED = (
    "there is no penalty, and a model of this size is checked for separation and collinear "
    'columns only under method = "newton" or with `standard_errors`'
)


class TableSource(Source):
    def __init__(
        self,
        peer: int,
        sites: Sequence[int],
        problem: ProblemConfig,
        read: Callable[[], Shard] | None,
        guards: Guards | None,
        *,
        is_site: bool,
    ) -> None:
        """A part of one file is no site, and is not compared with the other parts.

        Without `read`, the table has no rows.
        """
        self.problem, self._family = problem, FAMILIES[problem.model]
        self._peer, self._sites, self._read, self._is_site = peer, sites, read, is_site
        self._effects = sites if problem.site_effects else ()
        self._guards, self._counted = guards, 0
        self._shard: Shard | None = None
        self._rows: SiteRows | None = None
        self._reviewed: list[Notice] | None = None
        self._objective: Linear | None = None

    def load(self) -> None:
        if self._shard is None and self._read is not None:
            shard = self._read()
            fingerprint = shard.fingerprint()[:16]
            shard.drop_weightless()
            shard.check_target(self._family.outside)
            self._inspect(shard)
            problem, own = self.problem, shard.describe(self._peer)
            fills = problem.missing == "mean"
            self.description = with_declared(own, problem.levels, problem.classes, fills=fills)
            # Pooling can only add columns, so this much is known before any name leaves.
            widths = [len(labels.values) - 1 for labels in self.description.levels.values()]
            classes = self.description.classes
            self._check_size(
                len(own.names or ()) + sum(widths), len(classes.values) if classes else 0
            )
            self.fingerprint, self.rows, self._shard = fingerprint, shard.rows, shard
            self.usage = Usage(shard.rows, shard.rows_dropped, shard.dropped, shard.filled)
            self.notices = list(shard.notices)

    def _inspect(self, shard: Shard) -> None:
        """All that this site's rows show by themselves."""
        if self.problem.weight_kind == "frequency":
            shard.doubt_frequencies()
        for name, code in gap_codes(shard.census):
            text = (
                f"peer {self._peer}'s column {quote(name)} has the value {code:g}, far from its "
                "others. If it marks a missing value, empty those cells"
            )
            shard.notices.append(Notice(text, "gap_code", name))
        exposure = Exposure(self._peer, shard, self.problem)
        self._counted, self.adds = shard.rows, exposure.informative > 0
        if self._guards is not None and self._is_site:
            shard.notices += self._guards.check_rows(exposure)
            unlike_any = hashlib.sha256(b"site %d" % self._peer).digest()
            self.digest = content_digest(shard.batch, shard.names) or unlike_any

    def table(self, terms: Terms | None) -> "TableSource":
        return self

    def dimension(self, merged: Description | None) -> int:
        assert merged is not None
        schema = settle(merged)
        return schema.width * max(len(schema.classes or ()) - 1, 1) * self.problem.copies

    async def agree(self, merged: Description | None, group: Group, compute: Compute) -> Terms:
        assert merged is not None
        schema = settle(merged)
        own = await compute(lambda: self._lay_out(schema))
        return await agree_on_terms(self.problem, schema, self._effects, own, group)

    def review(self, terms: Terms | None) -> list[str]:
        assert terms is not None
        found = [notice.text for notice in self._notices(terms)]
        if self.problem.reference and self.problem.is_penalised:
            found.append("`reference` has no effect on a penalised fit; set l2 = 0 to use it")
        return found

    def remarks(self, terms: Terms) -> list[Remark]:
        names = [column.name for column in terms.schema.columns or ()]
        names = names or terms.schema.feature_names() * bool(self._notices(terms))
        in_use = [*names, self.problem.target or "y", *self.problem.roles.names()]
        return remarks_on(self._peer, self._notices(terms), in_use)

    def _notices(self, terms: Terms) -> list[Notice]:
        if self._reviewed is None:
            schema, own = terms.schema, self._lay_out(terms.schema)
            found = list(self._shard.notices) if self._shard else []  # laying out adds to them
            if terms.moments is not None:
                columns = np.append(np.arange(schema.width), -1)
                ours, pooled = (
                    Moments(*(m[columns] for m in side)).times(terms.observations / terms.rows)
                    for side in (own.moments.times(terms.gain), unpack(terms.moments))
                )
                found += _nearly_constant(terms, ours, pooled)
                if self._is_site and len(own.target):
                    comparer = Comparer(self._peer, schema, own, self.problem.target or "y")
                    total = None if terms.profile is None else from_bytes(terms.profile)
                    coded = {column_key(n.column or "") for n in found if n.kind == "gap_code"}
                    compared = comparer.notices(ours, pooled, total)
                    found += [n for n in compared if column_key(n.column or "") not in coded]
            self._reviewed = found
        return self._reviewed

    def objective(self, terms: Terms | None) -> Linear:
        assert terms is not None
        if self._objective is None:
            self.review(terms)  # first, since the design centres the rows in place
            own, scaling = self._lay_out(terms.schema), terms.scaling()
            response = own.response(
                scaling.baseline,
                terms.gain,
                every_class=bool(self.problem.l1),
                repeats=self.problem.weight_kind == "frequency",
                least=(self._guards and self._guards.policy.min_count) or 1,
            )
            loss = self._family.loss(response)
            share = float(own.moments.present[-1]) * terms.gain / scaling.rows
            self._objective = Linear(
                Design(own.matrix, scaling), loss, scaling, share, terms.has_rare_column()
            )
            check_dimension(self._objective.dimension * self.problem.copies)
        return self._objective

    def profile(self, terms: Terms) -> Profile:
        objective, problem = self.objective(terms), self.problem
        entries = terms.entries or terms.rows * terms.schema.width
        return Profile(
            objective.dimension,
            rows=terms.observations / len(self._sites),
            entries=entries / len(self._sites),
            outputs=objective.loss.outputs,
            is_penalised=problem.is_penalised,
            needs_hessian=problem.needs_errors,
            copies=problem.copies,
        )

    def needs_survey(self, terms: Terms, method: str) -> bool:
        is_cheap = method == "newton" or self.objective(terms).dimension <= _ALWAYS_SURVEYED
        return not self.problem.is_penalised and (is_cheap or self.problem.needs_errors)

    def study(
        self, terms: Terms, progress: Progress, survey: Survey | None, *, is_optimum: bool
    ) -> Study:
        problem, search = self.problem, progress.search
        l1, l2 = problem.penalties(terms.rows, (search and search.chosen) or 0.0)
        curve = None
        if search is not None and problem.searched is not None:
            curve = Curve(problem.searched, problem.folds, search.penalties, search.deviances)
        warnings = [] if problem.is_penalised or survey else [_UNCHECKED]
        warnings += curve.doubts() if curve else []
        warnings += [_AT_THE_MEANS] if self._origin(terms, progress.x) else []
        strata = ("site",) * (self._is_site and len(self._sites) > 1) + problem.strata
        known = Statistics(
            rows=terms.observations,
            weight_kind=problem.weight_kind,
            l1=l1,
            l2=l2,
            curve=curve,
            standard_errors=problem.errors,
            strata=strata if "strata" in self._family.takes else None,
            held=terms.held,
            warnings=warnings,
        )
        scatter = math.nan if terms.moments is None else float(unpack(terms.moments).scatter[-1])
        survey = survey if is_optimum else None
        names = self._extras(terms).feature_names(terms.schema) if survey else []
        return Study(self._family, self.objective(terms), progress.x, names, scatter, known, survey)

    def model(self, terms: Terms | None, x: Vector, findings: Findings | None) -> Model:
        assert terms is not None
        scaling, classes = terms.scaling(), len(terms.schema.classes or ())
        coef, intercept = scaling.coefficients(x, self._family, classes)
        shape, packed = self._family.shape(classes), findings.covariance if findings else None
        intercept = intercept if self._family.has_intercept else np.array([self._origin(terms, x)])
        return Model(
            np.concatenate([coef.reshape(-1), intercept]),
            self.problem.model,
            coef.reshape(*shape, -1).copy(),
            intercept.reshape(shape),
            terms.schema,
            scaling.mean.copy(),
            self.problem,
            None if packed is None else from_triangle(from_bytes(packed)),
            findings.statistics if findings else None,
            self._extras(terms),
        )

    def baseline(self, terms: Terms | None, x: Vector) -> dict[str, NDArray[Any]] | None:
        assert terms is not None
        if self._shard is None or self._family.has_intercept:
            return None
        objective = self.objective(terms)
        if (hazard := objective.loss.hazard(objective.design.scores(x))) is None:
            return None
        strata, times, logs = hazard
        at_zero = objective.scaling.coefficients(x, self._family, 0)[1] - self._origin(terms, x)
        return {
            "stratum": np.array(self._lay_out(terms.schema).stratum_names)[strata],
            "time": times,
            "cumulative_hazard": ratios(logs + at_zero),
            "survival_at_means": np.exp(-ratios(logs)),
        }

    def _origin(self, terms: Terms, x: Vector) -> float:
        """What a model with no intercept adds to its scores, so that their exponentials exist."""
        if self._family.has_intercept:
            return 0.0
        at_zero = float(terms.scaling().coefficients(x, self._family, 0)[1][0])
        return at_zero if abs(at_zero) > _FARTHEST_ORIGIN else 0.0

    def _extras(self, terms: Terms) -> Extras:
        return Extras(self.problem.roles, terms.sites)

    def _check_size(self, width: int, classes: int) -> None:
        weights = (width + max(len(self._effects), self._family.has_intercept)) * max(
            classes - 1, 1
        )
        check_dimension(max(weights, 1))
        if self._guards is not None:
            self._guards.check_weights(weights, self._counted)

    def _lay_out(self, schema: Schema) -> SiteRows:
        self._check_size(schema.width, len(schema.classes or ()))
        if self._rows is None:
            shard, roles = self._shard, self.problem.roles
            if (
                shard
                and self._guards
                and self._is_site
                and self.problem.searched
                and schema.classes
            ):
                # The agreed order of the classes may deal other folds than the site's own did.
                self._guards.check_rows(Exposure(self._peer, shard, self.problem, schema.labels()))
            names = [name for name in roles.names() if name not in roles.strata]
            self._rows = SiteRows(shard, schema, self._family, self._peer, self._effects, names)
        return self._rows


def _nearly_constant(terms: Terms, own: Moments, pooled: Moments) -> list[Notice]:
    mean, scatter = pooled.mean[:-1], pooled.scatter[:-1]
    varies = own.scatter[:-1] > 0  # the pooled scatter may be a masked sum's rounding
    if not len(at := np.flatnonzero(varies & is_constant(terms.observations, mean, scatter))):
        return []
    names = terms.schema.feature_names()
    text = (
        f"the values of {listing([names[index] for index in at])} differ only in their last "
        "digits, so they count as constant and get the coefficient 0"
    )
    return [Notice(text, "last_digits", names[at[0]])]
