"""New rows, prepared as the training rows were, a batch at a time."""

import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec
import numpy as np
from numpy.typing import NDArray

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.tables.columns import Columns, usable_rows
from peerd.tables.gaps import is_missing, lacks_target
from peerd.tables.pooled_labels import doubts
from peerd.tables.readers.arrays import ArraySource, load_arrays
from peerd.tables.readers.batch import Batch, Coded, Matrix, Selection, Source
from peerd.tables.readers.formats import open_source
from peerd.tables.readers.labels import listing, twins
from peerd.tables.readers.libsvm import LibsvmSource
from peerd.tables.readers.options import FileOptions, TableOptions
from peerd.tables.roles import NO_ROLES, Beside, Roles, RoleValues, role_values, with_roles
from peerd.tables.schema import Column, Schema, align_indices, lay_out, level_indices

# Bounds what one-hot columns and probabilities can grow to.
_MAX_ROWS = 4096


@dataclass(frozen=True)
class Prepared:
    X: Matrix  # NaN where a number is missing
    row_numbers: NDArray[np.int64]
    usable: NDArray[np.bool_]  # False for the rows that missing = "drop" leaves out
    labelled: NDArray[np.bool_]
    y: Vector | NDArray[np.int32] | None  # class indices are −1 for a class that is new
    roles: RoleValues


def prepare_file(
    path: Path,
    schema: Schema,
    table: TableOptions,
    file: FileOptions,
    roles: Roles = NO_ROLES,
    beside: Beside | None = None,
    *,
    with_target: bool,
) -> Iterator[Prepared]:
    expected = [column.name for column in schema.columns or ()]
    source = open_source(path, file, [*expected, table.target or "x0"])
    if isinstance(source, ArraySource):
        beside = {**load_arrays(path, roles.names()), **(beside or {})}
    return prepare(source, schema, table, roles, beside or {}, with_target=with_target)


def prepare(
    source: Source,
    schema: Schema,
    table: TableOptions,
    roles: Roles,
    beside: Beside,
    *,
    with_target: bool,
) -> Iterator[Prepared]:
    """The source's rows. What is doubtful about them is told as a Python warning, at the end."""
    classify, revision = schema.classes is not None, schema.revision
    earlier = revision < 2
    if isinstance(source, LibsvmSource) and source.stated_base is None:
        base = 1 if schema.index_base is None else schema.index_base
        source.assume_base(base)
        if earlier and source.comment_base not in (None, base):
            source.warn(
                f"{source.name} says that its indices start at {source.comment_base}. The model is "
                f"from an earlier peerd, which read its files from {base} whatever they said. If "
                f"it was fitted to files like this one, give --index-base {base}",
                "index_base",
            )
    if (
        isinstance(source, ArraySource)
        and None in (source.columns, schema.columns)
        and schema.width
    ):
        if source.width != schema.width:
            raise InputError(
                f"{source.name} has {source.width} columns, but the model has {schema.width}"
            )
        source.columns = None
    if source.columns is None:
        selection, numeric, categorical = Selection(None, [], None, classify), [], []
    else:
        wanted = schema.columns or tuple(map(Column, schema.feature_names()))
        schema = Schema(width=schema.width, columns=wanted, classes=schema.classes)
        numeric = [column for column in wanted if column.levels is None]
        categorical = [column for column in wanted if column.levels is not None]
        columns, role = Columns(source.name, source.columns), "which the model needs"
        target = table.target if with_target and not source.target_apart else None
        numbers = [columns.find(column.name, role) for column in numeric]
        known: dict[int, Sequence[str]] = {
            columns.find(column.name, role): column.levels or () for column in categorical
        }
        at = columns.find(target, "the target") if target and target in columns else None
        labels = known if at is None else known | {at: schema.labels()}
        selection = Selection(numbers, list(known), at, classify, labels, earlier, revision)

    # These roles serve only to score the predictions, so a file may lack them.
    present = Columns(source.name, source.columns or [])
    scoring = {
        role: name if with_target and name and (name in present or name in beside) else None
        for role, name in (("weights", roles.weights), ("event", roles.event))
    }
    has_start = roles.start and (roles.start in present or roles.start in beside)
    scoring["event"] = scoring["event"] if has_start or not roles.start else None
    scoring["start"] = roles.start if scoring["event"] else None
    lacking = [name for name in roles.strata if name not in present and name not in beside]
    if lacking and scoring["event"]:
        source.warn(
            f"{source.name} lacks {listing(lacking)}, so its score ignores those strata", "unused"
        )
    strata = tuple(name for name in roles.strata if scoring["event"] and name not in lacking)
    roles = msgspec.structs.replace(roles, strata=strata, **scoring)
    unseen, beyond = Counter[str](), 0
    splits = [twins(column.levels or ()) for column in categorical]
    for whole in with_roles(source, selection, roles, beside):
        for column, coded, split in zip(categorical, whole.categories, splits, strict=True):
            for doubt in doubts(coded, column.levels or (), split):
                source.warn(
                    f"{source.name}: column {column.name!r} {doubt}", "spelling", column.name
                )
        needed = {name: whole.roles[name] for name in (roles.offset, roles.exposure) if name}
        usable = usable_rows(
            replace(whole, roles=needed), source, selection, table.missing, need_target=False
        )
        for start in range(0, len(whole), _MAX_ROWS):
            rows = slice(start, start + _MAX_ROWS)
            batch = whole[rows]
            X = batch.numbers
            if not schema.width:
                X = np.empty((len(batch), 0))
            elif isinstance(source, LibsvmSource):
                entries = X.nnz
                X = align_indices(X, source.stated_base or 0, schema.width)
                beyond += entries - X.nnz
            elif source.columns is not None:
                X = lay_out(batch, [c.name for c in numeric], [c.name for c in categorical], schema)
            y = batch.target
            unseen.update(_count_unseen(batch, categorical, usable[rows]))
            yield Prepared(
                X,
                batch.row_numbers,
                usable[rows],
                ~np.any([lacks_target(batch), *map(is_missing, batch.roles.values())], axis=0),
                schema.class_indices(y) if isinstance(y, Coded) else y,
                role_values(batch, roles, source.name),
            )
    for notice in source.notices:
        warn(notice.text)
    for name, count in unseen.items():
        warn(
            f"column {name!r}: {count:,} rows have a level that training never saw, and get no "
            "contribution from this column"
        )
    if beyond:
        warn(f"{beyond:,} entries lie beyond the model's {schema.width:,} columns: ignored")


def warn(text: str) -> None:
    """Each time, and not once for its line of code."""
    warnings.warn_explicit(text, UserWarning, "peerd", 0)


def _count_unseen(batch: Batch, columns: list[Column], usable: NDArray[np.bool_]) -> dict[str, int]:
    counts = {
        column.name: int(np.sum(usable & (level_indices(coded, column.levels or ()) < 0)))
        for column, coded in zip(columns, batch.categories, strict=True)
    }
    return {name: count for name, count in counts.items() if count}
