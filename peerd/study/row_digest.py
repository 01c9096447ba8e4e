"""A digest of a table's rows, whatever their order, the columns' order and the file's format."""

import hashlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from peerd.tables.column_checks import labelled
from peerd.tables.gaps import Names
from peerd.tables.readers.batch import Batch, Coded
from peerd.tables.readers.labels import column_key, fold, meaning

Words = NDArray[np.uint64]

_BLOCK_CELLS, _MOST_HASHED = 2**17, 2**12
_LEAST_DISTINCT = 5  # fewer kinds of row may well be alike at two sites


def content_digest(batch: Batch, names: Names) -> bytes | None:
    """None where equal digests would mean nothing."""
    numbers, rows = batch.numbers, np.zeros(len(batch), np.uint64)
    if names.numeric is None or len(names.numeric) > _MOST_HASHED:
        factors = mixed(np.arange(1, numbers.shape[1] + 1, dtype=np.uint64))
    else:
        factors = words_of(map(column_key, names.numeric))
    factors |= np.uint64(1)
    if isinstance(numbers, np.ndarray):
        height = max(1, _BLOCK_CELLS // max(numbers.shape[1], 1))
        for start in range(0, len(rows), height):
            rows[start : start + height] = _bits(numbers[start : start + height]) @ factors
    else:
        running = np.cumsum(_bits(numbers.data) * factors[numbers.indices], dtype=np.uint64)
        rows += np.diff(np.append(np.uint64(0), running)[numbers.indptr])
    target = [(names.target, batch.target)] if isinstance(batch.target, np.ndarray) else []
    for name, column in [*labelled(batch, names), *batch.roles.items(), *target]:
        if isinstance(column, Coded):
            values = words_of([*(fold(meaning(level)) for level in column.levels), ""])[
                column.codes
            ]
        else:
            values = _bits(column)
        rows += values * (words_of([column_key(name)]) | np.uint64(1))
    if len(np.unique(rows[:: max(1, len(rows) // 10_000)])) < _LEAST_DISTINCT:
        return None
    return hashlib.sha256(b"%d %d" % (len(rows), mixed(rows).sum())).digest()


def _bits(values: NDArray[np.float64]) -> Words:
    """Of float32, since a format may keep no more. Every NaN has the same, and so has ±0."""
    with np.errstate(all="ignore"):
        narrow = values.astype(np.float32) + np.float32(0)
    narrow[np.isnan(narrow)] = np.nan
    return narrow.view(np.uint32).astype(np.uint64)


def words_of(texts: Iterable[str]) -> Words:
    digests = (hashlib.sha256(text.encode(errors="replace")).digest()[:8] for text in texts)
    return np.frombuffer(b"".join(digests), "<u8").astype(np.uint64)


def mixed(words: Words) -> Words:
    """SplitMix64's finaliser. Without it, the sum would depend only on each column's own."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))
