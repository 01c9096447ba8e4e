"""The totals that the release checks judge by, from masked sums."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.core.worker import Compute
from peerd.network.collectives.group import Group
from peerd.study.lanes import Lane, exact_sum
from peerd.study.release.hiding import is_small
from peerd.study.release.nearness import BUCKETS, OwnSet, RowKeys, RowSet
from peerd.study.release.rules import Objection, Rules
from peerd.study.release.subject import Amount, Flags, Grouping, Subject
from peerd.tables.people import People

_MOST_LEVELS, _MOST_SETS = 64, 256  # that are kept for nearness; beyond, groups are only counted
_HEAVY, _DOMINANT, _NEARLY_ALL = 0.1, 0.9, 0.99  # shares of a column's squares about its mean
_FAINT = 1e-4  # of the squares of what it is added to: a sum that keeps both in its digits
LARGEST = 1e50  # whose square a masked sum holds
_PRINT = BUCKETS + 2  # the numbers that describe a set


@dataclass
class Measures:
    """Whatever it counts is people, who are rows where the codebook has no identifier."""

    rows: int
    concerns: list[Objection]
    counts: list[tuple[str, Vector]] = field(default_factory=list)
    heavy: list[tuple[str, float, float]] = field(default_factory=list)  # rows, and their share
    leverages: dict[float, float] = field(default_factory=dict)  # the rows above each
    sets: list[OwnSet] = field(default_factory=list)

    def including(self, others: Iterable["Measures"]) -> "Measures":
        """For an answer of several parts. The rows stay those of this one."""
        for other in others:
            self.concerns += other.concerns
            self.counts += other.counts
            self.heavy += other.heavy
            self.sets += other.sets
            for limit, above in other.leverages.items():
                self.leverages[limit] = self.leverages.get(limit, 0) + above
        self.sets = list({own.facts: own for own in reversed(self.sets)}.values())[::-1]
        return self

    def objections(self, rules: Rules) -> list[Objection]:
        """All but nearness, the gravest first."""
        least, found = rules.min_count, [Objection("rows")] * (self.rows < rules.min_rows)
        found += [c for c in self.concerns if not rules.by_site and c.check == "by_site"]
        found += [
            Objection("count", about)
            for about, counts in self.counts
            if is_small(counts, least).any()
        ]
        found += [
            Objection("dominance", about)
            for about, rows, share in self.heavy
            if least > 1 and is_dominated(round(rows), share, least)
        ]
        found += [Objection("leverage")] * (self.leverages.get(rules.max_leverage, 0) > 0.5)
        found += [c for c in self.concerns if least > 1 and c.check != "by_site"]
        return list(dict.fromkeys(found))


def is_dominated(rows: int, share: float, least: int) -> bool:
    """A second row may lie just under `_HEAVY`."""
    if rows <= 2:
        return share >= _DOMINANT - _HEAVY * (rows == 1)
    return rows < least and share >= _NEARLY_ALL


def heavy_rows(shares: Vector) -> Vector:
    """For each column of people's shares: how many are heavy, and how much they hold."""
    if not (is_heavy := shares > _HEAVY).any():  # as in nearly all of a large site
        return np.zeros((2, *shares.shape[1:]))
    return np.array([is_heavy.sum(axis=0), shares.sum(axis=0, where=is_heavy)], float)


async def measure_in(subject: Subject, keys: RowKeys, lane: Lane) -> Measures:
    return await measure(subject, keys, lane, lane.compute)


