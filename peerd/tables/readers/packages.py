"""The files of SPSS, Stata and SAS, through ReadStat."""

import mmap
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from peerd.core.errors import InputError
from peerd.tables.readers import parser_process
from peerd.tables.readers.batch import Batch, Selection, Source
from peerd.tables.readers.cells import CellReader, numeric_columns, used_columns
from peerd.tables.readers.labels import column_key, listing, quote, tidy
from peerd.tables.readers.options import FileOptions, setting
from peerd.tables.readers.time_formats import as_times
from peerd.tables.readers.unstated_encoding import decode, is_unstated
from peerd.tables.readers.value_labels import Codebook

_KINDS = {
    "sav": "an SPSS file",
    "dta": "a Stata file",
    "sas7bdat": "a SAS file",
    "xpt": "a SAS transport file",
}
_CARD = 80
# Two cards in a row, which no data holds by chance. Files that were joined repeat the library's.
_HEADERS = re.compile(
    rb"HEADER RECORD\*{7}(?:LIB(?:RARY|V8  ) HEADER RECORD!{7}"
    rb"|MEMB(?:ER|V8)  HEADER.{46}HEADER RECORD\*{7}DSC(RPTR|PTV8).{53}.{8}(.{32}))",
    re.DOTALL,
)


class PackageSource(Source):
    def __init__(self, path: Path, file: FileOptions, format: str, expected: Sequence[str]) -> None:
        super().__init__(str(path))
        self._path, self._file, self._format = path, file, format
        self._unstated = is_unstated(path, format)
        self._span: tuple[int, int] | None = None
        if format == "xpt" and len(found := members(path)) > 1:
            self._choose_member(found, expected)
        self._variables = self._parse("variables")
        names = [name or "" for name in self._variables["names"]]
        self.columns = [tidy(self._decoded(name, expected)[0]) for name in names]
        # A transport file does not say how many rows it has, but it comes in cards of 80 bytes.
        if not self.columns or (format == "xpt" and path.stat().st_size % 80):
            raise self._damaged()

    def variable_label(self, index: int) -> str:
        return tidy(self._decoded(self._variables["titles"][index], ())[0])

    def holds_labels(self, index: int) -> bool:
        """Whether the file declares text, dates or value labels here, and not plain numbers."""
        found = self._variables
        if found["labelled"][index] and self._file.value_labels is not False:
            return True
        shown = found["shown"][index]
        times = as_times(self, index, np.empty(0), self._format, shown, as_before=False)
        is_date = times is not None and pa.types.is_timestamp(times.type)
        return bool(is_date or found["storage"][index] == "string")

    def _choose_member(
        self, every: list[tuple[str, tuple[int, int]]], expected: Sequence[str]
    ) -> None:
        """The data set that `sheet` names, or else the only one with the expected columns."""
        found = [m for m in every if column_key(m[0]) == column_key(self._file.sheet or "")]
        if self._file.sheet is None:
            for member in every:
                self._span = member[1]
                names = {column_key(name or "") for name in self._parse("variables")["names"]}
                found += [member] * (names >= {*map(column_key, expected)})
        if len(found) != 1:
            problem = f"{self.name} holds several data sets"
            raise InputError(
                f"{problem}: {listing([name for name, _ in every])}. One is read, so put all rows "
                f"in it, and name it, as in {setting('sheet', (found or every)[0][0])}",
                shared=problem,
            )
        self.name, self._span = f"{self.name}, data set {quote(found[0][0])}", found[0][1]

    def _damaged(self) -> InputError:
        return InputError(f"{self.name} is damaged, cut short or not {_KINDS[self._format]}")

    def _parse(self, task: str, **arguments: Any) -> Any:
        arguments |= {"format": self._format, "span": self._span}

        def parse(encoding: str | None) -> Any:
            return parser_process.parse(
                self._path, _KINDS[self._format], task, encoding=encoding, **arguments
            )

        if self._unstated:
            return parse("ISO-8859-1")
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
            if self._unstated:
                self._decode_column(found, index, selection)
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

    def _decoded(self, text: str, known: Sequence[str]) -> tuple[str, bool]:
        """As `decode`, but a model that was fitted to garbled text must still find it."""
        if not self._unstated or text.isascii():
            return text, False
        meant = decode(text, self._file.encoding)
        western = text.encode("latin-1").decode("cp1252", "replace")
        return (western, False) if tidy(western) in known and tidy(meant[0]) not in known else meant

    def _decode_column(self, found: dict[str, Any], index: int, selection: Selection) -> None:
        cells = found["values"] if found["storage"] == "string" else []
        texts = {x for x in chain(cells, *found["labels"]) if isinstance(x, str)}
        decoded = {text: self._decoded(text, selection.known.get(index, ())) for text in texts}
        meant = {text: new for text, (new, _) in decoded.items()}
        found["labels"] = [[meant.get(x, x) for x in pair] for pair in found["labels"]]
        if cells:
            found["values"] = [meant.get(cell) for cell in cells]
        garbled = sorted(new for new, is_odd in decoded.values() if is_odd)
        if not garbled or index in numeric_columns(selection):
            return
        problem = f"{self.column(index)} has text that does not look Western European"
        advice = (
            f"The file does not state its code page; name it, as in {setting('encoding', 'cp1250')}"
        )
        message = f"{problem}, such as {quote(garbled[0])}. {advice}"
        if "\ufffd" in "".join(garbled):  # a byte that Windows-1252 lacks
            raise InputError(message, shared=f"{problem}. {advice}")
        self.warn(message, "encoding", self.named(index))

    def _typed(self, found: dict[str, Any], index: int, as_before: bool) -> Any:
        if found["storage"] == "string":
            return pa.array(found["values"], pa.string())
        values = np.frombuffer(found["values"], np.float64)
        times = as_times(self, index, values, self._format, found["shown"], as_before=as_before)
        if times is not None:
            return times
        return pa.array(values.astype(np.float32) if found["storage"] == "float" else values)


def members(path: Path) -> list[tuple[str, tuple[int, int]]]:
    """An .xpt's data sets and their bytes. ReadStat would read later ones as rows of the first."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw:
        found = [(m.start(), m[1], m[2]) for m in _HEADERS.finditer(raw) if not m.start() % _CARD]
        ends = [start for start, _, _ in found] + [len(raw)]
    return [
        (name[: 8 if version == b"RPTR" else 32].decode("latin-1").strip(), (start, end))
        for (start, version, name), end in zip(found, ends[1:], strict=True)
        if version
    ]
