"""The files of SPSS, Stata and SAS, through ReadStat."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from peerd.errors import InputError
from peerd.readers import apart
from peerd.readers.batch import Batch, Selection, Source
from peerd.readers.cells import CellReader, numeric_columns, used_columns
from peerd.readers.labels import tidy
from peerd.readers.options import FileOptions, setting
from peerd.readers.time_formats import as_times
from peerd.readers.value_labels import Codebook

_KINDS = {
    "sav": "an SPSS file",
    "dta": "a Stata file",
    "sas7bdat": "a SAS file",
    "xpt": "a SAS transport file",
}


class PackageSource(Source):
    def __init__(self, path: Path, file: FileOptions, format: str) -> None:
        super().__init__(str(path))
        self._path, self._file, self._format = path, file, format
        self._variables = self._parse("variables")
        self.columns = [tidy(name or "") for name in self._variables["names"]]
        # A transport file does not say how many rows it has, but it comes in cards of 80 bytes.
        if not self.columns or (format == "xpt" and path.stat().st_size % 80):
            raise self._damaged()

    def _damaged(self) -> InputError:
        return InputError(f"{self.name} is damaged, cut short or not {_KINDS[self._format]}")

    def _parse(self, task: str, **arguments: Any) -> Any:
        def parse(encoding: str | None) -> Any:
            kind = _KINDS[self._format]
            return apart.parse(
                self._path, kind, task, format=self._format, encoding=encoding, **arguments
            )

        try:
            return parse(None)  # what the file says outranks a setting that all sites may share
        except InputError as error:
            if not re.search("encoding|codec|character set", str(error).removeprefix(self.name)):
                raise
        if self._file.encoding is None:
            raise InputError(
                f"{self.name} is damaged, or does not say how its text is encoded. Name its code "
                f"page; that of Western Europe is {setting('encoding', 'cp1252')}"
            )
        return parse(self._file.encoding)

    def batches(self, selection: Selection) -> Iterator[Batch]:
        indices, numeric = used_columns(selection), set(numeric_columns(selection))
        columns, rows = {}, 0
        as_before = selection.revision is not None and selection.revision <= 2
        for index, found in zip(indices, self._parse("columns", indices=indices), strict=True):
            column = self._typed(found, index, as_before)
            rows = len(column)
            if (self._variables["rows"] or 0) > 0 and rows != self._variables["rows"]:
                raise self._damaged()
            if found["labels"] and self._file.value_labels is not False:
                book = Codebook(self, self._file, index, column, found)
                if index in numeric:
                    column = book.numbers(as_before=as_before)
                else:
                    training = selection.revision is None
                    column = book.labels(are_classes=training and index == selection.target)
            columns[index] = column
        if rows:
            cells = CellReader(self, self._file, point_is_likely=True)
            yield cells.batch(columns, selection, np.arange(1, rows + 1))

    def _typed(self, found: dict[str, Any], index: int, as_before: bool) -> Any:
        if found["storage"] == "string":
            return pa.array(found["values"], pa.string())
        values = np.frombuffer(found["values"], np.float64)
        times = as_times(self, index, values, self._format, found["shown"], as_before=as_before)
        if times is not None:
            return times
        return pa.array(values.astype(np.float32) if found["storage"] == "float" else values)
