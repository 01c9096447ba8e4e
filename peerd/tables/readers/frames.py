"""Data frames in memory, from pandas, Polars or anything else that Arrow can take in."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from peerd.core.errors import InputError
from peerd.tables.readers import typed
from peerd.tables.readers.arrays import Targets, verbatim, without_na
from peerd.tables.readers.batch import Batch, Coded, Selection, Source
from peerd.tables.readers.cells import CellReader, used_columns
from peerd.tables.readers.labels import canonical, column_key, is_index, tidy
from peerd.tables.readers.options import FileOptions


class FrameSource(Source):
    """A frame that holds its target, or else has it beside it as `y`."""

    def __init__(self, frame: Any, y: ArrayLike | None = None) -> None:
        super().__init__("the data frame")
        self.target_apart = y is not None
        self._frame = frame
        self._y = None if y is None else Targets(self.name, y, len(frame), in_memory=True)
        is_arrow = isinstance(frame, pa.Table | pa.RecordBatch)
        self._fields = list(frame.column_names if is_arrow else frame.columns)
        self._width = len(self._fields)
        index = typed.pandas_index(frame.schema)[0] if is_arrow else []
        if hasattr(type(frame), "iloc"):
            taken = {column_key(str(field)) for field in self._fields}
            named = [name for name in frame.index.names if name is not None]
            index = [name for name in named if column_key(str(name)) not in taken]
            self._fields += index
        self.indexes = frozenset(at for at, field in enumerate(self._fields) if field in index)
        self.columns = [
            "" if at in self.indexes and is_index(str(field)) else tidy(str(field))
            for at, field in enumerate(self._fields)
        ]

    @classmethod
    def of(cls, name: str, columns: Mapping[str, Any]) -> "FrameSource":
        """From arrays by name, and numbers that hold for every row."""
        arrays = {
            key: np.ravel(x) if not hasattr(x, "null_count") else x for key, x in columns.items()
        }
        rows = len(next(iter(arrays.values())))
        for key, values in arrays.items():
            if np.isscalar(columns[key]):
                arrays[key] = values = np.repeat(values, rows)
            if len(values) != rows:
                raise InputError(f"{name}: {key!r} has {len(values)} values, not one for each row")
        source = cls(
            pa.table({key: _arrow(x, f"{name}: column {key!r}") for key, x in arrays.items()})
        )
        source.name = name
        return source

    def as_columns(self, target: str) -> dict[str, Any] | None:
        columns = {name: self._column(at) for at, name in enumerate(self.columns or ()) if name}
        return columns if self._y is None else columns | {target: self._y.values}

    def _column(self, index: int) -> Any:
        field = self._fields[index]
        if index >= self._width:
            column = self._frame.index.get_level_values(field)
        else:
            column = self._frame[field]
        cells = _arrow(column, self.column(index))
        # Other libraries also use a dictionary just to save space.
        is_meant = hasattr(type(column), "cat") and hasattr(column, "iloc")
        if (is_meant or getattr(cells.type, "ordered", False)) and (
            found := typed.categories(cells)
        ):
            self.categories[index] = found
        return cells

    def batches(self, selection: Selection) -> Iterator[Batch]:
        cells = CellReader(self, FileOptions(), point_is_likely=True)
        columns = {
            index: typed.plain(self._column(index), self.column(index))
            for index in used_columns(selection)
        }
        batch = cells.batch(columns, selection, np.arange(1, len(self._frame) + 1))
        if self._y is not None:
            batch = replace(batch, target=self._y.read(selection.classify))
        elif isinstance(batch.target, Coded) and not batch.target.typed:
            assert selection.target is not None
            batch = replace(batch, target=_as_given(columns[selection.target], batch.target))
        yield batch


def _arrow(column: Any, where: str) -> Any:
    if hasattr(type(column), "to_arrow"):  # Polars
        column = column.to_arrow()
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return column
    with contextlib.suppress(pa.ArrowException, TypeError, OverflowError):
        converted = pa.array(column)
        kind = getattr(converted.type, "value_type", converted.type)
        if getattr(kind, "extension_name", None) not in ("pandas.interval", "pandas.period"):
            return converted
    # Cells of several types, as from a spreadsheet, or of a type that only its text names.
    values = without_na(np.asarray(column, dtype=object))
    if not all(map(np.isscalar, (v for v in values if hasattr(v, "__len__")))):
        raise InputError(f"{where} holds neither numbers nor text. Leave it out with `drop`")
    texts = [v if v is None or isinstance(v, str) else canonical(v) for v in values]
    return pa.array(texts, pa.string())


def _as_given(cells: Any, read: Coded) -> Coded:
    """The classes as the caller's own strings, missing wherever they were `read` so."""
    encoded = cells.dictionary_encode(null_encoding="encode")
    labels = [*verbatim(encoded.dictionary.to_pylist()), None]
    return Coded.of(labels, np.where(read.codes < 0, -1, encoded.indices.to_numpy()))[:]
