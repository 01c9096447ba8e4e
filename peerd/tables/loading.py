"""Reading a whole table as a peer's shard."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import ArrayLike

from peerd.core.errors import InputError, PublicError
from peerd.tables import column_checks
from peerd.tables.columns import Columns, select, usable_rows
from peerd.tables.gaps import Dropped, Names, is_weightless, weighty
from peerd.tables.header import header_is_data
from peerd.tables.notices import Notice
from peerd.tables.pooled_labels import Given
from peerd.tables.readers.arrays import ArraySource, frame_names, load_arrays
from peerd.tables.readers.batch import Batch, Coded, Matrix, Selection, Source, ahead, join
from peerd.tables.readers.formats import open_source
from peerd.tables.readers.labels import column_key, listing, twins
from peerd.tables.readers.libsvm import LibsvmSource
from peerd.tables.readers.options import FileOptions, Missing, TableOptions, setting
from peerd.tables.roles import NO_ROLES, Beside, Roles, with_roles
from peerd.tables.shard import Header, Indexing, Shard, Spelling
from peerd.tables.totals import Totals

# Is shown the names of the columns in use, or None if they have none, before any cell is read.
Permit = Callable[[Sequence[str] | None], object]


def read_shard(
    path: Path,
    table: TableOptions,
    file: FileOptions,
    *,
    classify: bool,
    roles: Roles = NO_ROLES,
    permit: Permit = id,
) -> Shard:
    """Read a file in any of the formats, whose target has classes if `classify`."""
    expected = [table.target, *(table.features or ()), *table.categorical, *roles.names()]
    source = open_source(path, file, [name for name in expected if name])
    beside = load_arrays(path, roles.names()) if isinstance(source, ArraySource) else {}
    with guarding_header(
        source, file, table.features is None, lambda: select(source, table, classify)
    ):
        return collect(source, table, classify, file.case_sensitive, roles, beside, permit)


@contextlib.contextmanager
def guarding_header(
    source: Source, file: FileOptions, takes_all: bool, first: Callable[[], object] = object
) -> Iterator[None]:
    """Around reading a file whose header may be a row. The errors of `first` say more."""
    is_data = header_is_data(source, file)
    try:
        if is_data and takes_all:
            first()
            raise InputError(
                f"{source.name}: its header, {listing(source.columns or [])}, looks like a row of "
                f"data, which must not leave as column names. Correct {setting('header_row', 1)}, "
                "which is 0 if there is no header. If these are the names, list them in `features`"
            )
        yield
    except InputError as error:
        if (is_data or (file.header_row or 0) > 1) and not isinstance(error, PublicError):
            error.shared = (
                f"{source.name} cannot be read with this header"  # the names may be cells
            )
        raise


def shard_from_arrays(
    X: Matrix,
    y: ArrayLike,
    beside: Beside | None = None,
    *,
    classify: bool,
    features: Sequence[str] | None = None,
    missing: Missing = "error",
    table: TableOptions | None = None,
    roles: Roles = NO_ROLES,
    permit: Permit = id,
) -> Shard:
    """A shard with a copy of X, which is dense, sparse or a data frame.

    `table` outranks `missing`. Its choice of columns holds as far as X has their names.
    `beside` has columns for `roles`.
    """
    if y is None:
        raise InputError("y is missing: give one target for each row of X")
    names = frame_names(X) if features is None else None
    table, warnings = _applicable(table or TableOptions(missing=missing), names or features)
    source: Source | None = None
    if not (
        names and (table.features is not None or table.drop or table.categorical or roles.names())
    ):
        try:
            source = ArraySource("the data", X, y, features, borrowed=True)
        except InputError:
            if not names:
                raise
    if source is None:  # a frame that is more than a matrix of numbers
        from peerd.tables.readers.frames import FrameSource

        source = FrameSource(X, y)
    shard = collect(source, table, classify, True, roles, beside or {}, permit, in_memory=True)
    shard.notices += [Notice(text, "unused") for text in warnings]
    return shard


def shard_from_frame(
    frame: Any, table: TableOptions, *, classify: bool, roles: Roles = NO_ROLES, permit: Permit = id
) -> Shard:
    """A shard from a pandas, Polars or Arrow data frame that holds its target, as a file does."""
    from peerd.tables.readers.frames import FrameSource

    return collect(FrameSource(frame), table, classify, True, roles, {}, permit, in_memory=True)


def _applicable(table: TableOptions, names: Sequence[str] | None) -> tuple[TableOptions, list[str]]:
    """The settings that fit X, whose caller may already have chosen and encoded its columns."""
    keys = {column_key(str(name)) for name in (() if names is None else names)}
    target = column_key(table.target or "")
    absent = [n for n in (*(table.features or ()), *table.categorical) if column_key(n) not in keys]
    unknown = list(dict.fromkeys(name for name in absent if column_key(name) != target))
    applicable = TableOptions(
        target=table.target,
        features=None if set(absent) & set(table.features or ()) else table.features,
        drop=tuple(name for name in table.drop if column_key(name) in keys),
        categorical=tuple(name for name in table.categorical if name not in unknown),
        missing=table.missing,
    )
    if not keys and (unknown or table.drop):
        return applicable, [
            "X has no column names, so `features`, `drop` and `categorical` are ignored"
        ]
    warning = f"X has no column {listing(unknown)}, so `features` or `categorical` is ignored there"
    return applicable, [warning] if unknown else []


def collect(
    source: Source,
    table: TableOptions,
    classify: bool,
    case_sensitive: bool | None,
    roles: Roles,
    beside: Beside,
    permit: Permit,
    in_memory: bool = False,
) -> Shard:
    aside = (*table.drop, *(roles.names() if source.columns else ()))
    selection = select(source, msgspec.structs.replace(table, drop=aside), classify)
    called = _names(source, selection)
    used = [*(called.numeric or ()), *called.categorical, *[called.target] * called.has_target]
    permit(None if source.columns is None else [*used, *roles.names()])
    dropped, totals = Dropped(), Totals()
    has_totals = not (source.target_apart or source.is_computed)

    def usable_batches() -> Iterator[Batch]:
        for batch in ahead(with_roles(source, selection, roles, beside)):
            if batch.target is None:
                raise InputError(f"{source.name} has no array `y` with the target")
            if table.features == ():  # a source without names gives all its columns regardless
                batch = replace(batch, numbers=np.empty((len(batch), 0)))
            absent = is_weightless(batch, roles.weights)
            usable = usable_rows(batch, source, selection, table.missing, absent, need_target=True)
            if has_totals and len(batch):
                totals.add(batch)
            if not (usable | absent).all():
                dropped.add(batch[~(usable | absent)], called)
            if usable.any() or source.is_computed:
                yield batch if usable.all() else batch[usable]

    if (batch := join(usable_batches())) is None:
        cause = f": all {dropped.total()} have a missing value" if dropped.total() else ""
        problem = f"{source.name} has no rows to fit"
        raise InputError(problem + cause, shared=problem)
    if has_totals:
        totals.check(batch, source)
    if not source.target_apart:
        column_checks.doubt_index(batch, source, called, features_chosen=bool(table.features))
    if case_sensitive is None:
        column_checks.check_case(weighty(batch, roles.weights), source, called)
    given: Given | None = None
    if not in_memory:
        batch = column_checks.join_binary_twins(batch, source)
    # The shard keeps the others until its fingerprint is taken, which stored checkpoints need.
    fitted = weighty(batch, roles.weights)
    if isinstance(fitted.target, Coded):
        if in_memory:
            given = "numbers" if fitted.target.typed else "text"
        declared = column_key(table.target or "") in map(column_key, table.categorical)
        column_checks.check_classes(
            fitted.target, source.name, declared=declared, is_text=given == "text"
        )
    column_checks.doubt_labels(fitted, source, called)
    pairs = [twins(column.levels).values() for _, column in column_checks.labelled(fitted, called)]
    spelling = Spelling(bool(case_sensitive), tuple(tuple(chain(*p)) for p in pairs), given)

    columns: Header | Indexing | None = None
    if table.features == () and source.columns is None:
        columns = Header((), (), (), ())
    elif isinstance(source, LibsvmSource):
        columns = Indexing(
            source.highest, source.uses_zero, source.stated_base, source.comment_base
        )
    elif source.columns is not None and selection.numeric is not None:
        names, present = source.columns, Columns(source.name, source.columns)
        order = sorted(selection.numeric + selection.categorical)
        if table.features:
            rank = {column_key(name): index for index, name in enumerate(table.features)}
            order.sort(key=lambda index: rank[column_key(names[index])])
        columns = Header(
            tuple(names[index] for index in order),
            tuple(names[index] for index in selection.numeric),
            tuple(names[index] for index in selection.categorical),
            tuple(name for name in table.drop if name not in present),
        )
    return Shard(source.name, batch, columns, called, dropped, spelling, source.notices, roles)


def _names(source: Source, selection: Selection) -> Names:
    if (names := source.columns) is None:
        return Names()
    return Names(
        [names[index] for index in selection.numeric or ()],
        [names[index] for index in selection.categorical],
        "y" if selection.target is None else names[selection.target],
        selection.target is not None,
    )
