"""Exact quantiles of all sites' rows, from sums alone.

A quantile lies between two order statistics. Each of those is kept in a bracket, and in each round
the sites count their rows below some cuts through it. The search ends when all the values in the
bracket are one: the sums of their bytes and of those bytes' squares show that, and the value.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.core.worker import Compute
from peerd.network.collectives.group import Group
from peerd.study.lanes import Lane, exact_sum

# Even cuts suit ordinary data. Those that are even in a float's bits end any search in 22 rounds.
_EVEN, _BY_BITS, _MOST_ROUNDS = 31, 7, 30
_SIGN, _BYTES = 2**63, 8
_SLACK = 1e-6  # of a row, for weights that are not whole


class Sorted:
    """One site's values of a column, without gaps. A row of weight w is w rows."""

    def __init__(self, values: Vector, weights: Vector | None = None) -> None:
        present = ~np.isnan(values)
        self._keys = _keys(values[present])
        if weights is None:
            self._keys.sort()
            self._below: NDArray[np.generic] = np.arange(len(self._keys) + 1)
        else:
            order = np.argsort(self._keys)
            self._keys, self._below = (
                self._keys[order],
                np.append(0, np.cumsum(weights[present][order])),
            )

    def sums(self, cuts: Sequence[int]) -> Vector:
        """The weight below each cut and in all; then of the rows between the outer cuts."""
        places = np.searchsorted(self._keys, np.array(cuts, np.uint64))
        inside = self._keys[places[0] : places[-1]]
        if len(inside) and inside[0] != inside[-1]:
            # The search goes on whatever these are, so they need only say that the values differ.
            return np.concatenate([self._below[[*places[1:-1], -1]], [1], np.zeros(2 * _BYTES + 1)])
        own = np.zeros(_BYTES) + (inside[:1].astype("<u8").view(np.uint8) if len(inside) else 0)
        return np.concatenate([self._below[[*places[1:-1], -1]], [0, len(inside) > 0], own, own**2])


class Wanted(NamedTuple):
    column: Sorted
    shares: Sequence[float]
    mean: float  # pooled; these two only guide the first cuts
    deviation: float


async def quantiles(
    wanted: Sequence[Wanted], group: Group | Lane, compute: Compute
) -> list[list[float]]:
    """As R's default, type 7. They are NaN for a column with no value."""
    whole = (_key(-math.inf), _key(math.inf))
    brackets = {
        (at, share, up): whole
        for at, one in enumerate(wanted)
        for share in one.shares
        for up in (0, 1)
    }
    found: dict[tuple[int, float, int], float] = {}
    ranks: dict[tuple[int, float], float] = {}
    for _ in range(_MOST_ROUNDS):
        cuts = {
            (at, bracket): _cuts(bracket, wanted[at] if bracket == whole else None)
            for (at, _, _), bracket in brackets.items()
        }
        if not cuts:
            break
        own = await compute(lambda: [wanted[at].column.sums(c) for (at, _), c in cuts.items()])  # noqa: B023
        totals = np.split(await exact_sum(np.concatenate(own), group), len(own))
        pooled = dict(zip(cuts, totals, strict=True))
        for (at, share, up), bracket in list(brackets.items()):
            below, (count, varied, sites), sums, squares = np.split(
                pooled[at, bracket], _EVEN + _BY_BITS + np.array([0, 3, 3 + _BYTES])
            )
            ranks[at, share] = rank = max(count - 1, 0) * share
            if (
                not round(varied)
                and (np.rint(sites) * np.rint(squares) == np.rint(sums) ** 2).all()
            ):
                key = int.from_bytes(
                    np.rint(sums / max(sites, 1)).astype(np.uint8).tobytes(), "little"
                )
                found[at, share, up] = _value(key) if round(sites) else math.nan
                del brackets[at, share, up]
            else:
                order = min(math.floor(rank) + up + _SLACK, count - _SLACK)
                place = int(np.searchsorted(below, order, "right"))
                brackets[at, share, up] = cuts[at, bracket][place], cuts[at, bracket][place + 1]
    if brackets:
        raise InputError("the sites' counts for a quantile do not fit together")

    def between(at: int, share: float) -> float:
        low, high, part = found[at, share, 0], found[at, share, 1], ranks[at, share] % 1
        return float(low if low == high or not part else (1 - part) * low + part * high)

    return [[between(at, share) for share in one.shares] for at, one in enumerate(wanted)]


def _cuts(bracket: tuple[int, int], guide: Wanted | None) -> list[int]:
    """In rising order, with the bracket's own ends, of which the upper is outside it."""
    low, high = bracket
    start, end = _value(low), _value(high)
    if guide is not None:
        start, end = (guide.mean + side * 4 * guide.deviation for side in (-1, 1))
    shares = (at / (_EVEN + 1) for at in range(1, _EVEN + 1))
    even = (start * (1 - share) + end * share for share in shares)
    by_bits = (low + (high - low) * at // (_BY_BITS + 1) for at in range(1, _BY_BITS + 1))
    inner = [*(_key(x) if math.isfinite(x) else low for x in even), *by_bits]
    return [low, *sorted(min(max(cut, low), high) for cut in inner), high]


def _keys(values: Vector) -> NDArray[np.uint64]:
    """Whole numbers in the order of the floats."""
    bits = (values + 0.0).view(np.uint64)  # with no −0.0
    return np.where(bits >= np.uint64(_SIGN), ~bits, bits + np.uint64(_SIGN))


def _key(value: float) -> int:
    return int(_keys(np.array([value]))[0])


def _value(key: int) -> float:
    bits = key - _SIGN if key >= _SIGN else 2 * _SIGN - 1 - key
    return float(np.array([bits], np.uint64).view(np.float64)[0])
