"""The columns and classes that all peers agreed on, and the matrix that follows from them."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from peerd.tables.readers.batch import Batch, Coded, Matrix
from peerd.tables.readers.labels import column_key, positions

MISSING_LEVEL = "(missing)"
# Revision 1 read durations in the unit they were stored in, and no comment of a LIBSVM file.
# Revision 2 judged value labels by the codes in one file, and guessed at SAS's formats.
REVISION = 3
# One-hot columns are stored sparse once they make the matrix this many times wider.
_SPARSE_GROWTH = 8
_SPARSE_WIDTH = 256


class Column(msgspec.Struct, frozen=True, omit_defaults=True):
    """A column of the table: numeric, or one-hot over `levels`."""

    name: str
    levels: tuple[str, ...] | None = None

    @property
    def width(self) -> int:
        return 1 if self.levels is None else len(self.levels)


class Schema(msgspec.Struct, frozen=True, kw_only=True):
    width: int  # after one-hot encoding
    columns: tuple[Column, ...] | None = None  # None where they have no names
    classes: tuple[bool | int | float | str, ...] | None = None
    index_base: int | None = None  # of any LIBSVM file that does not state its own
    revision: int = 1  # of the readers that made it

    def feature_names(self) -> list[str]:
        if self.columns is None:
            return [f"x{index}" for index in range(self.width)]
        return [
            column.name if level is None else f"{column.name}={level}"
            for column in self.columns
            for level in ([None] if column.levels is None else column.levels)
        ]

    def spans(self) -> Iterator[tuple[Column, slice]]:
        """Each column that has a name, and its features."""
        start = 0
        for column in self.columns or ():
            yield column, slice(start, start := start + column.width)

    def labels(self) -> list[str]:
        return [str(label) for label in self.classes or ()]

    def class_indices(self, target: Coded) -> NDArray[np.int32]:
        """Each row's index into `classes`, or −1."""
        return target.recode(positions(target.levels, self.labels()))


def level_indices(column: Coded, levels: Sequence[str]) -> NDArray[np.int32]:
    """Each row's index into `levels`, or −1."""
    found = positions([*column.levels, MISSING_LEVEL], levels)
    return column.recode(found[:-1], missing=int(found[-1]))


def is_wide(width: int, entries: int) -> bool:
    """Whether a matrix with this many `entries` in a row is to be sparse."""
    return width > max(_SPARSE_WIDTH, _SPARSE_GROWTH * entries)


def lay_out(
    batch: Batch,
    numeric: Sequence[str],
    categorical: Sequence[str],
    schema: Schema,
    order: Literal["C", "F"] = "C",
) -> Matrix:
    """The batch, whose columns have these names, in the schema's order and one-hot encoded.

    The result may be the batch's own matrix. A level that the schema lacks is all zeros.
    """
    assert schema.columns is not None
    starts = {column_key(column.name): span.start for column, span in schema.spans()}
    levels = {column_key(column.name): column.levels or () for column in schema.columns}
    places = np.array([starts[column_key(name)] for name in numeric], dtype=np.intp)
    if not categorical and np.array_equal(places, np.arange(schema.width)):
        return batch.numbers

    ones: list[tuple[NDArray[Any], NDArray[Any]]] = []
    for key, coded in zip(map(column_key, categorical), batch.categories, strict=True):
        indices = level_indices(coded, levels[key])
        rows = np.flatnonzero(indices >= 0)
        ones.append((rows, starts[key] + indices[rows]))
    shape = (len(batch), schema.width)
    if isinstance(batch.numbers, np.ndarray) and not is_wide(schema.width, len(schema.columns)):
        matrix = np.zeros(shape, order=order)
        matrix[:, places] = batch.numbers
        for rows, columns in ones:
            matrix[rows, columns] = 1.0
        return matrix

    from scipy import sparse

    numbers = sparse.coo_array(batch.numbers)
    values = np.concatenate([numbers.data, *(np.ones(len(rows)) for rows, _ in ones)])
    rows = np.concatenate([numbers.row, *(rows for rows, _ in ones)])
    columns = np.concatenate([places[numbers.col], *(columns for _, columns in ones)])
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def align_indices(numbers: Matrix, base: int, width: int) -> Matrix:
    """A LIBSVM matrix with its index `base` as column 0, cut or padded to `width` columns."""
    numbers.resize(numbers.shape[0], width + base)
    numbers.indices -= base
    arrays = (numbers.data, numbers.indices, numbers.indptr)
    return type(numbers)(arrays, shape=(numbers.shape[0], width))
