"""The distinct numbers of all sites together, from sums alone.

Each site adds its own to an invertible Bloom table (Goodrich and Mitzenmacher, 2011). A cell that
holds one number, however often, shows it. Taking that out of its other cells frees further ones.
"""

import numpy as np
from numpy.typing import NDArray

from peerd.core.errors import InputError, PublicError
from peerd.core.vectors import Vector
from peerd.core.worker import Compute
from peerd.network.collectives.group import Group
from peerd.study.lanes import exact_sum
from peerd.study.row_digest import Words, mixed

_PLACES, _TRIES = 4, 5
_HALF, _LOW = np.uint64(32), np.uint64(2**32 - 1)


class TooManyError(PublicError):
    """There are more than the caller can take."""


async def distinct(values: Vector, most: int, group: Group, compute: Compute) -> Vector:
    """In rising order. Which site has which is not told."""
    keys = await compute(lambda: np.unique(values + 0.0).view(np.uint64))
    count = round((await exact_sum(np.array([float(len(keys))]), group))[0])
    if count > most:
        raise TooManyError("there are too many different times. Round them, as with round(time)")
    for attempt in range(_TRIES):
        table = _Table((count // 3 + 16) << attempt, attempt)
        total = await exact_sum(await compute(lambda: table.of(keys)), group)  # noqa: B023
        if (found := await compute(lambda: table.peeled(total))) is not None:  # noqa: B023
            return np.sort(found.view(np.float64))
    raise InputError("the sites' counts of their times do not fit together")


class _Table:
    """A cell has a count, and the sums of its keys' two halves and of a hash of them."""

    def __init__(self, width: int, salt: int) -> None:
        self._width, self._salt = width, salt * (_PLACES + 1) + 1

    def _hash(self, keys: Words, turn: int) -> Words:
        return mixed(mixed(keys) + np.uint64(self._salt + turn))

    def _add(self, cells: NDArray[np.int64], keys: Words, times: NDArray[np.int64] | int) -> None:
        parts = np.ones_like(keys), keys >> _HALF, keys & _LOW, self._hash(keys, _PLACES) & _LOW
        entries = (np.array(parts, np.int64) * times).T
        for turn in range(_PLACES):
            places = (self._hash(keys, turn) % np.uint64(self._width)).astype(np.intp)
            np.add.at(cells, places + turn * self._width, entries)

    def of(self, keys: Words) -> Vector:
        self._add(cells := np.zeros((_PLACES * self._width, 4), np.int64), keys, 1)
        return cells.ravel().astype(np.float64)

    def peeled(self, total: Vector) -> Words | None:
        cells, found = np.rint(total).astype(np.int64).reshape(-1, 4), [np.empty(0, np.uint64)]
        for _ in range(200):  # about a dozen do
            live = cells[cells[:, 0] > 0]
            means, rests = np.divmod(live[:, 1:], live[:, :1])
            high, low, check = means.astype(np.uint64).T
            keys = high << _HALF | low
            is_pure = ~rests.any(axis=1) & (check == self._hash(keys, _PLACES) & _LOW)
            keys, first = np.unique(keys[is_pure], return_index=True)
            if not len(keys):
                break
            found.append(keys)
            self._add(cells, keys, -live[is_pure, 0][first])
        return None if cells.any() else np.concatenate(found)
