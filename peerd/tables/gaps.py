"""Counting the missing values of a table, column by column."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import msgspec
import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.tables.readers.batch import Batch, Coded, not_finite
from peerd.tables.readers.labels import quote

RowNumbers = NDArray[np.int64]
_MOST_COLUMNS = 8


@dataclass(frozen=True)
class Names:
    """What a batch's columns are called in counts."""

    numeric: Sequence[str] | None = None  # None gives x0, x1, ...
    categorical: Sequence[str] = ()
    target: str = "y"
    has_target: bool = False  # among the named columns


def is_missing(values: Coded | Vector) -> NDArray[np.bool_]:
    return values.codes < 0 if isinstance(values, Coded) else np.isnan(values)


def lacks_target(batch: Batch) -> NDArray[np.bool_]:
    return np.ones(len(batch), dtype=bool) if batch.target is None else is_missing(batch.target)


def is_weightless(batch: Batch, weights: str | None) -> NDArray[np.bool_]:
    return np.zeros(len(batch), bool) if weights is None else batch.roles[weights] == 0


def weighty(batch: Batch, weights: str | None) -> Batch:
    """Without the rows that have 0 in this column."""
    return batch[~absent] if (absent := is_weightless(batch, weights)).any() else batch


def gaps(batch: Batch, names: Names) -> dict[str, RowNumbers]:
    """For each column that lacks values, the rows in which it does."""
    rows, columns, _ = not_finite(batch.numbers)
    order = np.argsort(columns, kind="stable")
    distinct, starts = np.unique(columns[order], return_index=True)
    found = [
        (f"x{index}" if names.numeric is None else names.numeric[index], at)
        for index, at in zip(distinct, np.split(rows[order], starts)[1:], strict=True)
    ]
    for name, column in zip(names.categorical, batch.categories, strict=True):
        found.append((name, np.flatnonzero(column.codes < 0)))
    found += [(name, np.flatnonzero(is_missing(values))) for name, values in batch.roles.items()]
    found.append((names.target, np.flatnonzero(lacks_target(batch))))
    return {name: batch.row_numbers[at] for name, at in found if len(at)}


@dataclass
class Dropped:
    """The rows left out, kept by number so that a file's parts can share them out."""

    rows: list[RowNumbers] = field(default_factory=list)
    by_column: dict[str, list[RowNumbers]] = field(default_factory=dict)

    def add(self, batch: Batch, names: Names) -> None:
        self.rows.append(batch.row_numbers)
        for name, rows in gaps(batch, names).items():
            self.by_column.setdefault(name, []).append(rows)

    def total(self) -> int:
        return sum(map(len, self.rows))

    def counts(self) -> dict[str, int]:
        counts = {name: sum(map(len, runs)) for name, runs in self.by_column.items()}
        return {name: count for name, count in counts.items() if count}

    def between(self, start: float, end: float) -> "Dropped":
        def cut(runs: list[RowNumbers]) -> list[RowNumbers]:
            return [rows[(start <= rows) & (rows < end)] for rows in runs]

        return Dropped(cut(self.rows), {name: cut(runs) for name, runs in self.by_column.items()})


class Usage(msgspec.Struct, frozen=True):
    """`data` in result.json. A row that lacks two values counts under both columns."""

    rows_used: int
    rows_dropped: int
    dropped: dict[str, int]
    filled: dict[str, int]

    @classmethod
    def total(cls, sites: Sequence["Usage"]) -> "Usage":
        return cls(
            sum(site.rows_used for site in sites),
            sum(site.rows_dropped for site in sites),
            dict(sum((Counter(site.dropped) for site in sites), Counter[str]())),
            dict(sum((Counter(site.filled) for site in sites), Counter[str]())),
        )

    def __str__(self) -> str:
        dropped = f"{self.rows_dropped:,} dropped{_by_column(self.dropped)}"
        filled = f"{sum(self.filled.values()):,} cells filled{_by_column(self.filled)}"
        return f"{self.rows_used:,} used, {dropped}, {filled}"


def _by_column(counts: Mapping[str, int]) -> str:
    most = Counter(counts).most_common(_MOST_COLUMNS)
    parts = [f"{count:,} missing in {quote(name)}" for name, count in most]
    if len(counts) > len(most):
        parts.append(f"{len(counts) - len(most)} more columns")
    return f" ({', '.join(parts)})" if parts else ""
