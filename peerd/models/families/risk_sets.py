"""The order of a site's survival times, worked out once for all evaluations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerd.core.errors import InputError
from peerd.core.vectors import Vector

Indices = NDArray[np.intp]
Events = NDArray[np.bool_]

_MOST_EVENTS = 50_000_000
WIDEST = 600.0  # of logarithms whose exponentials float64 holds side by side
_TIED = 2.0**-26  # of the mean time, as R's `timefix` has it


def without_rounding(time: Vector) -> Vector:
    """Times that differ only as two ways of computing one do become the earliest of them."""
    times, rank = np.unique(time, return_inverse=True)
    is_new = np.diff(times, prepend=-np.inf) > _TIED * np.abs(times).sum() / max(len(times), 1)
    return np.asarray(times[is_new][np.cumsum(is_new) - 1][rank])


def rounded_off(start: Vector | None, time: Vector) -> tuple[Vector | None, Vector]:
    """`without_rounding`, for both ends at once."""
    if start is None:
        return None, without_rounding(time)
    both = without_rounding(np.append(start, time))
    return both[: len(start)], both[len(start) :]


class RiskSets:
    """A group is the events of one stratum at one time. Groups go by stratum, then by time.

    A row is at risk from its `first` group up to its `group`, or in none if that is `count`.
    Efron's likelihood has a term for each event of a group, in which the tied events have left
    the risk set by a `fraction`. Where rows repeat, one of weight w has w terms. Otherwise it has
    one, which weighs as much as the mean of the tied events, as in R's coxph.
    """

    def __init__(
        self,
        time: Vector,
        event: Events,
        strata: Indices,
        weights: Vector,
        repeats: bool,
        start: Vector | None = None,
    ):
        self.is_event = event & (weights > 0)
        times, rank = np.unique(time, return_inverse=True)
        keys = strata.astype(np.int64) * len(times) + rank
        distinct = np.unique(keys[self.is_event])
        self.count, self.stratum = len(distinct), distinct // max(len(times), 1)
        self.time = times[distinct % max(len(times), 1)]
        latest = np.searchsorted(distinct, keys, "right") - 1
        at_risk = (np.append(self.stratum, -1)[latest] == strata) & (weights > 0)
        if start is not None:  # which only rounding can have put at the row's own event
            passed = np.minimum(np.searchsorted(times, start, "right"), rank + ~self.is_event)
            self.first = np.searchsorted(distinct, keys - rank + passed)
            at_risk &= self.first <= latest
        self.group = np.where(at_risk, latest, self.count)
        self.events = self.add_up(weights * self.is_event)
        self.tied = tied = self.events if repeats else self.add_up(self.is_event.astype(float))
        if tied.sum() > _MOST_EVENTS:
            raise InputError(f"`cox` takes at most {_MOST_EVENTS:,} events at a site, by weight")

        terms = np.ceil(tied - 1e-9).astype(np.intp).clip(min=1)
        self.term_group = np.repeat(np.arange(self.count), terms)
        before = np.arange(terms.sum()) - (np.cumsum(terms) - terms)[self.term_group]
        self.fraction = before / tied[self.term_group]
        self.term_weight = np.minimum(tied[self.term_group] - before, 1.0)
        self.term_weight *= (self.events / tied)[self.term_group]

        # Strata of like length share a padded table, so that running sums restart in each
        # without a loop over the strata, and without the digits that a subtraction would cost.
        _, starts, lengths = np.unique(self.stratum, return_index=True, return_counts=True)
        sizes, self._tables = np.frexp(lengths)[1], []
        for size in np.unique(sizes):
            steps = np.arange(lengths[sizes == size].max())
            places = starts[sizes == size, None] + steps
            self._tables.append(np.where(steps < lengths[sizes == size, None], places, self.count))

    def add_up(self, values: Vector) -> Vector:
        """From rows to groups."""
        return np.bincount(self.group, values, self.count + 1)[:-1].astype(np.float64)

    def over_terms(self, values: Vector) -> Vector:
        return np.bincount(self.term_group, self.term_weight * values, self.count).astype(
            np.float64
        )

    def to_rows(self, values: Vector, otherwise: float) -> Vector:
        return np.append(values, otherwise)[self.group]

    def running(self, values: Vector, *, later: bool, join: Any = np.add) -> Vector:
        """Join each group's value with those of its stratum's earlier groups, or `later` ones."""
        padded = np.concatenate([values, np.full((1, *values.shape[1:]), join.identity, float)])
        result = np.empty_like(padded)
        for table in self._tables:
            places = table[:, ::-1] if later else table
            result[places] = join.accumulate(padded[places], axis=1)
        return result[:-1]

    def discounted(self, values: Vector, logs: Vector, *, later: bool) -> Vector:
        """As `running`, with the row of group h counting exp(logs[h] − logs[g]) times in group g.

        `logs` must fall in that direction.
        """
        if not self.count or np.ptp(logs) < WIDEST:
            sizes = np.exp(logs - logs.max(initial=-np.inf))[:, None]
            return np.asarray(self.running(values * sizes, later=later) / sizes)
        # No one scale holds them all, so each pass doubles the run of groups that a sum covers.
        order, step = slice(None, None, -1 if later else 1), 1
        sums, logs, stratum = values[order].copy(), logs[order], self.stratum[order]
        while step < self.count:
            gaps = np.where(stratum[:-step] == stratum[step:], logs[:-step] - logs[step:], -np.inf)
            sums[step:] += np.exp(gaps)[:, None] * sums[:-step]
            step *= 2
        return sums[order]


def concordance(
    scores: Vector,
    time: Vector,
    event: NDArray[np.bool_],
    strata: Indices,
    weights: Vector,
    start: Vector | None = None,
) -> tuple[float, float]:
    """Harrell's: of the pairs whose order is known, those that the scores order rightly, and all.

    A tie in the scores counts half. Each bit of the scores' ranks takes one pass.
    """
    if start is not None:  # a row that ends at the start takes back the pairs from before it
        scores, strata, time = np.tile(scores, 2), np.tile(strata, 2), np.append(time, start)
        event, weights = np.append(event, np.zeros_like(event)), np.append(weights, -weights)
    order = np.lexsort((event, -time, strata))
    rank = np.unique(scores, return_inverse=True)[1][order]
    time, event, strata, weights = time[order], event[order], strata[order], weights[order]
    # Tied events are not compared with each other, so they share a place.
    is_new = (np.diff(time, prepend=np.nan) != 0) | (np.diff(event * 1, prepend=0) != 0)
    place = np.cumsum(is_new | (np.diff(strata, prepend=-1) != 0))

    def outlived(keys: Indices, among: NDArray[np.bool_] | bool, by: NDArray[np.bool_]) -> float:
        """The weight of pairs with one key and stratum: an event `by`, and a later row `among`."""
        runs = (strata.astype(np.int64) * (rank.max(initial=0) + 1) + keys).astype(np.int64)
        at = np.argsort(runs, kind="stable")
        starts = np.diff(runs[at], prepend=-1) != 0
        ties = starts | (np.diff(place[at], prepend=-1) != 0)
        own = (weights * among)[at]
        before = np.cumsum(own) - own
        later = before[ties][np.cumsum(ties) - 1] - before[starts][np.cumsum(starts) - 1]
        return float((weights * by)[at] @ later)

    right = outlived(rank, True, event) / 2
    for bit in range(int(rank.max(initial=0)).bit_length()):
        is_high = (rank >> bit) % 2 == 1
        right += outlived(rank >> (bit + 1), ~is_high, event & is_high)
    return right, outlived(0 * rank, True, event)
