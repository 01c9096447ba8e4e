"""Data frames in memory, from pandas, Polars or anything else that Arrow can take in."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from peerd.errors import InputError
from peerd.readers.batch import Batch, Selection
from peerd.readers.cells import CellReader, label_columns, numeric_columns
from peerd.readers.labels import tidy
from peerd.readers.options import FileOptions
from peerd.readers.parquet import plain_column


class FrameSource:
    target_apart = False

    def __init__(self, frame: Any) -> None:
        self.name = "the data frame"
        self._frame = frame
        self._fields = list(getattr(frame, "column_names", frame.columns))
        self.columns: list[str] | None = [tidy(str(field)) for field in self._fields]

    def batches(self, selection: Selection) -> Iterator[Batch]:
        numeric = set(numeric_columns(selection))
        columns = {}
        for index in (*numeric, *label_columns(selection)):
            where = f"{self.name}: column {self._fields[index]!r}"
            try:
                column = pa.array(self._frame[self._fields[index]])
            except (pa.ArrowException, TypeError) as error:
                raise InputError(f"{where} mixes values of several types") from error
            columns[index] = plain_column(column, where, numeric=index in numeric)
        cells = CellReader(self.name, self.columns or [], FileOptions(), point_is_likely=True)
        yield cells.batch(columns, selection, np.arange(1, len(self._frame) + 1))
