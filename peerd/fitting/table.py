"""A table's rows as an objective, in coordinates that all peers agree on."""

from collections.abc import Callable
from typing import Any

import numpy as np

from peerd.algorithm.run import Compute
from peerd.collectives.group import Group
from peerd.config import ProblemConfig
from peerd.data import Description, Schema, Shard, settle
from peerd.errors import InputError
from peerd.families import FAMILIES, Response
from peerd.fitting.comparison import compare_classes, compare_columns
from peerd.fitting.source import Source
from peerd.fitting.terms import Packed, Terms, pack, unpack
from peerd.fitting.usage import Usage
from peerd.model import Model
from peerd.objectives import Objective, check_dimension
from peerd.objectives.linear import Linear
from peerd.objectives.moments import Moments, column_moments
from peerd.objectives.scaling import choose_scaling, is_constant
from peerd.readers.labels import listing
from peerd.vectors import Vector


class TableSource(Source):
    def __init__(
        self, peer: int, problem: ProblemConfig, read: Callable[[], Shard], *, is_site: bool
    ) -> None:
        """A part of one file is no site, and is not compared with the other parts."""
        self._is_site = is_site
        self._reviewed: list[str] | None = None
        self._peer, self._problem, self._read = peer, problem, read
        self._family = FAMILIES[problem.model]
        self._shard: Shard | None = None
        self._arrays: tuple[Any, Any] | None = None
        self._moments: Moments | None = None
        self._objective: Objective | None = None

    def load(self) -> None:
        if self._shard is None:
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
            self._reviewed = found
        return self._reviewed

    async def agree(self, merged: Description | None, group: Group, compute: Compute) -> Terms:
        assert merged is not None
        schema = settle(merged)
        own = await compute(lambda: pack(self._measure(schema)))
        pooled = unpack(
            await group.fold(
                own,
                lambda a, b: pack(unpack(a).pooled_with(unpack(b))),
                Packed,
            )
        )
        if not (np.isfinite(pooled.scatter).all() and np.isfinite(pooled.mean).all()):
            column = [*schema.feature_names(), "the target"][
                int(np.argmin(np.isfinite(pooled.scatter)))
            ]
            raise InputError(f"the values of {column!r} are too large to square in float64")
        rows, problem = int(pooled.present[-1]), self._problem
        scaling = choose_scaling(
            self._family,
            rows,
            pooled.mean[:-1],
            pooled.scatter[:-1],
            l2=1 / rows if problem.l2 is None else problem.l2,
            standardize=problem.standardize,
            target_mean=float(pooled.mean[-1]),
        )
        return Terms.of(schema, scaling, pooled)

    def objective(self, terms: Terms | None) -> Objective:
        assert terms is not None
        if self._objective is None:
            self.review(terms)  # first, since the objective centres the rows in place
            (matrix, target), scaling = self._lay_out(terms.schema), terms.scaling()
            response = Response(target, len(terms.schema.classes or ()), scaling.baseline)
            self._objective = Linear(matrix, self._family.loss(response), scaling)
        return self._objective

    def model(self, terms: Terms | None, x: Vector) -> Model:
        assert terms is not None
        scaling, shape = terms.scaling(), self._family.shape(len(terms.schema.classes or ()))
        coef, intercept = scaling.coefficients(x, self._family)
        return Model(
            np.concatenate([coef.reshape(-1), intercept]),
            self._problem.model,
            coef.reshape(*shape, -1).copy(),
            intercept.reshape(shape),
            terms.schema,
            scaling.mean.copy(),
            self._problem,
        )

    def _lay_out(self, schema: Schema) -> tuple[Any, Any]:
        assert self._shard is not None
        classes = len(schema.classes or ())
        check_dimension((schema.width + 1) * self._family.outputs(classes))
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
