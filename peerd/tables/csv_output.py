"""CSV that people will open in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerd.tables.readers.labels import is_number


def text_cell(label: object) -> str:
    """The label as text that a spreadsheet shows and does not run."""
    text = str(label)
    runs = text.lstrip().startswith(("=", "+", "-", "@", "＝", "＋", "－", "＠"))
    return f"'{text}" if runs and not is_number(text) else text


def rows_as_csv(rows: Iterable[Sequence[object]]) -> bytes:
    """In UTF-8 whatever the locale, which may be unable to spell a label."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode(errors="backslashreplace")


def columns_as_csv(columns: Mapping[str, NDArray[Any]]) -> bytes:
    cells = [
        np.where(np.isnan(column), "NaN", column.astype(object))
        if column.dtype.kind == "f"
        else list(map(text_cell, column))
        for column in columns.values()
    ]
    return rows_as_csv([list(columns), *zip(*cells, strict=True)])
