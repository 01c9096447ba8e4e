"""Counting a site's smallest cells, which is what a disclosure guard asks about."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from peerd.data.checks import labelled
from peerd.data.gaps import Names
from peerd.data.schema import MISSING_LEVEL
from peerd.readers.batch import Batch, Coded, Matrix
from peerd.vectors import Vector

_BLOCK_CELLS = 2**20
# Most columns show a third value at once, and are then left alone.
_FIRST_ROWS = 64


class Cell(NamedTuple):
    rows: int
    column: str
    value: str


def smallest_cell(batch: Batch, names: Names) -> Cell | None:
    """Of those that have rows at all: classes, levels, and the values of two-valued columns."""
    return min(_cells(batch, names), default=None)


def _cells(batch: Batch, names: Names) -> Iterator[Cell]:
    roles = [(name, values) for name, values in batch.roles.items() if isinstance(values, Coded)]
    for name, column in [*labelled(batch, names), *roles]:
        codes, counts = np.unique(column.codes, return_counts=True)
        if len(codes):
            label = [*column.levels, MISSING_LEVEL][codes[counts.argmin()]]
            yield Cell(int(counts.min()), name, label)
    if isinstance(batch.target, np.ndarray) and (found := _rarest(batch.target[:, None])):
        yield Cell(found[0], names.target, f"{found[2]:g}")
    if found := _rarest(batch.numbers):
        count, index, value = found
        yield Cell(count, names.numeric[index] if names.numeric else f"x{index}", f"{value:g}")


def _rarest(matrix: Matrix) -> tuple[int, int, float] | None:
    """The count, column and value of the rarest value in any two-valued column."""
    if not matrix.shape[0]:
        return None
    columns = np.arange(matrix.shape[1])
    if isinstance(matrix, np.ndarray):
        columns = np.flatnonzero(_dense_counts(matrix[:_FIRST_ROWS], columns)[-1] == 0)
        low, high, lows, highs, others = _dense_counts(matrix, columns)
    else:
        low, high, lows, highs, others = _sparse_counts(matrix)
    if not len(at := np.flatnonzero((others == 0) & (low < high))):
        return None
    rarest = at[np.argmin(np.minimum(lows, highs)[at])]
    count, value = min((lows[rarest], low[rarest]), (highs[rarest], high[rarest]))
    return int(count), int(columns[rarest]), float(value)


def _dense_counts(matrix: Vector, columns: np.ndarray) -> list[Vector]:
    """The least and the greatest value; and how many are the one, the other, or neither."""
    height = max(16, _BLOCK_CELLS // max(len(columns), 1))
    starts, counts = range(0, len(matrix), height), np.zeros((3, len(columns)))
    low, high = np.full((2, len(columns)), np.nan)
    for block in (matrix[start : start + height, columns] for start in starts):
        low, high = np.fmin(low, np.fmin.reduce(block)), np.fmax(high, np.fmax.reduce(block))
    for block in (matrix[start : start + height, columns] for start in starts):
        counts += np.sum([block == low, block == high, (low < block) & (block < high)], axis=1)
    return [low, high, *counts]


def _sparse_counts(matrix: Matrix) -> list[Vector]:
    (rows, width), columns, values = matrix.shape, matrix.indices, matrix.data
    zeros = rows - np.bincount(columns, minlength=width)
    low, high = np.where(zeros > 0, 0.0, np.nan), np.where(zeros > 0, 0.0, np.nan)
    np.fmin.at(low, columns, values)
    np.fmax.at(high, columns, values)
    lows, highs = (
        np.bincount(columns, values == end[columns], width) + zeros * (end == 0)
        for end in (low, high)
    )
    return [
        low,
        high,
        lows,
        highs,
        rows - np.bincount(columns, np.isnan(values), width) - lows - highs,
    ]
