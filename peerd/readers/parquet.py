"""Parquet files, through pyarrow."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from peerd.errors import InputError
from peerd.readers.batch import Batch, Selection
from peerd.readers.cells import CellReader, label_columns, numeric_columns
from peerd.readers.labels import is_index, tidy
from peerd.readers.options import FileOptions

_BATCH_CELLS = 2**20


class ParquetSource:
    target_apart = False

    def __init__(self, path: Path, file: FileOptions) -> None:
        self.name = str(path)
        self._path = path
        self._file = file
        with self._opened() as parquet:
            self._fields: list[str] = parquet.schema_arrow.names
        self.columns: list[str] | None = ["" if is_index(n) else tidy(n) for n in self._fields]

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            # Without pre-buffering, memory does not grow with the number of row groups.
            with self._path.open("rb") as file:
                yield pq.ParquetFile(file, pre_buffer=False, buffer_size=2**16)
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(f"{self.name} is damaged, cut short or not a Parquet file") from error

    def batches(self, selection: Selection) -> Iterator[Batch]:
        cells = CellReader(self.name, self.columns or [], self._file, point_is_likely=True)
        numeric = set(numeric_columns(selection))
        fields = {index: self._fields[index] for index in (*numeric, *label_columns(selection))}
        first = 1
        with self._opened() as parquet:
            size = max(_BATCH_CELLS // len(fields), 64)
            for rows in parquet.iter_batches(size, columns=list(fields.values())):
                columns = {
                    index: plain_column(
                        rows.column(field),
                        f"{self.name}: column {field!r}",
                        numeric=index in numeric,
                    )
                    for index, field in fields.items()
                }
                yield cells.batch(columns, selection, np.arange(first, first + rows.num_rows))
                first += rows.num_rows


def plain_column(column: Any, where: str, *, numeric: bool) -> Any:
    """The column as float64 if it is meant to be numeric and is, or else as text."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    kinds = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean)
    if numeric and pa.types.is_decimal(column.type):
        return column.cast(pa.string()).cast(pa.float64())
    if numeric and any(is_kind(column.type) for is_kind in kinds):
        return column.cast(pa.float64(), safe=False)
    try:
        return column.cast(pa.string())
    except pa.ArrowException as error:
        raise InputError(
            f"{where} holds {column.type}, which is neither numbers "
            "nor text. Leave it out with `drop`"
        ) from error
