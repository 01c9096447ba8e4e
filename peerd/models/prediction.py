"""From new rows to a saved model's scores."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.models.families import Family
from peerd.tables import FileOptions, Schema, TableOptions
from peerd.tables.building import prepare_built
from peerd.tables.codebook.site_map import Rule
from peerd.tables.computing import Setting
from peerd.tables.formulas.expansion import Expansion
from peerd.tables.new_rows import Prepared, prepare, prepare_file, warn
from peerd.tables.readers.arrays import ArraySource
from peerd.tables.readers.batch import not_finite
from peerd.tables.readers.labels import column_key, listing, quote
from peerd.tables.recipe import PLAIN, SITE, Recipe
from peerd.tables.roles import NO_ROLES, Beside, Roles


class Extras(msgspec.Struct, frozen=True, omit_defaults=True):
    """What a model's scores depend on beside its columns."""

    roles: Roles = NO_ROLES
    sites: tuple[int, ...] = ()  # that have an intercept of their own
    recipe: Recipe = PLAIN
    expansion: Expansion | None = None

    @property
    def changes_scores(self) -> bool:
        return bool(self.sites or self.roles.offset or self.roles.exposure)

    def width(self, schema: Schema) -> int:
        """Of the model's columns, without the sites'."""
        return (self.expansion or schema).width

    def feature_names(self, schema: Schema, joint: str = ":") -> list[str]:
        names = schema.feature_names()
        names = names if self.expansion is None else self.expansion.names(names, joint)
        sites = (self.recipe.sites.get(site, site) for site in self.sites)
        return names + [f"{self._site_column(schema)}={site}" for site in sites]

    def terms(self, schema: Schema) -> list[tuple[str, int]]:
        """Each term that has a name, and the number of its features."""
        own = self.expansion.terms if self.expansion else schema.columns or ()
        unnamed = [("", self.width(schema))] * (schema.columns is None)
        sites = [(self._site_column(schema), len(self.sites))] * bool(self.sites)
        return [*unnamed, *((term.name, term.width) for term in own), *sites]

    def site_id(self, site: int | str | None) -> int | None:
        """Of a site that is given by its id or its name."""
        ids = {name: at for at, name in self.recipe.sites.items()}
        if isinstance(site, str) and site not in ids and not site.isdecimal():
            raise InputError(f"this model has no site {quote(site)}; it has {listing(list(ids))}")
        return int(ids.get(site, site)) if isinstance(site, str) else site

    def _site_column(self, schema: Schema) -> str:
        is_taken = any(column_key(column.name) == SITE for column in schema.columns or ())
        return f"({SITE})" if is_taken else SITE


@dataclass(frozen=True)
class Predictor:
    family: Family
    coef: Vector
    intercept: Vector
    schema: Schema
    fill: Vector | None
    table: TableOptions
    extras: Extras
    site: int | None = None  # whose rows are predicted
    rules: Mapping[str, Rule] = field(default_factory=dict)  # and its map

    def rows(
        self, X: Any, file: FileOptions, beside: Beside, *, with_target: bool = False
    ) -> Iterator[Prepared]:
        known, extras = (self.table, self.extras.roles, beside), self.extras
        is_path = isinstance(X, str | os.PathLike)
        has_recipe = extras.recipe.computes or extras.recipe.columns or self.rules
        if has_recipe and (is_path or hasattr(X, "columns")):
            setting = Setting(
                extras.recipe.parsed,
                extras.recipe.sites.get(-1 if self.site is None else self.site),
                self.rules,
            )
            return self._expanded(
                prepare_built(X, file, setting, self.schema, *known, with_target=with_target)
            )
        if extras.expansion is not None:  # an array has the formula's columns already
            source = ArraySource("the data", X, None, None, borrowed=False)
            return prepare(source, Schema(width=extras.expansion.width), *known, with_target=False)
        if is_path:
            return prepare_file(
                Path(X), self.schema, self.table, file, *known[1:], with_target=with_target
            )
        if self.schema.columns is not None and hasattr(X, "columns"):
            from peerd.tables.readers.frames import FrameSource

            return prepare(FrameSource(X), self.schema, *known, with_target=with_target)
        source = ArraySource("the data", X, None, None, borrowed=False)
        return prepare(source, self.schema, *known, with_target=with_target)

    def _expanded(self, parts: Iterator[Prepared]) -> Iterator[Prepared]:
        for rows in parts:
            expansion = self.extras.expansion
            yield replace(rows, X=expansion.apply(rows.X, self.schema.width)) if expansion else rows

    def intercept_at_site(self) -> Vector:
        sites, site, recipe = self.extras.sites, self.site, self.extras.recipe
        if not sites and (site is None or (recipe.computes and site in recipe.sites)):
            return self.intercept
        if not sites:
            raise InputError("this model has no site effects, so it takes no site")
        if site not in sites:
            raise InputError(
                f"this model has an intercept for each of the sites {', '.join(map(str, sites))}. "
                "Say which one the rows are from, with --site ID, or site=ID from Python"
            )
        place = self.extras.width(self.schema) + sites.index(site)
        return np.asarray(self.intercept + self.coef[..., place])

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
