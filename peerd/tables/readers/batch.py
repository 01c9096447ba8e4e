"""What every reader yields: some rows, split into numbers, categories and the target."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.tables.notices import Notice

# A float64 ndarray or a SciPy CSR array. SciPy ships no types.
Matrix: TypeAlias = Any
T = TypeVar("T")


@dataclass(frozen=True)
class Coded:
    """A column of labels, as indices into its distinct values; −1 is a missing one."""

    levels: list[str]
    codes: NDArray[np.int32]
    typed: bool = False  # the cells were not text, and so had no spelling

    @classmethod
    def of(cls, labels: Sequence[str | None], indices: NDArray[Any], typed: bool = False) -> Self:
        """The column `labels[indices]`, where labels may repeat and None is missing."""
        levels = sorted({label for label in labels if label is not None})
        code: dict[str | None, int] = {level: index for index, level in enumerate(levels)}
        codes = np.array([code.get(x, -1) for x in labels], dtype=np.int32)
        return cls(levels, codes[indices], typed)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        labels: list[str | None] = []
        indices = []
        for part in parts:
            indices.append(part.codes + np.int32(len(labels) + 1))
            labels += [None, *part.levels]
        return cls.of(labels, np.concatenate(indices), all(part.typed for part in parts))

    def __getitem__(self, rows: slice | NDArray[np.bool_]) -> "Coded":
        """These rows, with only the levels that they hold."""
        codes = self.codes[rows]
        is_used = np.zeros(len(self.levels) + 1, bool)
        is_used[codes] = True
        labels: list[str | None] = [None] * len(is_used)
        for code in np.flatnonzero(is_used[:-1]).tolist():
            labels[code] = self.levels[code]
        return Coded.of(labels, codes, self.typed)

    def renamed(self, labels: Sequence[str]) -> "Coded":
        """With a new label for each level. Levels that get the same one are merged."""
        return Coded.of([*labels, None], self.codes, self.typed)

    def recode(self, codes: NDArray[np.int32], missing: int = -1) -> NDArray[np.int32]:
        """For each row, its level's entry in `codes`."""
        return np.append(codes, np.int32(missing))[self.codes]


@dataclass(frozen=True)
class Batch:
    """Rows of a file. NaN is a missing number."""

    numbers: Matrix
    categories: list[Coded]
    target: Coded | Vector | None
    row_numbers: NDArray[np.int64]  # from 1, as a spreadsheet or an editor shows them
    roles: Mapping[str, Any] = field(default_factory=dict)  # weights and their like, by name

    def __len__(self) -> int:
        return len(self.row_numbers)

    def __getitem__(self, rows: slice | NDArray[np.bool_]) -> "Batch":
        return Batch(
            self.numbers[rows],
            [column[rows] for column in self.categories],
            None if self.target is None else self.target[rows],
            self.row_numbers[rows],
            {name: values[rows] for name, values in self.roles.items()},
        )


@dataclass(frozen=True)
class Selection:
    """The columns to read, by position."""

    numeric: list[int] | None  # None is all the columns of a source without names
    categorical: list[int]
    target: int | None  # None also where the source keeps its target apart from the columns
    classify: bool
    # When predicting: the model's labels for each column, which are never taken for missing,
    known: Mapping[int, Sequence[str]] = field(default_factory=dict)
    stored_units: bool = False  # and whether it took durations in the unit they were stored in
    revision: int | None = None  # of the readers that made the model; None in training
    kept: Mapping[int, Collection[str]] = field(default_factory=dict)  # labels that are no gaps
    exact: Collection[int] = ()  # whose float32 numbers are wanted as the decimals that they show
    is_sample: bool = False  # only some of each column's levels are wanted, and no row's


