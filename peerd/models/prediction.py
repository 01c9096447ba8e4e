"""From new rows to a saved model's scores."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.models.families import Family
from peerd.tables import FileOptions, Schema, TableOptions
from peerd.tables.new_rows import Prepared, prepare, prepare_file, warn
from peerd.tables.readers.arrays import ArraySource
from peerd.tables.readers.batch import not_finite
from peerd.tables.readers.labels import column_key
from peerd.tables.roles import NO_ROLES, Beside, Roles


class Extras(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a model's scores depend on beside its columns."""

    roles: Roles = NO_ROLES
    sites: tuple[int, ...] = ()  # that have an intercept of their own

    @property
    def changes_scores(self) -> bool:
        return bool(self.sites or self.roles.offset or self.roles.exposure)

    def feature_names(self, schema: Schema) -> list[str]:
        is_taken = any(column_key(column.name) == "site" for column in schema.columns or ())
        name = "(site)" if is_taken else "site"
        return schema.feature_names() + [f"{name}={site}" for site in self.sites]


@dataclass(frozen=True)
class Predictor:
    family: Family
    coef: Vector
    intercept: Vector
    schema: Schema
    fill: Vector | None
    table: TableOptions
    extras: Extras

    def rows(
        self, X: Any, file: FileOptions, beside: Beside, *, with_target: bool = False
    ) -> Iterator[Prepared]:
        known = self.table, self.extras.roles, beside
        if isinstance(X, str | os.PathLike):
            return prepare_file(
                Path(X), self.schema, self.table, file, *known[1:], with_target=with_target
            )
        if self.schema.columns is not None and hasattr(X, "columns"):
            from peerd.tables.readers.frames import FrameSource

            return prepare(FrameSource(X), self.schema, *known, with_target=with_target)
        source = ArraySource("the data", X, None, None, borrowed=False)
        return prepare(source, self.schema, *known, with_target=with_target)

    def intercept_at(self, site: int | None) -> Vector:
        sites = self.extras.sites
        if not sites and site is None:
            return self.intercept
        if not sites:
            raise InputError("this model has no site effects, so it takes no site")
        if site not in sites:
            raise InputError(
                f"this model has an intercept for each of the sites {', '.join(map(str, sites))}. "
                "Say which one the rows are from, with --site ID, or site=ID from Python"
            )
        return np.asarray(self.intercept + self.coef[..., self.schema.width + sites.index(site)])

    def scores(self, rows: Prepared, intercept: Vector) -> Vector:
        """With a column for each row of `coef`, if that has rows."""
        X = rows.X
        at, columns, _ = not_finite(X)
        if len(at):
            X = X.copy()
            X[at, columns] = 0.0 if self.fill is None else self.fill[columns]
        scores: Vector = X @ self.coef[..., : X.shape[1]].T + intercept
        shift = rows.roles.shift
        scores = scores if shift is None else (scores.T + shift).T
        if not self.family.classifies and self.family.ratio and (abs(scores) > 709).any():
            warn(
                "some predictions are beyond the range of float64, and cannot be told apart. If "
                "the rows are like those of the fit, fit the model again"
            )
        return scores
