"""The cells of a sheet that do not hold what they seem to: errors, formulas and merged cells.

Only cells in use count. One whose value is unknown is refused, unless its row could not have been
fitted as it stands: then it is missing too, with a warning.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from peerd.core.errors import InputError
from peerd.tables.readers.batch import Batch, Coded, Selection, Source, cell_error, place
from peerd.tables.readers.cells import label_columns, used_columns
from peerd.tables.readers.labels import quote
from peerd.tables.readers.options import FileOptions, missing_setting

Rows = list[list[Any]]  # the cells are as `parsers.sheet` gives them

_CALCULATE = "Open the workbook in a spreadsheet program, recalculate all of it, and save it"
_FORMULAS = ("unsaved", "stale", "formula")


def is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


class Faults:
    def __init__(
        self, source: Source, file: FileOptions, rows: Rows, format: str, marks: list[list[Any]]
    ) -> None:
        self._source, self._file, self._rows = source, file, rows
        self._merges = [area for kind, *area in marks if kind == "merged"]
        self._kinds: dict[int, dict[int, str]] = defaultdict(dict)  # by column and row, from 0
        self._unknown: list[tuple[int, int, str]] = []
        # calamine ends the sheet at its last value.
        height = max((top + 1 for kind, top, *_ in marks if kind == "unsaved"), default=0)
        rows += [[""] * len(rows[0]) for _ in range(len(rows), height) if rows]
        zeros = True
        for kind, *area in marks:
            for row, column in self._cells(*area) if kind != "merged" else ():
                cell = rows[row][column]
                if kind in _FORMULAS:
                    zeros = zeros and cell in ("", 0)
                elif format == "xlsx" or is_filled(cell):
                    rows[row][column] = kind  # elsewhere, earlier releases took it for missing
                self._kinds[column][row] = kind
        # What a library saves in place of results, whether or not it says so.
        self._doubted = {"stale", "formula"} if zeros else {"stale"}

    def _cells(self, top: int, left: int, bottom: int, right: int) -> Iterator[tuple[int, int]]:
        """An area's cells, as far as the sheet has them."""
        height, width = len(self._rows), len(self._rows[0]) if self._rows else 0
        rows, columns = range(top, min(bottom + 1, height)), range(left, min(right + 1, width))
        return itertools.product(rows, columns)

    def names_above(self, header: int) -> dict[int, Any]:
        """By column: the cells that are merged down into the header, as under a heading."""
        return {
            left: self._rows[top][left]
            for top, left, bottom, right in self._merges
            if top < header <= bottom and left == right < len(self._rows[top])
        }

    def mend(self, table: Mapping[int, list[Any]], first: int, selection: Selection) -> None:
        """Prepare `table`, the sheet's rows from index `first` on that are not blank, by number."""
        used, labels = used_columns(selection), label_columns(selection)
        marks = self._file.missing_cells() | {"#N/A"}
        for column in used:
            for row, kind in self._kinds[column].items():
                cell = self._rows[row][column]
                named = (*selection.known.get(column, ()), *selection.kept.get(column, ()))
                if row < first or kind in marks or kind in named:
                    continue
                if kind in self._doubted and row + 1 in table:
                    problem = "has formulas whose saved values may never have been calculated"
                    self._warn(column, f"{problem}. {_CALCULATE}", "formulas")
                elif kind == "unsaved" and not is_filled(cell):
                    self._unknown.append((row + 1, column, kind))
                elif kind not in _FORMULAS and not is_filled(cell):
                    self._warn_of(column, kind)
                elif kind not in _FORMULAS and column in labels:  # among numbers it is refused
                    self._rows[row][column] = ""
                    self._unknown.append((row + 1, column, kind))
        self._fill_merges(table, first, used)

    def _fill_merges(self, table: Mapping[int, list[Any]], first: int, used: list[int]) -> None:
        """A value holds for the rows that it is merged over, but not for other columns."""
        # A row with no value of its own only continues the one above, and must not repeat it.
        own = {
            n for n, row in table.items() if self._merges and any(is_filled(row[c]) for c in used)
        }
        # From the bottom up, since pandas writes .ods files whose merges run into the next.
        for top, left, *end in sorted(self._merges, reverse=True):
            for row, column in self._cells(top, left, *end) if top >= first else ():
                value, cell = self._rows[top][left], self._rows[row][column]
                if column not in used or row + 1 not in table:
                    continue
                if is_filled(cell) or not is_filled(value):
                    continue
                if column == left and row + 1 in own:
                    self._rows[row][column] = value
                    reading = "Each of their rows gets the value"
                else:
                    reading = "Those merged sideways, or in a row with no other value, are missing"
                self._warn(column, f"has merged cells. {reading}", "merged")

    def check(self, batch: Batch, selection: Selection) -> None:
        """Refuse or warn of the unknown cells, which `batch` has as missing ones."""
        if not self._unknown:
            return
        gaps = np.isnan(batch.numbers).sum(axis=1)
        for values in (*batch.categories, batch.target):
            if values is not None:
                gaps += values.codes < 0 if isinstance(values, Coded) else np.isnan(values)
        counts = np.bincount([number for number, _, _ in self._unknown])
        missing = dict(zip(batch.row_numbers.tolist(), gaps.tolist(), strict=True))
        width = len(used_columns(selection))
        for number, column, kind in sorted(self._unknown):
            only_scores = column == selection.target and column in selection.known
            # Such a row may be one of totals, or a template's that was never filled in.
            no_data = kind == "unsaved" and counts[number] == width
            spared = only_scores or no_data or number in self._source.captions
            if missing.get(number) == counts[number] and not spared:
                raise self._refusal(number, column, kind)
            self._warn_of(column, kind)
        if gaps.min(initial=width) == width:  # no value at all, so no warning would be seen
            raise self._refusal(*min(self._unknown))

    def _refusal(self, number: int, column: int, kind: str) -> InputError:
        where = place(self._source.name, number, self._source.named(column))
        if kind == "unsaved":
            return InputError(f"{where}: the formula was never calculated. {_CALCULATE}")
        error = cell_error(where, quote(kind), "is a spreadsheet's error", "Correct it")
        marks = [kind, *sorted(self._file.missing_cells())]
        return InputError(
            f"{error}; or, if it means a missing value, set `missing` and {missing_setting(marks)}",
            shared=error.shared,
        )

    def _warn_of(self, column: int, kind: str) -> None:
        if kind == "unsaved":
            problem = "has formulas that were never calculated, which count as missing"
            self._warn(column, f"{problem}. {_CALCULATE}", "formulas")
        else:
            self._warn(column, f"has the error {quote(kind)}, which counts as missing", "gap_mark")

    def _warn(self, column: int, text: str, kind: str) -> None:
        self._source.warn(f"{self._source.column(column)} {text}", kind, self._source.named(column))
