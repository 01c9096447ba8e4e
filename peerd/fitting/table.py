"""A table's rows as an objective, in coordinates that all peers agree on."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from peerd.algorithm.choice import Profile
from peerd.algorithm.run import Compute
from peerd.collectives.group import Group
from peerd.config import ProblemConfig
from peerd.data import Description, Schema, Shard, settle
from peerd.errors import InputError
from peerd.families import FAMILIES, Response
from peerd.fitting.comparison import compare_classes, compare_columns
from peerd.fitting.reference import reference_columns
from peerd.fitting.source import Source
from peerd.fitting.terms import Packed, Terms, pack, unpack
from peerd.fitting.usage import Usage
from peerd.inference.findings import Findings, Study
from peerd.inference.survey import Survey, take_survey
from peerd.model import Model
from peerd.objectives import check_dimension
from peerd.objectives.linear import Linear
from peerd.objectives.moments import Moments, column_moments
from peerd.objectives.scaling import choose_scaling, is_constant
from peerd.readers.labels import listing
from peerd.summary import Statistics
from peerd.vectors import Vector, from_bytes, from_triangle

# Up to here, Hessians are too small for a method that sends none to mind two of them.
_ALWAYS_SURVEYED = 300
_UNCHECKED = (
    "there is no penalty, and a model of this size is checked for separation and collinear "
    'columns only under method = "newton" or with `standard_errors`'
)


class TableSource(Source):
    def __init__(
        self, peer: int, problem: ProblemConfig, read: Callable[[], Shard] | None, *, is_site: bool
    ) -> None:
        """A part of one file is no site, and is not compared with the other parts.

        Without `read`, the table has no rows.
        """
        self._is_site = is_site
        self._reviewed: list[str] | None = None
        self._peer, self._problem, self._read = peer, problem, read
        self._family = FAMILIES[problem.model]
        self._shard: Shard | None = None
        self._arrays: tuple[Any, Any] | None = None
        self._moments: Moments | None = None
        self._objective: Linear | None = None
        self._survey: Survey | None = None

    def load(self) -> None:
        if self._shard is None and self._read is not None:
            shard = self._read()
            self.fingerprint, self.rows = shard.fingerprint()[:16], shard.rows
            self.description, self._shard = shard.describe(self._peer), shard
            self.usage = Usage(shard.rows, shard.rows_dropped, shard.dropped, shard.filled)
            self.warnings = shard.warnings

    def review(self, terms: Terms | None) -> list[str]:
        assert terms is not None
        if self._reviewed is None:
            schema, own = terms.schema, self._measure(terms.schema)
            (matrix, target), found = self._lay_out(schema), []
            if self._is_site and self._family.classifies:
                found += compare_classes(self._peer, schema, target)
            if terms.moments is not None:
                pooled = unpack(terms.moments)
                found += _nearly_constant(terms, pooled)
                if self._is_site:
                    values = None if self._family.classifies else target
                    found += compare_columns(self._peer, schema, matrix, values, own, pooled)
            if self._problem.reference and self._problem.is_penalised:
                found.append("`reference` has no effect on a penalised fit; set l2 = 0 to use it")
            self._reviewed = found
        return self._reviewed

    async def agree(self, merged: Description | None, group: Group, compute: Compute) -> Terms:
        assert merged is not None
        schema = settle(merged)
        held = reference_columns(schema, self._problem.reference)
        own = await compute(lambda: pack(self._measure(schema)))
        packed, entries = await group.fold(
            (own, float(self._lay_out(schema)[0].size)),
            lambda a, b: (pack(unpack(a[0]).pooled_with(unpack(b[0]))), a[1] + b[1]),
            tuple[Packed, float],
        )
        pooled = unpack(packed)
        if not (np.isfinite(pooled.scatter).all() and np.isfinite(pooled.mean).all()):
            column = [*schema.feature_names(), "the target"][
                int(np.argmin(np.isfinite(pooled.scatter)))
            ]
            raise InputError(f"the values of {column!r} are too large to square in float64")
        rows, problem = int(pooled.present[-1]), self._problem
        held = [] if problem.is_penalised else held
        scaling = choose_scaling(
            self._family,
            rows,
            pooled.mean[:-1],
            pooled.scatter[:-1],
            l2=problem.penalty(rows),
            held=held,
            standardize=problem.standardize,
            target_mean=float(pooled.mean[-1]),
        )
        return Terms.of(schema, scaling, pooled, held, entries)

    def objective(self, terms: Terms | None) -> Linear:
        assert terms is not None
        if self._objective is None:
            self.review(terms)  # first, since the objective centres the rows in place
            (matrix, target), scaling = self._lay_out(terms.schema), terms.scaling()
            response = Response(target, len(terms.schema.classes or ()), scaling.baseline)
            self._objective = Linear(matrix, self._family.loss(response), scaling)
        return self._objective

    def profile(self, terms: Terms | None, sites: int) -> Profile:
        assert terms is not None
        objective, problem = self.objective(terms), self._problem
        entries = terms.entries or terms.rows * terms.schema.width
        return Profile(
            objective.dimension,
            rows=terms.rows / sites,
            entries=entries / sites,
            outputs=objective.loss.outputs,
            is_penalised=problem.is_penalised,
            needs_hessian=problem.standard_errors is not None,
        )

    async def survey(
        self, terms: Terms | None, group: Group, compute: Compute, *, is_cheap: bool
    ) -> Vector | None:
        objective, problem = self.objective(terms), self._problem
        is_wanted = is_cheap or problem.standard_errors or objective.dimension <= _ALWAYS_SURVEYED
        self._survey = None
        if problem.is_penalised or not is_wanted:
            return None
        self._survey = await take_survey(objective, group, compute)
        return self._survey.for_outputs(objective.loss.outputs)

    async def conclude(
        self, terms: Terms | None, x: Vector, group: Group, compute: Compute, *, is_optimum: bool
    ) -> Findings:
        assert terms is not None
        problem, objective = self._problem, self.objective(terms)
        known = Statistics(
            rows=terms.rows,
            l2=problem.penalty(terms.rows),
            standard_errors=problem.standard_errors or "classical",
            held=terms.held,
            warnings=[] if problem.is_penalised or self._survey else [_UNCHECKED],
        )
        scatter = math.nan if terms.moments is None else float(unpack(terms.moments).scatter[-1])
        survey, names = self._survey if is_optimum else None, terms.schema.feature_names
        study = Study(self._family, objective, x, names() if survey else (), scatter, known, survey)
        return await study.conclude(group, compute)

    def model(self, terms: Terms | None, x: Vector, findings: Findings | None) -> Model:
        assert terms is not None
        scaling, shape = terms.scaling(), self._family.shape(len(terms.schema.classes or ()))
        coef, intercept = scaling.coefficients(x, self._family)
        packed = findings.covariance if findings else None
        return Model(
            np.concatenate([coef.reshape(-1), intercept]),
            self._problem.model,
            coef.reshape(*shape, -1).copy(),
            intercept.reshape(shape),
            terms.schema,
            scaling.mean.copy(),
            self._problem,
            None if packed is None else from_triangle(from_bytes(packed)),
            findings.statistics if findings else None,
        )

    def _lay_out(self, schema: Schema) -> tuple[Any, Any]:
        classes = len(schema.classes or ())
        check_dimension((schema.width + 1) * self._family.outputs(classes))
        if self._shard is None:
            return np.empty((0, schema.width)), np.empty(0, np.intp if classes else np.float64)
        self._arrays = self._arrays or self._shard.matrix(schema)
        return self._arrays

    def _measure(self, schema: Schema) -> Moments:
        """The columns' moments and, last, the target's; a classifier's stay at home."""
        if self._moments is None:
            matrix, target = self._lay_out(schema)
            target = np.zeros(len(target)) if self._family.classifies else target
            with np.errstate(all="ignore"):
                both = zip(column_moments(matrix), column_moments(target[:, None]), strict=True)
            self._moments = Moments(*(np.concatenate(pair) for pair in both))
        return self._moments


def _nearly_constant(terms: Terms, pooled: Moments) -> list[str]:
    mean, scatter = pooled.mean[:-1], pooled.scatter[:-1]
    if not len(at := np.flatnonzero((scatter > 0) & is_constant(terms.rows, mean, scatter))):
        return []
    names = terms.schema.feature_names()
    return [
        f"the values of {listing([names[index] for index in at])} differ only in their last "
        "digits, so they count as constant and get the coefficient 0"
    ]