async def measure(
    subject: Subject, keys: RowKeys, group: Group | Lane, compute: Compute
) -> Measures:
    """One sum; and if there are amounts, two more."""
    groupings, used, people = _limited(subject), subject.used, subject.people

    def first_sums() -> tuple[list[Vector], list[Vector]]:
        amounts = [_bounded(amount.values[used]) for amount in subject.amounts]
        own = [np.array([used.any(), *(count for _, count in subject.tallies)], float)]
        own.append(np.array([(len(x), x.sum()) for x in amounts]).reshape(-1))
        for grouping in groupings:
            bases = [used] if grouping.reach == "none" else [used, subject.chosen]
            own += [_prints(grouping, basis, keys) for basis in bases]
        return [*own, _prints(groupings[0], subject.others, keys)], amounts

    own, amounts = await compute(first_sums)
    total = await exact_sum(np.concatenate(own), group)
    (sites, *tallies), sums, *prints = np.split(total, np.cumsum([len(x) for x in own])[:-1])
    found = Measures(round(prints[0][:BUCKETS].sum()), list(subject.concerns))
    if round(sites) == 1 < group.size:
        found.concerns.append(Objection("by_site"))
    found.counts += [
        (about, np.array([n])) for (about, _), n in zip(subject.tallies, tallies, strict=True)
    ]
    _add_groups(found, subject, groupings, [np.rint(part) for part in prints])
    squares = np.empty(0)
    if amounts:
        means = sums[1::2] / np.maximum(sums[::2], 1)

        def own_squares() -> Vector:
            amounts[:] = [np.square(x - mean) for x, mean in zip(amounts, means, strict=True)]
            return np.array([x.sum() for x in amounts])

        squares = await exact_sum(await compute(own_squares), group)
        parts = await compute(
            lambda: [
                heavy_rows(_owners(amount, used, people).sums(x) / (whole or 1))
                for amount, x, whole in zip(subject.amounts, amounts, squares, strict=True)
            ]
        )
        heavy = (await exact_sum(np.concatenate(parts), group)).reshape(-1, 2).tolist()
        found.heavy += [(a.about, n, x) for a, (n, x) in zip(subject.amounts, heavy, strict=True)]
    for about, share, parts_of in subject.quantiles:
        pairs = [
            (squares[at], squares[to])
            for at in parts_of
            if (to := subject.amounts[at].beside) is not None
        ]
        if (found.rows - 1) * share < 1 or any(0 < a < _FAINT * b for a, b in pairs):
            found.concerns.append(Objection("quantile", about))
    return found


def _bounded(values: Vector) -> Vector:
    return np.clip(values[~np.isnan(values)], -LARGEST, LARGEST)


def _owners(amount: Amount, used: Flags, people: People) -> People:
    return people if people.codes is None else people[used & ~np.isnan(amount.values)]


def _limited(subject: Subject) -> list[Grouping]:
    """With the selection itself first."""
    found, room = (
        [Grouping("", np.zeros(len(subject.used), np.int8), 1, "study", False)],
        _MOST_SETS,
    )
    for grouping in subject.groupings:
        is_kept = grouping.reach != "none" and grouping.levels <= min(room, _MOST_LEVELS)
        room -= grouping.levels * is_kept
        found.append(grouping if is_kept else grouping._replace(reach="none"))
    return found


def _prints(grouping: Grouping, basis: Flags, keys: RowKeys) -> Vector:
    """For each group its people; and if it is kept, those by bucket, and two sums of row keys."""
    rows = basis & (grouping.codes >= 0)
    at: Flags | slice = slice(None) if rows.all() else rows
    codes, levels, people = grouping.codes[at].astype(np.intp), grouping.levels, keys.people[rows]
    if grouping.reach == "none":
        return np.bincount(people.in_cells(codes)[0], minlength=levels).astype(np.float64)
    groups, own = people.in_cells(codes, keys.buckets[at])
    own = own if people.codes is None else own.astype(np.intp) % BUCKETS
    buckets = np.bincount(groups * BUCKETS + own, minlength=levels * BUCKETS)
    sums = [np.bincount(codes, half[at], levels) for half in keys.halves]
    return np.column_stack([buckets.reshape(levels, BUCKETS), *sums]).astype(np.float64).ravel()


def _add_groups(
    found: Measures, subject: Subject, groupings: Sequence[Grouping], prints: Sequence[Vector]
) -> None:
    parts, selection, seen = iter(prints), _described(prints[1]), set[RowSet]()

    def keep(
        about: str | None, facts: RowSet, codes: NDArray[np.generic], level: int, basis: Flags
    ) -> None:
        facts = replace(facts, is_of_people=subject.people.is_declared)
        if facts.size and facts not in seen:
            seen.add(facts)
            found.sets.append(OwnSet(about, facts, np.packbits((codes == level) & basis).tobytes()))

    for grouping in groupings:
        counts = next(parts)
        if grouping.reach != "none":
            used, chosen = counts.reshape(-1, _PRINT), next(parts).reshape(-1, _PRINT)
            counts, scope = used[:, :BUCKETS].sum(axis=1), grouping.reach == "study"
            for level in np.flatnonzero(counts).tolist():
                family = _described(chosen[level]).digest
                for own, basis in ((chosen, subject.chosen), (used, subject.used)):
                    facts = replace(
                        _described(own[level]),
                        family=family,
                        selection=selection.digest,
                        is_open=scope,
                    )
                    keep(grouping.about or None, facts, grouping.codes, level, basis)
        if grouping.is_counted:
            found.counts.append((grouping.about, counts))
    # What a filter leaves out follows from any answer on all rows.
    keep(None, _described(prints[-1]), groupings[0].codes, 0, subject.others)


def _described(totals: Vector) -> RowSet:
    digest = hashlib.sha256(totals.astype("<i8").tobytes()).digest()[:12]
    return RowSet(digest, tuple(map(int, totals[:BUCKETS])), digest, digest, True)
