"""Whose rows they are. Guards and release checks count with this; no estimate depends on it."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.tables.readers.batch import Coded

Codes = NDArray[np.intp]
Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class People:
    """Of some of a site's rows. A row in a negative cell is in none."""

    rows: int
    codes: Codes | None = None  # each row's person; None if each row is one
    is_declared: bool = False  # by the codebook, so that any site's rows may repeat a person

    @classmethod
    def of(cls, rows: int, columns: Iterable[Coded | Vector], is_declared: bool) -> "People":
        """By the identifier that makes the fewest. A row that lacks it is a person by itself."""
        found = [cls(rows, None, is_declared)]
        for column in columns:
            assert isinstance(column, Coded)
            codes, gaps = column.codes.astype(np.intp), column.codes < 0
            codes[gaps] = len(column.levels) + np.arange(gaps.sum())
            found.append(cls(rows, codes, is_declared))
        return min(found, key=People.count)

    def __getitem__(self, rows: Flags) -> "People":
        codes = None if self.codes is None else self.codes[rows]
        return People(int(np.count_nonzero(rows)), codes, self.is_declared)

    @property
    def noun(self) -> str:
        return "rows" if self.codes is None else "people"

    @functools.cached_property
    def most_rows(self) -> int:
        """Of one person."""
        return 1 if self.codes is None else int(np.bincount(self.codes).max(initial=1))

    def rows_for(self, count: int) -> int:
        """Any so many rows are of at least `count` people."""
        return (count - 1) * self.most_rows + 1

    def each(self) -> Codes:
        return np.arange(self.rows) if self.codes is None else self.codes

    def count(self, rows: NDArray[Any] | None = None) -> int:
        """Those with a row, or with one in which `rows` is not 0."""
        if self.codes is None:
            return self.rows if rows is None else int(np.count_nonzero(rows))
        codes = self.codes if rows is None else self.codes[rows != 0]
        return int(np.count_nonzero(np.bincount(codes)))

    def counts(self, cells: NDArray[Any], size: int = 0) -> NDArray[np.intp]:
        """Those with a row in each cell."""
        inside = cells >= 0
        return np.bincount(self[inside].in_cells(cells[inside])[0], minlength=size)

    def in_cells(self, cells: NDArray[Any], values: Any = None) -> tuple[NDArray[Any], Any]:
        """For each person in each of their cells: that cell, and their sum of `values` there."""
        if self.codes is None:
            return cells, values
        size = int(cells.max(initial=0)) + 1
        pairs = self.codes * size + cells
        if pairs.max(initial=0) > 4 * self.rows:  # too many for a table of all
            found, pairs = np.unique(pairs, return_inverse=True)
            kept: Any = slice(None)
        else:
            found = kept = np.flatnonzero(np.bincount(pairs))
        return found % size, None if values is None else np.bincount(pairs, values)[kept]

    def sums(self, values: Vector) -> Vector:
        """Each person's, with some zeros between."""
        return values if self.codes is None else np.asarray(np.bincount(self.codes, values), float)

    def one_each(self, values: NDArray[Any]) -> NDArray[Any]:
        """The value in each person's first row."""
        if self.codes is None:
            return values
        firsts = np.full(self.codes.max(initial=-1) + 1, self.rows)
        np.minimum.at(firsts, self.codes, np.arange(self.rows))
        return values[firsts[firsts < self.rows]]

    def apart(self, groups: NDArray[Any]) -> "People":
        """As if a person were another one in each group."""
        if self.codes is None:
            return self
        pairs = self.codes * (int(groups.max(initial=0)) + 1) + groups
        return People(self.rows, np.unique(pairs, return_inverse=True)[1], self.is_declared)
