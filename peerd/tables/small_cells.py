"""Finding what rests on so few of a site's people that its sums would give them away."""

import functools
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from peerd.core.vectors import Vector
from peerd.tables.column_checks import labelled
from peerd.tables.gaps import Names
from peerd.tables.people import People
from peerd.tables.readers.batch import Batch, Coded, Matrix
from peerd.tables.readers.labels import quote
from peerd.tables.schema import MISSING_LEVEL

_BLOCK_CELLS, _SAMPLE_ROWS = 2**17, 255
# Two rows dominate a column with this share of its squares about the median. A sum weighted by
# that column is then theirs, give or take a quarter of a deviation.
_DOMINANT = 0.95


class Finding(NamedTuple):
    column: str | None
    cause: str  # for the site's own eyes


class Numbers:
    """One pass over a matrix, which shows the few columns that need a closer look."""

    def __init__(
        self, matrix: Matrix, names: Sequence[str] | None, people: People | None = None
    ) -> None:
        self._matrix, self._names, self._people = matrix, names, people or People(matrix.shape[0])
        screen = _screen_dense if isinstance(matrix, np.ndarray) else _screen_sparse
        with np.errstate(all="ignore"):
            self.observed, self.unusual, self.squares, self.reach, self.low, self.high = screen(
                matrix
            )

    @functools.cached_property
    def _by_column(self) -> Matrix:
        return self._matrix if isinstance(self._matrix, np.ndarray) else self._matrix.tocsc()

    def name(self, index: int) -> str:
        return f"x{index}" if self._names is None else self._names[index]

    def values(self, index: int) -> Vector:
        """Those that are not missing."""
        return self._present(index)[0]

    def _present(self, index: int) -> tuple[Vector, People]:
        column = self._by_column[:, [index]]
        values = (column if isinstance(column, np.ndarray) else column.toarray()).reshape(-1)
        rows = ~np.isnan(values)
        return np.asarray(values[rows]), self._people[rows]

    def too_few(self, least: int) -> Iterator[Finding]:
        rows, most = self._people.rows_for(least), self._people.most_rows
        with np.errstate(all="ignore"):
            is_spread = 4 * most * self.reach**2 < _DOMINANT * self.squares
        is_suspect = (self.unusual < rows) | ~is_spread
        is_suspect = (is_suspect & (self.low < self.high)) | (self.observed < rows)
        for index in np.flatnonzero(is_suspect & (self.observed > 0)).tolist():
            if cause := _too_few(*self._present(index), least):
                yield Finding(self.name(index), f"{quote(self.name(index))} {cause}")


class SmallCells:
    def __init__(
        self,
        batch: Batch,
        names: Names,
        people: People | None = None,
        ignored: Collection[str] = (),
    ) -> None:
        """The `ignored` roles divide no sum."""
        self._people = people = people or People(len(batch))
        roles = [(name, values) for name, values in batch.roles.items() if name not in ignored]
        self.labels = labelled(batch, names) + [r for r in roles if isinstance(r[1], Coded)]
        others = {name: values for name, values in roles if not isinstance(values, Coded)}
        others |= {names.target: batch.target} if isinstance(batch.target, np.ndarray) else {}
        self.numbers = [Numbers(values[:, None], [name], people) for name, values in others.items()]
        self.numbers.append(Numbers(batch.numbers, names.numeric, people))

    def too_few(self, least: int) -> Iterator[Finding]:
        """Levels, classes and values that are there, but for fewer people than `least`."""
        people = self._people
        for name, column in self.labels:
            codes, counts = np.unique(people.in_cells(column.codes + 1)[0], return_counts=True)
            if len(codes) and counts.min() < least:
                label = [MISSING_LEVEL, *column.levels][codes[counts.argmin()]]
                cause = (
                    f"{quote(name)} is {quote(label)} in only {counts.min()} of its {people.noun}"
                )
                yield Finding(name, cause)
        for numbers in self.numbers:
            yield from numbers.too_few(least)


def _too_few(values: Vector, people: People, least: int) -> str | None:
    each, its = people.one_each(values), f"of its {people.noun}"
    if len(each) < least:
        return f"has a value in only {len(each)} {its}"
    usual = np.partition(each, len(each) // 2)[len(each) // 2]
    unusual, theirs = values[values != usual], people[values != usual]
    if 0 < (count := theirs.count()) < min(least, len(each) - 1):
        if not np.ptp(unusual):
            return f"is '{unusual[0]:g}' in only {count} {its}"
        return f"is not {usual:g} in only {count} {its}"
    few = min(2, least - 1)
    if count and len(each) > 2 * few:
        squares = np.sort(theirs.sums(np.square((unusual - usual) / np.abs(unusual - usual).max())))
        if squares[-few:].sum() > _DOMINANT * squares.sum():
            return f"has nearly all its spread in {'one' if few == 1 else 'at most two'} {its}"
    return None


def _screen_dense(matrix: Vector) -> list[Vector]:
    """About a sample's median: the rows that differ, their squares, and the farthest."""
    rows, width = matrix.shape
    sample = np.sort(matrix[:: max(1, rows // _SAMPLE_ROWS)], axis=0)  # with NaN last
    middles = np.count_nonzero(~np.isnan(sample), axis=0) // 2
    usual = sample[middles, np.arange(width)] if rows else np.zeros(width)
    gaps, unusual, squares = np.zeros((3, width))
    low, high = np.full((2, width), np.nan)
    height = max(16, _BLOCK_CELLS // max(width, 1))
    for block in (matrix[start : start + height] for start in range(0, rows, height)):
        low, high = np.fmin(low, np.fmin.reduce(block)), np.fmax(high, np.fmax.reduce(block))
        away = block - usual
        if np.isnan(away.sum()):
            gaps += np.count_nonzero(np.isnan(block), axis=0)
            away[np.isnan(away)] = 0
        unusual += np.count_nonzero(away, axis=0)
        squares += np.einsum("ij,ij->j", away, away)
    # A sample of a few values may have missed the usual one.
    unusual[middles < 8] = 0
    return [rows - gaps, unusual, squares, np.fmax(high - usual, usual - low), low, high]


def _screen_sparse(matrix: Matrix) -> list[Vector]:
    """About 0. Where that is not the usual value, the column is marked for a closer look."""
    (rows, width), columns, values = matrix.shape, matrix.indices, matrix.data
    observed = rows - np.bincount(columns, np.isnan(values), width)
    low = np.where(np.bincount(columns, minlength=width) < rows, 0.0, np.nan)
    high = low.copy()
    np.fmin.at(low, columns, values)
    np.fmax.at(high, columns, values)
    unusual = np.bincount(columns, np.abs(values) > 0, width)
    squares = np.bincount(columns, np.nan_to_num(values) ** 2, width)
    counts = np.array([observed, unusual * (2 * unusual < observed), squares], float)
    return [*counts, np.fmax(high, -low), low, high]
