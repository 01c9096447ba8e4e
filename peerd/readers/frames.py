"""Data frames in memory, from pandas, Polars or anything else that Arrow can take in."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from peerd.errors import InputError
from peerd.readers.arrays import Targets
from peerd.readers.batch import Batch, Selection
from peerd.readers.cells import CellReader, label_columns, numeric_columns
from peerd.readers.labels import tidy
from peerd.readers.options import FileOptions
from peerd.readers.parquet import plain_column


class FrameSource:
    """A frame that holds its target, or else has it beside it as `y`."""

    def __init__(self, frame: Any, y: ArrayLike | None = None) -> None:
        self.name = "the data frame"
        self.target_apart = y is not None
        self._frame = frame
        self._fields = list(frame.column_names if _is_arrow(frame) else frame.columns)
        self._y = None if y is None else Targets(self.name, y, len(frame))
        self.columns: list[str] | None = [tidy(str(field)) for field in self._fields]

    def batches(self, selection: Selection) -> Iterator[Batch]:
        numeric = set(numeric_columns(selection))
        columns = {}
        for index in (*numeric, *label_columns(selection)):
            where = f"{self.name}: column {self._fields[index]!r}"
            column = self._frame[self._fields[index]]
            try:
                if not _is_arrow(self._frame):
                    column = column.to_arrow() if hasattr(column, "chunk_lengths") else column
                    column = column if _is_arrow(column) else pa.array(column)
            except (pa.ArrowException, TypeError) as error:
                raise InputError(f"{where} mixes values of several types") from error
            columns[index] = plain_column(column, where, numeric=index in numeric)
        cells = CellReader(self.name, self.columns or [], FileOptions(), point_is_likely=True)
        batch = cells.batch(columns, selection, np.arange(1, len(self._frame) + 1))
        yield batch if self._y is None else replace(batch, target=self._y.read(selection.classify))


def _is_arrow(value: Any) -> bool:
    return isinstance(value, pa.Table | pa.RecordBatch | pa.Array | pa.ChunkedArray)
