"""Finding a table's columns by name, and checking the values read from them."""

import difflib
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from peerd.core.errors import InputError
from peerd.tables.gaps import is_missing, lacks_target
from peerd.tables.readers.batch import Batch, Selection, Source, not_finite, place
from peerd.tables.readers.labels import column_key, is_number, listing, quote
from peerd.tables.readers.options import Missing, TableOptions, setting


def _count_up(names: Sequence[str]) -> bool:
    """Whether these are the names that pandas gives to columns that have none."""
    return list(names) == [str(number) for number in range(len(names))]


class Columns:
    """A table's names, looked up whatever their case or padding."""

    def __init__(self, source: str, names: Sequence[str]) -> None:
        self._source = source
        self._names = names
        self._places: dict[str, list[int]] = defaultdict(list)
        for index, name in enumerate(names):
            if name:
                self._places[column_key(name)].append(index)

    def __contains__(self, name: str) -> bool:
        return column_key(name) in self._places

    def find(self, name: str, role: str) -> int:
        found = self._places.get(column_key(name), [])
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{self._source}: columns {found[0] + 1} and {found[1] + 1} are both named "
                f"{quote(name)}. Rename one, or leave both out with `drop`"
            )
        problem = f"{self._source} has no column {quote(name)} ({role})"
        names = [name for name in self._names if name]
        if near := difflib.get_close_matches(column_key(name), self._places, n=1):
            advice = f"Did you mean {quote(self._names[self._places[near[0]][0]])}?"
        elif any(map(is_number, names)) and not _count_up(names):
            advice = (
                f"Its first row reads {listing(names)}. If that is data and not a header, set "
                f'{setting("header_row", 0)} and call the columns "1", "2" and so on'
            )
        else:
            advice = f"Its columns are {listing(names)}"
        # In a file with no header, the "names" are somebody's row.
        raise InputError(f"{problem}. {advice}", shared=problem)


def select(source: Source, table: TableOptions, classify: bool) -> Selection:
    """The columns that the settings ask for."""
    if source.columns is None:
        others = {column_key(name) for name in table.categorical} - {column_key(table.target or "")}
        if table.features or table.drop or others:
            raise InputError(
                f"{source.name} has no column names, so `features`, `drop` and `categorical` "
                "do not apply to it; remove them"
            )
        return Selection(None, [], None, classify)
    columns = Columns(source.name, source.columns)
    target = None
    if not source.target_apart:
        if table.target is None:
            problem = f"set `target` to the column of {source.name} that is to be predicted"
            names = [name for name in source.columns if name]
            raise InputError(f"{problem}; its columns are {listing(names)}", shared=problem)
        target = columns.find(table.target, "the `target`")
    target_key = None if table.target is None else column_key(table.target)
    if target is not None and target_key in {column_key(name) for name in table.features or ()}:
        raise InputError(f"the target {table.target!r} cannot be one of the `features` too")
    left_out = {column_key(name) for name in table.drop}
    asked = {column_key(name) for name in (*(table.features or ()), *table.categorical)} | {
        target_key
    }
    offered = []
    for index, name in enumerate(source.columns):
        if index not in source.indexes or column_key(name) in asked:
            offered.append(name)
        elif name and table.features is None and column_key(name) not in left_out:
            source.warn(
                f"{source.name}: {name!r} is the data frame's index, and is not used. List it in "
                "`features` to use it, or in `drop` to say that this is right",
                "unused",
            )
    used = dict.fromkeys(
        columns.find(name, "one of the `features`")
        for name in (offered if table.features is None else table.features)
        if name and column_key(name) not in left_out
    )
    chosen = [index for index in used if index != target]
    if not chosen and table.features != ():
        raise InputError(f"{source.name} has no column left to use as a feature")
    categorical = {
        columns.find(name, "listed in `categorical`")
        for name in table.categorical
        if column_key(name) not in left_out | {target_key}
    }
    return Selection(
        [index for index in chosen if index not in categorical],
        [index for index in chosen if index in categorical],
        target,
        classify,
    )


def usable_rows(
    batch: Batch,
    source: Source,
    selection: Selection,
    missing: Missing,
    absent: NDArray[np.bool_] | None = None,
    *,
    need_target: bool,
) -> NDArray[np.bool_]:
    """The rows that `missing` lets through. Nothing in an `absent` row is an error."""
    counts = np.ones(len(batch), bool) if absent is None else ~absent
    names = source.columns or []

    def numeric_name(index: int) -> str:
        return str(index) if selection.numeric is None else names[selection.numeric[index]]

    def where(row: int, column: str) -> str:
        return place(source.name, int(batch.row_numbers[row]), column)

    target_name = "target" if selection.target is None else names[selection.target]
    rows, columns, values = not_finite(batch.numbers)
    endless = np.flatnonzero(np.isinf(values) & counts[rows])
    infinite = [(rows[at], numeric_name(columns[at])) for at in endless[:1]]
    if isinstance(batch.target, np.ndarray):
        endless = np.flatnonzero(np.isinf(batch.target) & counts)
        infinite += [(row, target_name) for row in endless[:1]]
    if infinite:
        raise InputError(
            f"{where(*min(infinite))}: the value is infinite. Correct it, or empty the cell"
        )

    gaps = [(rows, numeric_name(columns[np.argmax(counts[rows])]))] if len(rows) else []
    for index, column in zip(selection.categorical, batch.categories, strict=True):
        gaps.append((np.flatnonzero(column.codes < 0), names[index]))
    if missing == "mean":
        gaps = []
    # No mean can stand in for these.
    gaps += [(np.flatnonzero(is_missing(values)), name) for name, values in batch.roles.items()]
    if need_target:
        gaps.append((np.flatnonzero(lacks_target(batch)), target_name))
    usable = np.ones(len(batch), dtype=bool)
    for at, _ in gaps:
        usable[at] = False
    if missing == "error" and not usable[counts].all():
        first = min((int(at[counts[at]][0]), name) for at, name in gaps if counts[at].any())
        advice = (
            'Set missing = "drop" to leave out such rows, or missing = "mean" to fill them in'
            if need_target
            else 'Fill it in, or fit the model with missing = "mean"'
        )
        if first[1] in batch.roles:
            advice = 'Fill it in, or set missing = "drop" to leave out such rows'
        raise InputError(f"{where(*first)}: the value is missing. {advice}")
    return usable
