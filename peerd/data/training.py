"""Reading a whole table as a peer's shard."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from peerd.data.columns import Columns, select, usable_rows
from peerd.data.gaps import Dropped, Names
from peerd.data.shard import Header, Indexing, Shard
from peerd.errors import InputError
from peerd.readers.arrays import ArraySource, frame_names
from peerd.readers.batch import (
    Batch,
    Coded,
    Matrix,
    Selection,
    Source,
    ahead,
    cell_error,
    join,
    place,
)
from peerd.readers.formats import open_source
from peerd.readers.labels import MAX_CLASSES, column_key, fold, is_number, listing, quote
from peerd.readers.libsvm import LibsvmSource
from peerd.readers.options import FileOptions, Missing, TableOptions, setting


def read_shard(path: Path, table: TableOptions, file: FileOptions, *, classify: bool) -> Shard:
    """Read a CSV, TSV, Parquet, LIBSVM or .npz file, whose target has classes if `classify`."""
    expected = [name for name in (table.target, *table.features, *table.categorical) if name]
    return _collect(open_source(path, file, expected), table, classify, file.case_sensitive)


def shard_from_arrays(
    X: Matrix,
    y: ArrayLike,
    *,
    classify: bool,
    features: Sequence[str] | None = None,
    missing: Missing = "error",
    table: TableOptions | None = None,
) -> Shard:
    """A shard with a copy of X, which is dense, sparse or a data frame.

    `table` outranks `missing`. Its choice of columns holds as far as X has their names.
    """
    if y is None:
        raise InputError("y is missing: give one target for each row of X")
    names = frame_names(X) if features is None else None
    table, warnings = _applicable(table or TableOptions(missing=missing), names or features)
    source: Source | None = None
    if not (names and (table.features or table.drop or table.categorical)):
        try:
            source = ArraySource("the data", X, y, features, borrowed=True)
        except InputError:
            if not names:
                raise
    if source is None:  # a frame that is more than a matrix of numbers
        from peerd.readers.frames import FrameSource

        source = FrameSource(X, y)
    shard = _collect(source, table, classify, case_sensitive=True)
    shard.warnings += warnings
    return shard


def shard_from_frame(frame: Any, table: TableOptions, *, classify: bool) -> Shard:
    """A shard from a pandas, Polars or Arrow data frame that holds its target, as a file does."""
    from peerd.readers.frames import FrameSource

    return _collect(FrameSource(frame), table, classify, case_sensitive=True)


def _applicable(table: TableOptions, names: Sequence[str] | None) -> tuple[TableOptions, list[str]]:
    """The settings that fit X, whose caller may already have chosen and encoded its columns."""
    keys = {column_key(str(name)) for name in (() if names is None else names)}
    target = column_key(table.target or "")
    absent = [n for n in (*table.features, *table.categorical) if column_key(n) not in keys]
    unknown = list(dict.fromkeys(name for name in absent if column_key(name) != target))
    applicable = TableOptions(
        target=table.target,
        features=() if set(absent) & set(table.features) else table.features,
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


def _collect(
    source: Source, table: TableOptions, classify: bool, case_sensitive: bool | None
) -> Shard:
    selection = select(source, table, classify)
    called = _names(source, selection)
    dropped = Dropped()

    def usable_batches() -> Iterator[Batch]:
        for batch in ahead(source.batches(selection)):
            if batch.target is None:
                raise InputError(f"{source.name} has no array `y` with the target")
            usable = usable_rows(batch, source, selection, table.missing, need_target=True)
            if not usable.all():
                dropped.add(batch[~usable], called)
            if usable.any():
                yield batch if usable.all() else batch[usable]

    if (batch := join(usable_batches())) is None:
        cause = f": all {dropped.total()} have a missing value" if dropped.total() else ""
        raise InputError(f"{source.name} has no rows to fit{cause}")
    if case_sensitive is None:
        _check_case(batch, source, selection)
    if isinstance(batch.target, Coded):
        declared = column_key(table.target or "") in map(column_key, table.categorical)
        _check_classes(batch.target, source.name, declared)
    if not source.target_apart:
        _check_no_totals(batch, source.name)

    columns: Header | Indexing | None = None
    if isinstance(source, LibsvmSource):
        columns = Indexing(source.highest, source.uses_zero, source.stated_base)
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
    return Shard(source.name, batch, columns, called, dropped, bool(case_sensitive), [])


def _names(source: Source, selection: Selection) -> Names:
    if (names := source.columns) is None:
        return Names()
    return Names(
        [names[index] for index in selection.numeric or ()],
        [names[index] for index in selection.categorical],
        "y" if selection.target is None else names[selection.target],
    )


def _check_case(batch: Batch, source: Source, selection: Selection) -> None:
    """Within one file, "Aa" and "AA" may be a slip or two genotypes."""
    indices = [*selection.categorical, selection.target]
    for index, column in zip(indices, [*batch.categories, batch.target], strict=True):
        if not isinstance(column, Coded):
            continue
        seen: dict[str, int] = {}
        for code, level in enumerate(column.levels):
            if (twin := seen.setdefault(fold(level), code)) == code:
                continue
            first, second = sorted(int(np.argmax(column.codes == c)) for c in (twin, code))
            name = "y" if index is None or source.columns is None else source.columns[index]
            raise cell_error(
                place(source.name, batch.row_numbers[second], name),
                quote(column.levels[column.codes[second]]),
                f"differs only in case from the one in row {batch.row_numbers[first]}",
                f"If they are one label, set {setting('case_sensitive', False)}; if two, true",
            )


def _check_classes(target: Coded, name: str, declared: bool) -> None:
    """Refuse a continuous target here, before its values would go to other peers as classes."""
    count, rows = len(target.levels), len(target.codes)
    numbers = [float(level) for level in target.levels if is_number(level)]
    numbered = len(numbers) == count and min(numbers) >= 0 and max(numbers) < 1.25 * count
    advice = 'For a continuous target use model = "ridge"'
    if count > MAX_CLASSES:
        problem = f"has {count:,} distinct values, and `logistic` takes {MAX_CLASSES:,} classes"
    elif declared:
        return
    else:
        advice += "; if these are classes, list the target in `categorical`"
        if not all(number.is_integer() for number in numbers):
            problem = "has fractional values, so it looks continuous"
        elif count > max(30, rows / 4) and not (numbered and count < rows):
            problem = f"has {count} distinct values in {rows} rows, so it looks continuous"
        else:
            return
    raise InputError(f"{name}: the target {problem}. {advice}")


def _check_no_totals(batch: Batch, name: str) -> None:
    """Refuse a spreadsheet's closing row of sums, which would otherwise pass for data."""
    witnesses = 0
    for column in batch.numbers.T:
        above, last = column[:-1], column[-1]
        if np.isnan(last):
            continue
        with np.errstate(all="ignore"):
            if not np.isclose(np.nansum(above), last, rtol=1e-6, atol=0):
                return
        witnesses += bool(last != 0 and np.count_nonzero(above) >= 4)
    if witnesses >= 2:
        raise InputError(
            f"{place(name, int(batch.row_numbers[-1]))} holds the totals of the rows above it; "
            "delete that row"
        )
