"""Excel and OpenDocument workbooks, through calamine."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from peerd.core.errors import InputError
from peerd.tables.readers import dialect, parser_process, typed
from peerd.tables.readers.batch import Batch, Selection, Source, place
from peerd.tables.readers.captions import find_captions
from peerd.tables.readers.cells import CellReader, Mixed, label_columns, numeric_columns
from peerd.tables.readers.labels import canonical, column_key, listing, quote
from peerd.tables.readers.numbers import dates_error, note_durations
from peerd.tables.readers.options import FileOptions, setting
from peerd.tables.readers.sheet_faults import Faults, Rows, is_filled

_KIND = "an Excel workbook that opens without a password"
_SAMPLE_ROWS = 100


def _text(cell: Any) -> str:
    if isinstance(cell, list):
        return str(cell[1]) if cell[0] == "date" else typed.span_text(round(cell[1] * 1e6) * 1000)
    return cell.strip() if isinstance(cell, str) else canonical(cell)


def _texts(rows: Rows) -> list[list[str]]:
    return [list(map(_text, row)) for row in rows]


class WorkbookSource(Source):
    finds_header = True

    def __init__(self, path: Path, file: FileOptions, expected: Sequence[str]) -> None:
        super().__init__(str(path))
        self._file = file
        sheet = self._choose_sheet(path, expected)
        rows, format, marks = parser_process.parse(path, _KIND, "sheet", name=sheet)
        self._faults = Faults(self, file, rows, format, marks)
        head = _texts(rows[: _SAMPLE_ROWS + (file.header_row or 0)])
        if not any(map(any, head)):
            raise InputError(f"{self.name} is empty")
        self._header_row, self._nameless = 0, list[int]()
        if file.header_row == 0:
            self.columns = dialect.numbered_columns(head)
        else:
            index = dialect.locate_header(self.name, head, file.header_row, expected)[1]
            if file.header_row is None:
                dialect.check_nothing_above(self.name, head, index)
            names = self._with_names_above(head[index], index, expected)
            self.columns, self._nameless = dialect.name_columns(names, 0)
            self._header_row = index + 1
        self._rows = {
            number: row
            for number, row in enumerate(rows, 1)
            if number > self._header_row and any(map(is_filled, row))
        }

    def _with_names_above(self, names: list[str], row: int, expected: Sequence[str]) -> list[str]:
        """Leading columns with no name in the header's own row stay unused, unless asked for."""
        first = next((at for at, name in enumerate(names) if name), 0)
        for at, cell in self._faults.names_above(row).items():
            if names[at] or not (name := _text(cell)):
                continue
            if at > first or column_key(name) in map(column_key, expected):
                names[at] = name
            else:
                self.warn(
                    f"{self.name}: column {quote(name)} is not used, since its name is merged "
                    "down from above the header. To use it, list it in `features`",
                    "merged",
                )
        return names

    def _choose_sheet(self, path: Path, expected: Sequence[str]) -> str:
        """The sheet that is named, or else the only visible one with the expected columns."""
        file = self._file
        sheets = parser_process.parse(
            path, _KIND, "sheets", rows=_SAMPLE_ROWS + (file.header_row or 0)
        )
        names: list[str] = [name for name, _, _ in sheets]
        if file.sheet is not None:
            found = [name for name in names if column_key(name) == column_key(file.sheet)]
            if not found:
                problem = f"{path} has no sheet {quote(file.sheet)}"
                raise InputError(f"{problem}; its sheets are {listing(names)}", shared=problem)
        else:
            scores = {}
            for name, visible, rows in sheets:
                head = _texts(rows)
                if visible and any(map(any, head)) and len(head) >= (file.header_row or 0):
                    scores[name] = self._score(head, expected)
            if not scores:
                raise InputError(f"{path} is empty")
            found = [name for name, score in scores.items() if score == max(scores.values())]
        if len(found) > 1:
            problem = f"{path} has several sheets that may hold the data"
            raise InputError(
                f"{problem}: {listing(found)}. One is read, so put all rows in it, and name it, "
                f"as in {setting('sheet', found[0])}",
                shared=problem,
            )
        if len(names) > 1:
            self.name = f"{path}, sheet {quote(found[0])}"
        return found[0]

    def _score(self, head: list[list[str]], expected: Sequence[str]) -> tuple[int, bool]:
        """A list of the variables has their names too, but below others and beside no numbers."""
        (named, _), index = dialect.locate_header(self.name, head, self._file.header_row, expected)
        below = [cell for row in head[index + 1 :] for cell in row]
        return named, any(cell.lstrip("-")[:1].isdigit() for cell in below)

    def batches(self, selection: Selection) -> Iterator[Batch]:
        self._faults.mend(self._rows, self._header_row, selection)
        for index in self._nameless:
            if row := next((n for n, row in self._rows.items() if is_filled(row[index])), None):
                raise InputError(
                    f"{place(self.name, row)} has a value in column {index + 1}, which has no "
                    "name in the header. Name that column, and list it in `drop` if it is a note"
                )
        cells = CellReader(self, self._file, point_is_likely=False)
        columns = {index: self._numbers(index) for index in numeric_columns(selection)}
        for index in label_columns(selection):
            column = self._column(index)
            values = [None if isinstance(cell, str) else _text(cell) for cell in column]
            columns[index] = Mixed(_written(column), pa.array(values, pa.string()))
        self.captions = find_captions(
            {n: [c if isinstance(c, str) else "" for c in row] for n, row in self._rows.items()}
        )
        batch = cells.batch(columns, selection, np.array(list(self._rows), np.int64))
        self._faults.check(batch, selection)
        if self._rows:
            yield batch

    def _column(self, index: int) -> list[Any]:
        return [row[index] for row in self._rows.values()]

    def _numbers(self, index: int) -> Mixed:
        column = self._column(index)
        values = np.full(len(column), np.nan)
        spans = plain = False
        for at, (number, cell) in enumerate(zip(self._rows, column, strict=True)):
            if isinstance(cell, list):
                spans, values[at] = True, cell[1] if cell[0] == "span" else np.nan
            elif not isinstance(cell, str):
                plain, values[at] = plain or cell != 0, cell
            # Excel turns a typed 1.5 into a date, or 1:30 into a time, without a word.
            if (spans and plain) or (isinstance(cell, list) and cell[0] == "date"):
                where = place(self.name, number, (self.columns or [])[index])
                if plain:
                    raise InputError(f"{where}: the column mixes numbers with dates or times")
                raise dates_error(where)
        if spans:
            note_durations(self, index)
        return Mixed(_written(column), pa.array(values))


def _written(column: list[Any]) -> Any:
    return pa.array([cell if isinstance(cell, str) else None for cell in column], pa.string())
