"""Noticing that the row taken for a header is a row of data, whose cells would leave as names."""

import numpy as np

from peerd.core.errors import InputError
from peerd.tables.readers.batch import Coded, Selection, Source
from peerd.tables.readers.labels import BOOLEANS, by_value, is_number, spelling
from peerd.tables.readers.options import FileOptions

_MOST_COLUMNS, _FEW_ROWS = 50, 10


def header_is_data(source: Source, file: FileOptions) -> bool:
    """Numbers such as years may well be names, so they must also look like the values below."""
    gaps = file.missing_cells()
    names = {at: name for at, name in enumerate(source.columns or ()) if name}
    own = {at: _number(name) for at, name in names.items()}
    numbers = [number for number in own.values() if not np.isnan(number)]
    if not source.finds_header or not (numbers or gaps.intersection(names.values())):
        return False
    counts_up = len(numbers) >= min(3, len(names)) > 1 and (np.diff(numbers) == 1).all()
    if counts_up and numbers[0] in (0, 1):
        return False  # as pandas and `header_row = 0` number the columns
    shown = list(names)[:_MOST_COLUMNS]
    notices = list(source.notices)
    try:
        batch = next(source.batches(Selection([], shown, None, False)), None)
    except InputError:
        return len(numbers) == len(names)
    finally:
        source.notices[:] = notices
    if batch is None:
        return False
    votes = [
        True if names[at] in gaps else _fits(names[at], own[at], column)
        for at, column in zip(shown, batch.categories, strict=True)
    ]
    # A setting can pick any row, also one with an odd cell.
    most_unlike = votes.count(True) if (file.header_row or 0) > 1 else 0
    return True in votes and votes.count(False) <= most_unlike


def _number(cell: str) -> float:
    label = by_value(spelling(cell, ".,"))
    if label in BOOLEANS:
        return BOOLEANS.index(label)
    return float(label) if is_number(label) else np.nan


def _fits(name: str, number: float, column: Coded) -> bool | None:
    """Whether the name could be one more of the column's cells; None where nothing tells."""
    if name in column.levels:
        return True
    values, is_short = np.array(list(map(_number, column.levels))), len(column.codes) < _FEW_ROWS
    if not len(values) or np.isnan(values).any():
        return None if is_short or 4 * len(values) > len(column.codes) else False
    reach = np.inf if is_short else 3 * np.ptp(values)
    return bool(values.min() - reach <= number <= values.max() + reach)
