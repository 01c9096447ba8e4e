"""The people in the cells of a table, and in any union of its cells, from one sum.

One person may be in several cells, so their counts do not add up. But a union has no fewer than
its fullest cell, nor than those whose first row is in it. That is exact if nobody is in two cells.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.tables.people import People


def census(people: People, cells: NDArray[Any], *shape: int) -> Vector:
    """A site's share of the sum behind `Heads`. A row in a negative cell is in none."""
    inside, size = cells >= 0, math.prod(shape)
    people, cells = people[inside], cells[inside]
    kinds = [cells, people.in_cells(cells)[0], people.one_each(cells)]
    found = [np.bincount(kind, minlength=size) for kind in kinds[: 3 if people.is_declared else 1]]
    return np.array(found, float).reshape(len(found), *shape)


@dataclass(frozen=True)
class Heads:
    rows: Vector
    people: Vector  # at least
    firsts: Vector

    @classmethod
    def of(cls, total: Vector) -> "Heads":
        """From a `census`, or the sum of all sites'."""
        return cls(*np.broadcast_to(np.rint(total), (3, *total.shape[1:])))

    @classmethod
    def joined(cls, join: Callable[[list[Vector]], Vector], parts: Sequence["Heads"]) -> "Heads":
        kinds = zip(*((x.rows, x.people, x.firsts) for x in parts), strict=True)
        return cls(*(join(list(kind)) for kind in kinds))

    def __getitem__(self, at: Any) -> "Heads":
        return Heads(self.rows[at], self.people[at], self.firsts[at])

    def union(self, axis: int | None = None) -> "Heads":
        firsts = self.firsts.sum(axis)
        people = np.maximum(self.people.max(axis, initial=0), firsts)
        return Heads(self.rows.sum(axis), people, firsts)

    def runs(self, starts: Any) -> Vector:
        """The people from each of these rising places to the next, along the last axis."""
        fullest = np.maximum.reduceat(self.people, starts, axis=-1)
        return np.asarray(np.maximum(fullest, np.add.reduceat(self.firsts, starts, axis=-1)))

    def onwards(self) -> Vector:
        """The people from each place to the end of the last axis."""
        fullest = np.maximum.accumulate(self.people[..., ::-1], axis=-1)
        return np.asarray(np.maximum(fullest, self.firsts[..., ::-1].cumsum(axis=-1))[..., ::-1])
