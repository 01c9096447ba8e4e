"""Noticing a code for a missing value among a column's own values, however many sites use it."""

from collections.abc import Iterator

import numpy as np

from peerd.core.vectors import Vector
from peerd.tables.readers.labels import by_value, is_number
from peerd.tables.small_cells import Numbers, SmallCells

_NINES = (9.0, 99.0, 999.0, 9999.0, 99999.0, 999999.0, 99.9, 999.9, 98.0, 998.0, 9998.0, 888.0)
GAP_CODES = (*_NINES, *(-code for code in _NINES), -1.0, -7.0, -8.0, -77.0, -88.0)
_LEAST_ROWS, _MOST_SUSPECTS = 5, 200


def gap_codes(small_cells: SmallCells) -> Iterator[tuple[str, float]]:
    """Each column that seems to hold one, and the code."""
    tables = list(small_cells.numbers)
    for name, column in small_cells.labels:
        values = [by_value(level) for level in column.levels]
        if values and all(map(is_number, values)):
            numbers = np.array([*map(float, values), np.nan])[column.codes]
            tables.append(Numbers(numbers[:, None], [name]))
    for table in tables:
        is_suspect = np.isin(table.low, GAP_CODES) | np.isin(table.high, GAP_CODES)
        for index in np.flatnonzero(is_suspect)[:_MOST_SUSPECTS].tolist():
            if (code := _far_code(table.values(index))) is not None:
                yield table.name(index), code


def _far_code(values: Vector) -> float | None:
    plain = values[~np.isin(values, GAP_CODES)]
    if len(plain) < _LEAST_ROWS:
        return None
    low, high, deviation = plain.min(), plain.max(), plain.std()
    # In a column that is nearly all one value, any other lies far out.
    is_varied = np.mean(plain != np.median(plain)) > 0.1
    for code, gap in ((values.min(), low - values.min()), (values.max(), values.max() - high)):
        if code < 0 <= low:
            is_far = gap > 1.5 * deviation
        elif code == 9:  # which is an ordinary count too
            is_far = is_varied and high - low == 1
        else:
            is_far = gap > 4 * deviation and (is_varied or abs(code) > 500)
        if is_far and gap > 4:
            return float(code)
    return None
