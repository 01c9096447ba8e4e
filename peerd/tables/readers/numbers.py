"""Cells to numbers, whatever their decimal mark, grouping, type or mark for a missing one."""

import re
import string
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.tables.readers import typed
from peerd.tables.readers.batch import Coded, Source, cell_error, place
from peerd.tables.readers.captions import is_caption
from peerd.tables.readers.labels import (
    OTHER_MARK,
    SPACES,
    WRITTEN,
    column_key,
    is_number,
    quote,
    spelling,
    tidy,
)
from peerd.tables.readers.options import MISSING_VALUES, FileOptions, missing_setting, setting

_PADDING = " \t\r\n\u00a0\u202f\u2009\u3000\ufeff\u200b\u200e\u200f"
EITHER = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_DURATION = r"^(-?[0-9]{1,9}) days \+?([0-9]{2}):([0-9]{2}):([0-9]{2}(?:\.[0-9]+)?)$"
_NUMBER = {decimal: pattern.pattern for decimal, pattern in WRITTEN.items()}
_BOUND = re.compile(
    r"(?i)([<>≤≥＜＞]=?|=[<>]|(less|more|greater) than|below|above|under|over) ?"
    r"(-?[.,]?\d.*|[LU]?LO[DQ])|\d[\d.,]* ?\+|B[DL][LQ]|BQL|[AB]LOQ"
)
_ANSWERS = {"yes", "no", "y", "n", "t", "f", "ja", "nein", "oui", "non", "sí", "si", "tak", "nie"}
SHEET_ERROR = re.compile(r"#[^\W\d_]+(/0)?[!?]|Err:\d{3}")  # as #REF!, or German's #BEZUG!
# What Stata and SAS write for a missing number.
DOTS = frozenset("." + tag for tag in ("", "_", *string.ascii_letters))


def _matches(cells: Any, pattern: str) -> Any:
    return pc.match_substring_regex(cells, pattern)


def _any(flags: Any) -> bool:
    return bool(pc.any(flags).as_py())


