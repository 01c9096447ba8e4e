"""Arrow columns to a batch of numbers and labels, whichever way their cells spell them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.tables.readers import typed
from peerd.tables.readers.batch import Batch, Coded, Selection, Source
from peerd.tables.readers.labels import BOOLEANS, by_value, canonical, is_number, spelling, tidy
from peerd.tables.readers.numbers import DOTS, EITHER, SHEET_ERROR, NumberReader
from peerd.tables.readers.options import MISSING_VALUES, FileOptions, missing_setting

_SAMPLE_ROWS, _SAMPLE_VALUES = 2**15, 200


@dataclass(frozen=True)
class Mixed:
    """A column with a type for each cell, as in a workbook. No row has a value in both."""

    text: Any
    typed: Any  # float64 where numbers are wanted, or else the text of `typed.texts`


def _is_text(column: Any) -> bool:
    return bool(pa.types.is_string(column.type))


class CellReader:
    """Converts one file's cells, and remembers what they have shown of how it is written."""

    def __init__(self, source: Source, file: FileOptions, *, point_is_likely: bool) -> None:
        self.numbers = NumberReader(source, file, point_is_likely=point_is_likely)
        self.missing = self.numbers.missing
        self._worded: set[int] = set()  # the columns of labels that are not all numbers
        self._source = source
        self._point_is_likely = point_is_likely

    def batch(
        self, columns: Mapping[int, Any], selection: Selection, row_numbers: NDArray[np.int64]
    ) -> Batch:
        """`columns` holds `typed.plain` or `Mixed` columns, by their position in the file."""
        if selection.stored_units:
            columns = {index: self._as_stored(column, index) for index, column in columns.items()}
        texts = {}
        for index in numeric_columns(selection):
            cells = columns[index].text if isinstance(columns[index], Mixed) else columns[index]
            if _is_text(cells):
                texts[index] = cells
        parsed = self.numbers.from_text(texts, row_numbers, selection.target)

        def values(index: int) -> Vector:
            column, found = columns[index], parsed.get(index)
            if found is None and index in selection.exact and column.type == pa.float32():
                column = column.cast(pa.string()).cast(pa.float64())
            if found is None:
                return self.numbers.from_typed(column, index)
            if isinstance(column, Mixed):
                return np.where(
                    np.isnan(found), self.numbers.from_typed(column.typed, index), found
                )
            return found

        def labels(index: int) -> Coded:
            if not selection.is_sample:
                return self._coded(columns[index], index, selection)
            levels = self._coded(_first_values(columns[index]), index, selection).levels
            return Coded(
                levels, np.broadcast_to(np.int32(min(len(levels), 1) - 1), len(row_numbers))
            )

        numbers = np.empty((len(row_numbers), len(selection.numeric or ())), order="F")
        for position, index in enumerate(selection.numeric or ()):
            numbers[:, position] = values(index)
        target: Coded | Vector | None = None
        if (at := selection.target) is not None:
            target = labels(at) if selection.classify else values(at).copy()
        return Batch(numbers, list(map(labels, selection.categorical)), target, row_numbers)

    def _as_stored(self, column: Any, index: int) -> Any:
        if isinstance(column, Mixed) or not pa.types.is_duration(column.type):
            return column
        self._source.warn(
            f"{self._source.column(index)} holds durations in {column.type.unit}, and the model "
            "is from an earlier peerd, which did not record their unit. If it may differ, fit the "
            "model again",
            "durations",
            self._source.named(index),
        )
        return column.cast(pa.int64())

    def _coded(self, column: Any, index: int, selection: Selection) -> Coded:
        if isinstance(column, Mixed):
            text = self._coded(column.text, index, selection)
            rest = self._typed_labels(column.typed)
            codes = np.where(rest.codes < 0, text.codes, rest.codes + len(text.levels))
            return Coded.of([*text.levels, *rest.levels, None], codes, typed=not text.levels)
        if not _is_text(column):
            return self._typed_labels(typed.texts(column))
        cells, indices = typed.distinct(column)
        kept = selection.kept.get(index, ())
        labels = [tidy(x) if x and tidy(x) in kept else self._label(x) for x in cells]
        gaps = self._dots_that_are_gaps(labels, index, selection.known.get(index, ()))
        for mark in MISSING_VALUES:
            if mark in labels and mark not in (*selection.known.get(index, ()), *kept):
                self._source.warn(
                    f"{self._source.column(index)} has the label {mark!r}, since "
                    "`missing_values` replaces the usual marks. If it means a missing value, add "
                    "it to that list",
                    "gap_mark",
                    self._source.named(index),
                )
        for label in filter(SHEET_ERROR.fullmatch, (x for x in labels if x and x not in kept)):
            self._source.warn(
                f"{self._source.column(index)} has the label {label!r}, which is how a spreadsheet "
                "shows an error. Correct it, or add it to `missing_values`",
                "gap_mark",
                self._source.named(index),
            )
        return Coded.of([None if label in gaps else label for label in labels], indices)

    def _dots_that_are_gaps(
        self, labels: Sequence[str | None], index: int, known: Sequence[str]
    ) -> set[str]:
        """Among words, "." or ".c" may be a label, unless the file writes missing numbers so."""
        others = [label for label in labels if label is not None and label not in DOTS]
        if index not in self._worded and not all(is_number(x) or x in BOOLEANS for x in others):
            self._worded.add(index)
        dots = {label for label in labels if label is not None and label in DOTS} - {*known}
        if self.numbers.usual_marks and index not in self._worded and others:
            return dots
        if (
            "." in dots
            and self.numbers.usual_marks
            and (self.numbers.met_dots or index not in self._worded)
        ):
            return {"."}
        if "." in dots:
            marks = [".", *MISSING_VALUES] if self.numbers.usual_marks else ["."]
            self._source.warn(
                f"{self._source.column(index)} has the label '.'. If it marks a missing value, set "
                + missing_setting([*marks, *sorted(self.missing)]),
                "gap_mark",
                self._source.named(index),
            )
        return set()

    def _label(self, cell: str | None) -> str | None:
        if cell is None or (cell := tidy(cell)) in self.missing:
            return None
        undecided = "." if self._point_is_likely or re.match(EITHER, cell) else ".,"
        label = spelling(cell, self.numbers.decimal or undecided)
        value = by_value(label) if self.numbers.codes else label
        return None if value in self.missing else label

    def _typed_labels(self, texts: Any) -> Coded:
        """These never had a decimal comma, and 1.10 among them is the number 1.1."""
        cells, indices = typed.distinct(texts)
        labels = [canonical(cell or "") for cell in cells]
        gaps = self.missing | {x for x in labels if is_number(x) and float(x) in self.numbers.codes}
        return Coded.of([None if label in gaps else label for label in labels], indices, True)


