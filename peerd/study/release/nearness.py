"""Whether an answer's rows differ from those of one released before in only a few people's.

Rows are known by their content. A set of them is known to all sites by a few totals: its people in
each of some buckets, and a digest. A person's bucket follows from the content of their rows in the
set. So each person in whom two sets differ leaves at most one bucket and enters at most one, and
only sets that are close in their buckets need a sum, however long the record.
"""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple, Protocol

import msgspec
import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.network.collectives.group import Group
from peerd.study.lanes import exact_sum
from peerd.study.release.rules import Objection, Rules
from peerd.study.row_digest import Words, mixed, words_of
from peerd.tables.expressions.evaluation import Values
from peerd.tables.people import People
from peerd.tables.readers.batch import Coded

BUCKETS = 6
_HALF_BITS = 20  # so that their sums are exact


class RowKeys(NamedTuple):
    """For each of a site's rows."""

    contents: Words  # equal rows differ by their turn
    buckets: NDArray[np.int8]
    halves: list[NDArray[np.float32]]  # of a hash that only this site can compute
    version: str
    people: People

    @classmethod
    def of(cls, columns: Mapping[str, Values], people: People, salt: bytes) -> "RowKeys":
        contents = np.zeros(rows := people.rows, np.uint64)
        for key, column in columns.items():
            if isinstance(column, Coded):
                cells, gaps = words_of([*column.levels, ""])[column.codes], column.codes < 0
            else:  # another format may keep fewer digits
                gaps = np.isnan(column)
                cells = (column + 0.0).view(np.uint64) + np.uint64(2**19) >> np.uint64(20)
            contents += np.where(gaps, np.uint64(0), mixed(cells + words_of([key])))
        order = np.argsort(contents, kind="stable")
        turns = np.arange(rows) - np.searchsorted(contents[order], contents[order])
        contents[order] += turns.astype(np.uint64)
        contents = mixed(contents)
        secret = mixed(contents ^ np.frombuffer(salt[:8], "<u8"))
        halves = [(secret >> np.uint64(at)) % np.uint64(2**_HALF_BITS) for at in (0, 32)]
        exact = hashlib.sha256(contents.tobytes())
        for column in columns.values():
            exact.update(b"" if isinstance(column, Coded) else column.tobytes())
        exact.update(b"" if people.codes is None else people.codes.tobytes())
        buckets = (contents % np.uint64(BUCKETS)).astype(np.int8)
        return cls(
            contents,
            buckets,
            [x.astype(np.float32) for x in halves],
            exact.hexdigest()[:24],
            people,
        )


class RowSet(msgspec.Struct, frozen=True, array_like=True, order=True, omit_defaults=True):
    """As all sites know it."""

    digest: bytes
    buckets: Annotated[tuple[int, ...], Meta(min_length=BUCKETS, max_length=BUCKETS)]
    family: bytes  # the digest of the same rows with those that the file leaves empty
    selection: bytes  # and of its request's selection
    is_open: bool  # whether it is compared beyond that
    is_of_people: bool = False  # who can change their bucket, as a row cannot

    @property
    def size(self) -> int:
        return sum(self.buckets)

    def gap_under(self, distance: int) -> int:
        """The buckets of a set that is nearer than this differ from these by less, in all."""
        return 2 * distance - 1 if self.is_of_people else distance

    def may_clash(self, other: "RowSet", rules: Rules) -> bool:
        is_met = (self.is_open and other.is_open) or self.selection == other.selection
        is_chosen = self.family != other.family or (rules.strict and self.digest != other.digest)
        gap = sum(abs(a - b) for a, b in zip(self.buckets, other.buckets, strict=True))
        least = rules.min_count
        return (
            is_met
            and is_chosen
            and self.digest != other.digest
            and gap < self.gap_under(least)
            and abs(self.size - other.size) < least <= min(self.size, other.size)
        )


