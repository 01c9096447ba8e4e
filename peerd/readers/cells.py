"""Arrow columns to numbers and labels, whichever way their cells spell them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from peerd.readers.batch import Batch, Coded, Selection, cell_error, place
from peerd.readers.labels import canonical, column_key, is_number, quote, tidy
from peerd.readers.options import FileOptions, setting
from peerd.vectors import Vector

_SPACES = " '’\u00a0\u202f\u2009"
_PADDING = " \t\r\n\u00a0\u202f\u2009\u3000\ufeff\u200b\u200e\u200f"
_EITHER = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    """Numbers with this decimal mark, their digits grouped by threes or in India's way."""
    mark = f"[{_OTHER[decimal]}{_SPACES}]"
    grouped = f"[1-9][0-9]{{0,2}}({mark}[0-9]{{3}})+|[1-9][0-9]?({mark}[0-9]{{2}})+{mark}[0-9]{{3}}"
    return f"^[+-]?(([0-9]+|{grouped})([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][+-]?[0-9]+)?$"


_NUMBER = {decimal: _pattern(decimal) for decimal in ".,"}


def _matches(cells: Any, pattern: str) -> Any:
    return pc.match_substring_regex(cells, pattern)


def _any(flags: Any) -> bool:
    return bool(pc.any(flags).as_py())


def _is_text(column: Any) -> bool:
    return bool(pa.types.is_string(column.type))


def _diagnose(cell: str, column: str, decimal: str, is_target: bool) -> tuple[str, str]:
    """What is wrong with a cell of a numeric column, and what to do."""
    if re.match(_NUMBER[_OTHER[decimal]], cell):
        return (
            f'is not a number with the decimal mark "{decimal}"',
            f"Use one mark throughout, and name it: {setting('decimal', _OTHER[decimal])}",
        )
    if column_key(cell) == column_key(column):
        return "repeats the header, as when files are joined", "Delete that row"
    advice = (
        'For a target with classes use model = "logistic"'
        if is_target
        else "List the column in `categorical` if it holds categories, or in `drop` to leave it out"
    )
    if re.search(r"\d", cell) and "#" not in cell:
        advice += ". Write numbers in plain digits, with no unit, currency sign or brackets"
    else:
        advice += (
            ". If this marks a missing value, set `missing` and list the mark, "
            f"as in {setting('missing_values', ['-'])}"
        )
    return "is not a number", advice


class CellReader:
    """Converts one file's cells, and remembers the decimal mark once a cell has shown it.

    1,234 and 1.234 show nothing. Until some other cell does, 1.234 has a decimal point only if
    `point_is_likely`, and 1,234 is an error.
    """

    def __init__(
        self, source: str, names: Sequence[str], file: FileOptions, *, point_is_likely: bool
    ) -> None:
        self.decimal: str | None = file.decimal
        self.missing = file.missing_cells()
        # A code such as -999 is missing however it is written or stored.
        self._codes = [float(mark) for mark in self.missing if is_number(mark)]
        self._source = source
        self._names = names
        self._point_is_likely = point_is_likely

    def batch(
        self, columns: Mapping[int, Any], selection: Selection, row_numbers: NDArray[np.int64]
    ) -> Batch:
        """`columns` holds strings or numbers, by their position in the file."""
        numeric = numeric_columns(selection)
        texts = {i: self._trimmed(columns[i]) for i in numeric if _is_text(columns[i])}
        if self.decimal is None:
            self._learn_decimal(texts, row_numbers)

        def values(index: int) -> Vector:
            if index in texts:
                found = self._parse(texts[index], index, row_numbers, index == selection.target)
            else:
                found = np.asarray(columns[index].to_numpy(zero_copy_only=False), np.float64)
            return np.where(np.isin(found, self._codes), np.nan, found) if self._codes else found

        numbers = np.empty((len(row_numbers), len(selection.numeric or ())), order="F")
        for position, index in enumerate(selection.numeric or ()):
            numbers[:, position] = values(index)
        target: Coded | Vector | None = None
        if (at := selection.target) is not None:
            target = self._coded(columns[at]) if selection.classify else values(at).copy()
        categories = [self._coded(columns[index]) for index in selection.categorical]
        return Batch(numbers, categories, target, row_numbers)

    def _trimmed(self, cells: Any) -> Any:
        cells = pc.replace_substring(pc.utf8_trim(cells, _PADDING), "−", "-")
        return pc.if_else(pc.is_in(cells, pa.array(sorted(self.missing))), None, cells)

    def _learn_decimal(self, texts: Mapping[int, Any], row_numbers: NDArray[np.int64]) -> None:
        marked = {i: cells for i, cells in texts.items() if _any(_matches(cells, "[.,]"))}
        for cells in marked.values():
            point, comma = (_matches(cells, _NUMBER[decimal]) for decimal in ".,")
            points, commas = (pc.sum(flags).as_py() or 0 for flags in (point, comma))
            if points != commas:
                self.decimal = "." if points > commas else ","
                return
        for index, cells in marked.items():
            unclear = _matches(cells, _EITHER)
            if self._point_is_likely and _any(unclear):
                unclear = pc.and_(unclear, pc.match_substring(cells, ","))
                self.decimal = "."
            if _any(unclear):
                row = pc.index(unclear, True).as_py()
                raise cell_error(
                    place(self._source, row_numbers[row], self._names[index]),
                    quote(cells[row].as_py()),
                    "may have a decimal mark or a thousands separator",
                    f'Name the decimal mark, "." or ",", as in {setting("decimal", ",")}',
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
        plain = cells
        for word, digit in (("true", "1"), ("false", "0")):
            plain = pc.if_else(pc.equal(pc.ascii_lower(plain), word), digit, plain)
        valid = _matches(plain, f"{_NUMBER[decimal]}|^[+-]?(?i:inf|infinity|nan)$")
        if (row := pc.index(valid, False).as_py()) >= 0:
            cell, name = cells[row].as_py(), self._names[index]
            where = place(self._source, row_numbers[row], name)
            raise cell_error(where, quote(cell), *_diagnose(cell, name, decimal, is_target))
        plain = pc.replace_substring_regex(plain, f"[{_OTHER[decimal]}{_SPACES}]", "")
        plain = pc.replace_substring(plain, ",", ".")
        return np.asarray(plain.cast(pa.float64()).to_numpy(zero_copy_only=False))

    def _coded(self, column: Any) -> Coded:
        if isinstance(column, pa.ChunkedArray):
            column = column.combine_chunks()
        encoded = column.dictionary_encode(null_encoding="encode")
        labels = [self._label(value) for value in encoded.dictionary.to_pylist()]
        return Coded.of(labels, encoded.indices.to_numpy())

    def _label(self, value: str | None) -> str | None:
        if value is None or (label := tidy(value)) in self.missing:
            return None
        undecided = "." if self._point_is_likely or re.match(_EITHER, label) else ".,"
        for mark in self.decimal or undecided:
            if re.match(_NUMBER[mark], label):
                label = re.sub(f"[{_OTHER[mark]}{_SPACES}]", "", label).replace(",", ".")
                break
        label = canonical(label)
        return None if label in self.missing else label


def numeric_columns(selection: Selection) -> list[int]:
    target = [] if selection.classify or selection.target is None else [selection.target]
    return [*(selection.numeric or ()), *target]


def label_columns(selection: Selection) -> list[int]:
    target = [selection.target] if selection.classify and selection.target is not None else []
    return [*selection.categorical, *target]
