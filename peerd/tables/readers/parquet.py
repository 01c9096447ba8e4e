"""Parquet files, through pyarrow."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from peerd.core.errors import InputError
from peerd.tables.readers import typed
from peerd.tables.readers.batch import Batch, Selection, Source
from peerd.tables.readers.cells import CellReader, used_columns
from peerd.tables.readers.labels import is_index, tidy
from peerd.tables.readers.options import FileOptions

_BATCH_CELLS = 2**20


class ParquetSource(Source):
    def __init__(self, path: Path, file: FileOptions) -> None:
        super().__init__(str(path))
        self._path = path
        self._file = file
        with self._opened() as parquet:
            self._schema = parquet.schema_arrow
            index, ranges = typed.pandas_index(self._schema)
            # A tool that filters rows may pass on pandas' note of them unchanged.
            rows = parquet.metadata.num_rows
            self._ranges = {name: span for name, span in ranges.items() if len(span) == rows}
        self._fields: list[str] = [*self._schema.names, *self._ranges]
        self.columns = ["" if is_index(name) else tidy(name) for name in self._fields]
        self.indexes = frozenset(
            at for at, name in enumerate(self._fields) if name in index or name in self._ranges
        )

    @contextlib.contextmanager
    def _opened(self) -> Iterator[Any]:
        try:
            # Without pre-buffering, memory does not grow with the number of row groups.
            with self._path.open("rb") as file:
                yield pq.ParquetFile(
                    file, pre_buffer=False, buffer_size=2**16, page_checksum_verification=True
                )
        except (pa.ArrowException, OSError, UnicodeError, OverflowError) as error:
            raise InputError(f"{self.name} is damaged, cut short or not a Parquet file") from error

    def _note_periods(self, field: Any) -> None:
        """Arrow knows pandas' periods only by their numbers."""
        extension = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode("latin-1")
        if getattr(field.type, "extension_name", extension) == "pandas.period":
            self.warn(
                f"{self.name}: column {field.name!r} holds periods, which are read as their count "
                "since 1970. Convert them if another site has them as text or dates",
                "periods",
                field.name,
            )

    def batches(self, selection: Selection) -> Iterator[Batch]:
        cells = CellReader(self, self._file, point_is_likely=True)
        fields = {index: self._fields[index] for index in used_columns(selection)}
        stored = [name for name in fields.values() if name not in self._ranges]
        for name in stored:
            self._note_periods(self._schema.field(name))
        done = 0
        with self._opened() as parquet:
            size = max(_BATCH_CELLS // max(len(fields), 1), 64)
            for rows in parquet.iter_batches(size, columns=stored):
                end = done + rows.num_rows
                for index, name in fields.items():
                    if name in stored and getattr(rows.column(name).type, "ordered", False):
                        self.categories[index] = typed.categories(rows.column(name)) or []
                columns = {
                    index: pa.array(self._ranges[name][done:end], pa.int64())
                    if name in self._ranges
                    else typed.plain(rows.column(name), f"{self.name}: column {name!r}")
                    for index, name in fields.items()
                }
                yield cells.batch(columns, selection, np.arange(done + 1, end + 1))
                done = end
