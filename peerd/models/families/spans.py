"""Sums between rows and the runs of groups in which they are at risk, with no subtraction.

Taking late entrants off a running sum would leave only rounding where their risks dwarf the rest.
Instead a run is cut at the roundest number within it. Its two pieces then end and begin at the
middle of a block of 2ᵏ groups, and running sums over such blocks serve all runs of that size.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from peerd.core.vectors import Vector
from peerd.models.families.risk_sets import WIDEST, Indices

Move = Callable[[Vector, Any], Vector]


class _Size(NamedTuple):
    half: int  # of a block
    rows: Indices
    blocks: Indices  # that have any of them
    cells: Indices  # of each row's first and last group, among those blocks


class Spans:
    def __init__(self, first: Indices, last: Indices, count: int) -> None:
        """A row whose `last` group is `count` is in none."""
        self._first, self._count, self._room = first, count, 1 << count.bit_length()
        bits = np.where(last < count, np.frexp(first ^ last)[1], -1)
        self._single, self._sizes = np.flatnonzero(bits == 0), []
        for bit in np.unique(bits[bits > 0]).tolist():
            rows = np.flatnonzero(bits == bit)
            blocks, places = np.unique(first[rows] >> bit, return_inverse=True)
            cells = (places << bit) + np.array([first[rows], last[rows]]) % (1 << bit)
            self._sizes.append(_Size(1 << (bit - 1), rows, blocks, cells))

    def to_groups(self, values: Vector, join: Any = np.add) -> Vector:
        """For each group, over the rows that are at risk in it."""
        total = np.full(self._room, join.identity, float)
        join.at(total, self._first[self._single], values[self._single])
        for half, rows, blocks, cells in self._sizes:
            table = np.full((len(blocks), 2, half), join.identity, float)
            for ends in cells:
                join.at(table.reshape(-1), ends, values[rows])
            for side in (table[:, 0], table[:, 1, ::-1]):
                side[:] = join.accumulate(side, axis=1)
            whole = total.reshape(-1, 2, half)
            whole[blocks] = join(whole[blocks], table)
        return total[: self._count]

    def to_rows(self, values: Vector, join: Any = np.add) -> Vector:
        """For each row, over the groups in which it is at risk."""
        padded = np.append(values, np.full(self._room - self._count, join.identity, float))
        total = np.full(len(self._first), join.identity, float)
        total[self._single] = padded[self._first[self._single]]
        for half, rows, blocks, cells in self._sizes:
            table = padded.reshape(-1, 2, half)[blocks]
            for side in (table[:, 0, ::-1], table[:, 1]):
                side[:] = join.accumulate(side, axis=1)
            total[rows] = join(*table.reshape(-1)[cells])
        return total


def log_sums(move: Move, logs: Vector) -> Vector:
    """The logarithms of the sums that `move` takes of exp(logs)."""
    finite = logs[np.isfinite(logs)]
    if not len(finite) or not np.ptp(finite) < WIDEST:
        return move(logs, np.logaddexp)
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(move(np.exp(logs - finite.max()), np.add)) + finite.max())


def weighted_sums(move: Move, logs: Vector, values: Vector, after: Vector) -> Vector:
    """For each column of `values`: the sums of exp(logs) · value, times exp(after)."""
    finite, total = logs[np.isfinite(logs)], np.zeros((len(after), values.shape[1]), order="F")
    if len(finite) and np.ptp(finite) < WIDEST:
        sizes, factors = np.exp(logs - finite.max()), np.exp(after + finite.max())
        for at, column in enumerate(values.T):
            total[:, at] = move(sizes * column, np.add) * factors
        return total
    for at, column in enumerate(values.T):
        for sign in (1, -1):
            with np.errstate(divide="ignore"):
                parts = logs + np.log(np.maximum(sign * column, 0))
            total[:, at] += sign * np.exp(move(parts, np.logaddexp) + after)
    return total