class NumberReader:
    """Converts one file's cells, and remembers the decimal mark once a cell has shown it.

    1,234 and 1.234 show nothing. Until some other cell does, 1.234 has a decimal point only if
    `point_is_likely`, and 1,234 is an error.
    """

    def __init__(self, source: Source, file: FileOptions, *, point_is_likely: bool) -> None:
        self.decimal: str | None = file.decimal
        self.missing = file.missing_cells()
        # A code such as -999 is missing however it is written or stored.
        marks = (spelling(mark, file.decimal or ".") for mark in self.missing)
        self.codes = [float(mark) for mark in (*self.missing, *marks) if is_number(mark)]
        self.usual_marks = self.missing >= {*MISSING_VALUES}  # with which `DOTS` are missing too
        self.met_dots = False
        self._comma_unproven = file.decimal == "," and point_is_likely
        self._source = source
        self._names = source.columns or []
        self._point_is_likely = point_is_likely

    def from_text(
        self, columns: Mapping[int, Any], row_numbers: NDArray[np.int64], target: int | None
    ) -> dict[int, Vector]:
        """All of a batch's columns of text at once, since any of them may show the mark."""
        texts = {index: self._trimmed(cells) for index, cells in columns.items()}
        if self.decimal is None:
            self._learn_decimal(texts, row_numbers)
        elif self._comma_unproven:
            self._doubt_comma(texts)
        return {
            index: self._without_codes(self._parse(cells, index, row_numbers, index == target))
            for index, cells in texts.items()
        }

    def from_typed(self, column: Any, index: int) -> Vector:
        if pa.types.is_duration(column.type):
            note_durations(self._source, index)
        elif not typed.is_numeric(column.type):
            raise dates_error(self._source.column(index))
        stored = np.float32 if column.type == pa.float32() else np.float64
        return self._without_codes(typed.numbers(column), stored)

    def _without_codes(self, found: Vector, stored: type = np.float64) -> Vector:
        if not self.codes:
            return found
        with np.errstate(over="ignore"):
            return np.where(np.isin(found, np.array(self.codes, stored)), np.nan, found)

    def _trimmed(self, cells: Any) -> Any:
        cells = pc.replace_substring(pc.utf8_trim(cells, _PADDING), "−", "-")
        cells = pc.if_else(pc.is_in(cells, pa.array(sorted(self.missing))), None, cells)
        if self.usual_marks and _any(dots := pc.is_in(cells, pa.array(sorted(DOTS)))):
            self.met_dots = True
            return pc.if_else(dots, None, cells)
        return cells

    def _learn_decimal(self, texts: Mapping[int, Any], row_numbers: NDArray[np.int64]) -> None:
        marked = {i: cells for i, cells in texts.items() if _any(_matches(cells, "[.,]"))}
        for cells in marked.values():
            point, comma = (_matches(cells, _NUMBER[decimal]) for decimal in ".,")
            points, commas = (pc.sum(flags).as_py() or 0 for flags in (point, comma))
            if points != commas:
                self.decimal = "." if points > commas else ","
                return
        for index, cells in marked.items():
            unclear = _matches(cells, EITHER)
            if self._point_is_likely and _any(unclear):
                unclear = pc.and_(unclear, pc.match_substring(cells, ","))
                self.decimal = "."
            if _any(unclear):
                row = pc.index(unclear, True).as_py()
                raise cell_error(
                    place(self._source.name, row_numbers[row], self._names[index]),
                    quote(cells[row].as_py()),
                    "may have a decimal mark or a thousands separator",
                    f"If this file writes a half as 0.5, set {setting('decimal', '.')} for it; "
                    f"if as 0,5, set {setting('decimal', ',')}",
                )

    def _doubt_comma(self, texts: Mapping[int, Any]) -> None:
        """A setting meant for another site would make this one's 1.125 a thousand times larger."""
        if any(_any(pc.match_substring(cells, ",")) for cells in texts.values()):
            self._comma_unproven = False
            return
        for index, cells in texts.items():
            if _any(_matches(cells, EITHER)):
                self._source.warn(
                    f"{self._source.column(index)} has numbers such as 1.234, and with "
                    'decimal = "," the point separates thousands. If it is a decimal point here, '
                    "set `decimal` only for the sites that need it",
                    "decimal",
                    self._source.named(index),
                )

    def _parse(
        self, cells: Any, index: int, row_numbers: NDArray[np.int64], is_target: bool
    ) -> Vector:
        decimal = self.decimal or "."
        if decimal == "." or not _any(pc.match_substring(cells, ".")):
            try:
                plain = cells if decimal == "." else pc.replace_substring(cells, ",", ".")
                return np.asarray(plain.cast(pa.float64()).to_numpy(zero_copy_only=False))
            except pa.ArrowInvalid:
                pass
        if pc.all(_matches(cells, _DURATION)).as_py():
            note_durations(self._source, index)
            return np.array([_seconds(cell) for cell in cells.to_pylist()])
        plain = cells
        for word, digit in (("true", "1"), ("false", "0")):
            plain = pc.if_else(pc.equal(pc.ascii_lower(plain), word), digit, plain)
        valid = _matches(plain, f"{_NUMBER[decimal]}|^[+-]?(?i:inf|infinity|nan)$")
        if (row := pc.index(valid, False).as_py()) >= 0 and self._source.words is not None:
            others = pc.invert(valid).fill_null(False)
            words, codes = typed.distinct(cells.filter(others))
            found = row_numbers[np.asarray(others)], Coded.of(list(map(tidy, words)), codes)
            self._source.words.setdefault(index, []).append(found)
            plain = pc.if_else(others, None, plain)
        elif row >= 0:
            where = place(self._source.name, row_numbers[row], self._names[index])
            good = pc.sum(valid).as_py() + valid.null_count
            stray = pc.any(valid).as_py() is not False and 2 * good >= len(valid)
            raise self._not_a_number(where, cells[row].as_py(), index, is_target, stray)
        plain = pc.replace_substring_regex(plain, f"[{OTHER_MARK[decimal]}{SPACES}]", "")
        plain = pc.replace_substring(plain, ",", ".")
        return np.asarray(plain.cast(pa.float64()).to_numpy(zero_copy_only=False))

    def _not_a_number(
        self, where: str, cell: str, index: int, is_target: bool, stray: bool
    ) -> InputError:
        """What is wrong with a cell, which is a `stray` if most of its column is numbers."""
        decimal = self.decimal or "."
        if WRITTEN[OTHER_MARK[decimal]].match(cell):
            return cell_error(
                where,
                quote(cell),
                f'is not a number with the decimal mark "{decimal}"',
                "Correct it; or, if the whole file has the other mark, set "
                f"{setting('decimal', OTHER_MARK[decimal])} for this file",
            )
        if column_key(cell) == column_key(self._names[index]):
            problem = "repeats the header, as when files are joined"
            return cell_error(where, quote(cell), problem, "Delete that row")
        if stray and is_caption(cell):
            advice = "If its row sums up the others, delete that row"
            return cell_error(where, quote(cell), "is not a number", advice)
        if _BOUND.fullmatch(cell):
            return InputError(
                f"{where}: {quote(cell)} is not a number but a bound, such as a limit of "
                "detection. Taking the bound for the value, or leaving out such rows, biases the "
                "fit. Agree with all sites on what stands in for such values, or cut the column "
                "into ranges and list it in `categorical`",
                shared=f"{where}: the value is not a number",
            )
        if SHEET_ERROR.fullmatch(cell):
            kind = "It is a spreadsheet's error, so correct its formula"
        elif is_target:
            kind = 'Only for a target with classes, use model = "logistic"'
        else:
            kind = (
                "List the column in `categorical` only if it holds categories and not amounts, "
                "or in `drop` to leave it out"
            )
        if cell.casefold() in _ANSWERS:
            mend = "To use yes and no as numbers, write them as 1 and 0"
        elif re.search(r"\d", cell) and "#" not in cell:
            mend = "Write numbers in plain digits and in one unit, without its symbol or brackets"
        else:
            marks = [cell, *(MISSING_VALUES if self.usual_marks else ()), *sorted(self.missing)]
            mend = f"If this marks a missing value, set `missing` and {missing_setting(marks)}"
        advice = f"{mend}. {kind}" if stray else f"{kind}. {mend}"
        return InputError(
            f"{where}: {quote(cell)} is not a number. {advice if len(cell) <= 40 else kind}",
            shared=f"{where}: the value is not a number",
        )


def _seconds(cell: str | None) -> float:
    if not (parts := re.match(_DURATION, cell or "")):
        return np.nan
    days, hours, minutes, seconds = map(float, parts.groups())
    return days * 86400 + hours * 3600 + minutes * 60 + seconds


def dates_error(where: str) -> InputError:
    return InputError(
        f"{where} holds dates or times, which are not numbers. Turn them into numbers, such as "
        "the days since a date that all sites share, or leave the column out with `drop`"
    )


def note_durations(source: Source, index: int) -> None:
    source.warn(
        f"{source.column(index)} holds durations, which are read as seconds",
        "durations",
        source.named(index),
    )