class Source(ABC):
    """A table in one of the formats."""

    columns: list[str] | None = None  # "" for one that is never read, such as R's row names
    indexes: frozenset[int] = frozenset()  # the columns that are read only if asked for by name
    target_apart = had_target_apart = False
    finds_header = False  # its names are a row like any other
    is_computed = False  # from another source's rows, of which it may have none

    def __init__(self, name: str) -> None:
        self.name = name
        # These two are whole once the last batch is read.
        self.notices: list[Notice] = []
        self.captions: dict[int, str] = {}  # by row: a word such as "Total", near either end
        self.codebooks: dict[int, dict[str, str]] = {}  # by column: the code of each value label
        self.categories: dict[int, list[str]] = {}  # by column: those of a data frame, in order
        # If set, a cell that is no number is read as missing, and kept here with its row's number.
        self.words: dict[int, list[tuple[NDArray[np.int64], Coded]]] | None = None

    @abstractmethod
    def batches(self, selection: Selection) -> Iterator[Batch]: ...

    def as_columns(self, target: str) -> dict[str, Any] | None:
        """If the target is apart and the columns have names: all of them as arrays."""
        return None

    def named(self, index: int) -> str:
        return (self.columns or [])[index]

    def column(self, index: int) -> str:
        """A column's place, for a message."""
        return f"{self.name}: column {self.named(index)!r}"

    def warn(self, text: str, kind: str, column: str | None = None) -> None:
        if (notice := Notice(text, kind, column)) not in self.notices:
            self.notices.append(notice)


def ahead(items: Iterator[T]) -> Iterator[T]:
    """The items, each made in a thread while the caller works on the one before."""
    pool = ThreadPoolExecutor(1)
    try:
        coming = pool.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = pool.submit(next, items, None)
            yield item
    finally:
        # After an error this runs in the garbage collector, which must not wait for a thread.
        pool.shutdown(wait=False)


def place(source: str, row: int, column: str | None = None) -> str:
    return f"{source}, row {row}" + ("" if column is None else f", column {column!r}")


def cell_error(where: str, cell: str, problem: str, advice: str) -> InputError:
    """An error that quotes a cell, of which other peers hear only the place and the kind."""
    return InputError(
        f"{where}: {cell} {problem}. {advice}", shared=f"{where}: the value {problem}. {advice}"
    )


def not_finite(numbers: Matrix) -> tuple[NDArray[np.intp], NDArray[np.intp], Vector]:
    """The rows, columns and values of the entries that are missing or infinite, by row."""
    dense = isinstance(numbers, np.ndarray)
    values = numbers if dense else numbers.data
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):  # the usual case, in one pass and no memory
            return np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0)
    if dense:
        rows, columns = np.nonzero(~np.isfinite(values))
        return rows, columns, values[rows, columns]
    (at,) = np.nonzero(~np.isfinite(values))
    return np.searchsorted(numbers.indptr, at, "right") - 1, numbers.indices[at], values[at]


def join(batches: Iterable[Batch]) -> Batch | None:
    """All rows in one batch, or None if there are none."""
    numbers, filled = None, 0
    sparse_parts, categories, row_numbers, roles = [], [], [], []
    targets: list[Any] = []
    for batch in batches:
        categories.append(batch.categories)
        targets.append(batch.target)
        roles.append(batch.roles)
        row_numbers.append(batch.row_numbers)
        end = filled + len(batch)
        if not isinstance(batch.numbers, np.ndarray):
            sparse_parts.append(batch.numbers)
        elif numbers is None:
            numbers = batch.numbers
        else:
            # One array grows in place, so the rows are never in memory twice.
            if len(targets) == 2:
                numbers = numbers.copy(order="C")
            if end > len(numbers):
                numbers.resize((end + end // 8, numbers.shape[1]), refcheck=False)
            numbers[filled:end] = batch.numbers
        filled = end
    if len(targets) <= 1:
        return batch if targets else None
    if numbers is not None:
        numbers.resize((filled, numbers.shape[1]), refcheck=False)
    return Batch(
        _stack(sparse_parts) if numbers is None else numbers,
        [Coded.join(column) for column in zip(*categories, strict=True)],
        None if targets[0] is None else _chain(targets),
        np.concatenate(row_numbers),
        {name: _chain([part[name] for part in roles]) for name in roles[0]},
    )


def _chain(parts: list[Any]) -> Coded | Vector:
    return Coded.join(parts) if isinstance(parts[0], Coded) else np.concatenate(parts)


def _stack(parts: list[Matrix]) -> Matrix:
    from scipy import sparse

    width = max(part.shape[1] for part in parts)
    for part in parts:
        part.resize(part.shape[0], width)
    return sparse.vstack(parts, format="csr")