def _first_values(column: Any) -> Any:
    """A few of the column's different values, as far as that shows what it holds."""
    if isinstance(column, Mixed):
        text, rest = _first_values(column.text), _first_values(column.typed)
        gaps = [pa.nulls(len(part), pa.string()) for part in (rest, text)]
        return Mixed(pa.concat_arrays([text, gaps[0]]), pa.concat_arrays([gaps[1], rest]))
    found = pa.array([], pa.string())
    for start in range(0, len(column), _SAMPLE_ROWS):
        part = column.slice(start, _SAMPLE_ROWS)
        part = part.combine_chunks() if isinstance(part, pa.ChunkedArray) else part
        part = part.filter(pc.invert(part.is_null(nan_is_null=True)))
        if not _is_text(part):  # whose values are all of one kind
            part = part.slice(0, 1)
            part = typed.texts(part.cast(pa.int64()) if pa.types.is_duration(part.type) else part)
        found = pc.unique(pa.concat_arrays([found, part]))
        if set(found.slice(0, _SAMPLE_VALUES).to_pylist()) - {"", *MISSING_VALUES}:
            break
    return found.slice(0, _SAMPLE_VALUES)


def numeric_columns(selection: Selection) -> list[int]:
    target = [] if selection.classify or selection.target is None else [selection.target]
    return [*(selection.numeric or ()), *target]


def label_columns(selection: Selection) -> list[int]:
    target = [selection.target] if selection.classify and selection.target is not None else []
    return [*selection.categorical, *target]


def used_columns(selection: Selection) -> list[int]:
    return [*numeric_columns(selection), *label_columns(selection)]
