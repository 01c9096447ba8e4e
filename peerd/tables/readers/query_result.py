"""The rows of a query, kept as Arrow columns in the order in which they came.

A column's type is taken from its values, since SQLite declares none that they must have.
"""

from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from types import NoneType
from typing import Any
from uuid import UUID

import numpy as np
import pyarrow as pa

from peerd.core.errors import InputError
from peerd.tables.readers import typed
from peerd.tables.readers.batch import Batch, Selection, Source
from peerd.tables.readers.cells import CellReader, Mixed, numeric_columns, used_columns
from peerd.tables.readers.labels import tidy
from peerd.tables.readers.options import FileOptions

_BATCH_CELLS = 2**20
_EXACT = 2**53  # a float holds every whole number up to this
_TYPES = {
    bool: pa.bool_(),
    int: pa.int64(),
    float: pa.float64(),
    str: pa.string(),
    date: pa.date32(),
    time: pa.time64("us"),
    timedelta: pa.duration("us"),
}
_UNUSABLE: dict[type, str] = {
    bytes: "binary data",
    memoryview: "binary data",
    dict: "JSON",
    list: "arrays or JSON",
}
_SEVERAL = "values of several types"


class QueryResult(Source):
    def __init__(self, file: FileOptions) -> None:
        # Not the URL, since other peers hear the place of a bad value.
        super().__init__("the query's result")
        self._file = file
        self._rows = 0
        self._cells: list[Any] = []  # an Arrow column, a `Mixed`, or words for what is unusable

    def fill(self, names: Sequence[str], chunks: Iterable[Sequence[Sequence[Any]]]) -> None:
        self.columns = [tidy(name) for name in names]
        parts: list[list[Any]] = [[] for _ in names]
        for rows in chunks:
            self._rows += len(rows)
            for column, values in zip(parts, zip(*rows, strict=True), strict=True):
                column.append(_converted(values))
        self._cells = [_joined(column) for column in parts]

    def batches(self, selection: Selection) -> Iterator[Batch]:
        used, numeric = used_columns(selection), set(numeric_columns(selection))
        for index in used:
            if isinstance(kind := self._cells[index], str):
                raise InputError(
                    f"{self.column(index)} holds {kind}, which peerd cannot use. Cast it to a "
                    "number or to text in the query, or leave it out"
                )
        cells = CellReader(self, self._file, point_is_likely=True)
        size = max(_BATCH_CELLS // max(len(used), 1), 64)
        for start in range(0, self._rows, size):
            rows = slice(start, min(start + size, self._rows))
            columns = {index: self._part(index, rows, index in numeric) for index in used}
            yield cells.batch(columns, selection, np.arange(rows.start, rows.stop) + 1)

    def _part(self, index: int, rows: slice, as_numbers: bool) -> Any:
        column = self._cells[index]
        if not isinstance(column, Mixed):
            return typed.plain(column[rows], self.column(index))
        numbers = column.typed[rows].combine_chunks()
        text = column.text[rows].combine_chunks()
        return Mixed(text, numbers if as_numbers else typed.texts(numbers))


def _converted(values: Sequence[Any]) -> Any:
    kinds = set(map(type, values)) - {NoneType}
    if not kinds:
        return pa.nulls(len(values))
    if kinds == {UUID}:
        return pa.array([value and str(value) for value in values], pa.string())
    if kinds == {datetime}:
        zoned = any(value and value.tzinfo for value in values)
        return pa.array(values, pa.timestamp("us", "UTC" if zoned else None))
    if len(kinds) == 1 and (kind := _TYPES.get(next(iter(kinds)))) is not None:
        try:
            return pa.array(values, kind)
        except (OverflowError, pa.ArrowInvalid):
            if kinds != {int}:
                return "values out of range"
    if kinds <= {int, float, Decimal, str}:
        return _split(values)
    odd = (_UNUSABLE.get(kind, f"values of type {kind.__name__}") for kind in kinds - {*_TYPES})
    return min(odd, default=_SEVERAL)


def _split(values: Sequence[Any]) -> Mixed:
    """Text apart from numbers. A long whole number counts as text, to keep all its digits."""
    texts: list[str | None] = [None] * len(values)
    numbers: list[float | None] = [None] * len(values)
    for row, value in enumerate(values):
        if value is None or isinstance(value, str):
            texts[row] = value
        elif _EXACT <= abs(number := float(value)) < 1e40 and not isinstance(value, float):
            texts[row] = str(int(value))
        else:
            numbers[row] = number
    return Mixed(pa.array(texts, pa.string()), pa.array(numbers, pa.float64()))


def _joined(parts: list[Any]) -> Any:
    """One column from its chunks, whose types may differ."""
    if unusable := [part for part in parts if isinstance(part, str)]:
        return unusable[0]
    kinds = {part.type for part in parts if not isinstance(part, Mixed)} - {pa.null()}
    if len(kinds) <= 1 and not any(isinstance(part, Mixed) for part in parts):
        kind = next(iter(kinds), pa.string())
        return pa.chunked_array([part.cast(kind) for part in parts], kind)
    if not kinds <= {pa.int64(), pa.float64(), pa.string()}:
        return _SEVERAL
    split = [part if isinstance(part, Mixed) else _split(part.to_pylist()) for part in parts]
    text = pa.chunked_array([part.text for part in split])
    numbers = pa.chunked_array([part.typed for part in split])
    return numbers if text.null_count == len(text) else Mixed(text, numbers)