class OwnSet(msgspec.Struct, frozen=True, array_like=True):
    about: str | None
    facts: RowSet
    bits: bytes  # of this site's rows


class Suspect(msgspec.Struct, frozen=True, array_like=True, order=True):
    """An earlier set that one of an answer's own may be near."""

    own: Annotated[int, Meta(ge=0)]
    request: str
    facts: RowSet


class History(Protocol):
    """The sets behind what this site has released."""

    people: People  # of today's rows

    def close_to(self, facts: RowSet, within: int) -> list[tuple[str, RowSet]]:
        """With a request of each. It may return more."""

    def distance(self, bits: bytes, digest: bytes) -> int | None:
        """From these of today's rows to that set, in people; None if this site never had it."""


def suspects(sets: Sequence[OwnSet], history: History, every: Sequence[Rules]) -> list[Suspect]:
    within = max(rules.min_count for rules in every)
    return [
        Suspect(at, request, facts)
        for at, own in enumerate(sets if within > 1 else ())
        for request, facts in history.close_to(own.facts, within)
        if any(own.facts.may_clash(facts, rules) for rules in every)
    ]


class Clash(NamedTuple):
    own: OwnSet
    earlier: Suspect
    distance: int  # as far as the strictest site cares
    is_beside: bool  # the earlier one is among those that are judged now

    def objection(self, rules: Rules) -> Objection | None:
        is_near = self.distance < rules.min_count and self.own.facts.may_clash(
            self.earlier.facts, rules
        )
        return Objection("nearness", self.own.about, self.earlier.request) if is_near else None


async def clashes(
    answers: Mapping[str, tuple[Sequence[OwnSet], Sequence[Suspect], History]],
    every: Sequence[Rules],
    group: Group,
) -> dict[str, list[Clash]]:
    """For each answer, with earlier ones, with those before it among these, and with itself."""
    within = max(rules.min_count for rules in every)
    pairs: list[tuple[str, OwnSet, Suspect, bool]] = []
    distances: list[int] = []
    sets = [(request, own) for request, (owned, *_) in answers.items() for own in owned]
    buckets = np.array([own.facts.buckets for _, own in sets]).reshape(-1, BUCKETS)
    for at, (request, own) in enumerate(sets):
        gaps, people = np.abs(buckets[:at] - buckets[at]).sum(axis=1), answers[request][2].people
        for other in np.flatnonzero(gaps < own.facts.gap_under(within)):
            earlier, theirs = sets[other]
            if any(own.facts.may_clash(theirs.facts, rules) for rules in every):
                pairs.append((request, own, Suspect(0, earlier, theirs.facts), True))
                distances.append(differing(own.bits, theirs.bits, people))
    for request, (owned, found, history) in answers.items():
        for suspect in (suspect for suspect in found if suspect.own < len(owned)):
            distance = history.distance((own := owned[suspect.own]).bits, suspect.facts.digest)
            if distance is None:  # a new site's few rows would show; many cannot be told from none
                size = differing(own.bits, bytes(len(own.bits)), history.people)
                distance = size if size < within else 0
            pairs.append((request, own, suspect, False))
            distances.append(distance)
    totals: Vector = (
        await exact_sum(np.minimum(distances, within) * 1.0, group) if pairs else np.empty(0)
    )
    result: dict[str, list[Clash]] = {request: [] for request in answers}
    for (request, own, suspect, is_beside), total in zip(pairs, totals.tolist(), strict=True):
        if 0 < round(total) < within:
            result[request].append(Clash(own, suspect, round(total), is_beside))
    return result


def differing(ours: bytes, theirs: bytes, people: People) -> int:
    """The people with a row in only one of the two."""
    if people.codes is None:
        return (int.from_bytes(ours) ^ int.from_bytes(theirs)).bit_count()
    return people.count(unpacked(ours, people.rows) ^ unpacked(theirs, people.rows))


def unpacked(bits: bytes, rows: int) -> NDArray[np.bool_]:
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=rows).view(bool)
