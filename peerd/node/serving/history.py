"""The sets of rows behind a site's released answers, in its state."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from peerd.node.serving.state import SiteState
from peerd.study.release.nearness import BUCKETS, OwnSet, RowKeys, RowSet, differing, unpacked

_GAP = " + ".join(f"abs(b{at} - ?)" for at in range(BUCKETS))
_PEOPLE = " people"  # after a version, for whose its rows were


class StoredHistory:
    """For one version of the site's data."""

    def __init__(self, state: SiteState, keys: RowKeys) -> None:
        self._state, self._keys, self.people = state, keys, keys.people
        self._places = functools.lru_cache(maxsize=8)(self._find_places)

    def close_to(self, facts: RowSet, within: int) -> list[tuple[str, RowSet]]:
        sizes = range(max(facts.size - within + 1, 0), facts.size + within)
        # A list of sizes lets the index narrow down the first bucket too.
        among = (
            f"in ({','.join(map(str, sizes))})"
            if within < 50
            else f"between {sizes[0]} and {sizes[-1]}"
        )
        query = f"select * from uses where size {among} and b0 between ? and ? and {_GAP} < ?"
        first = facts.buckets[0]
        rows = self._state.db.execute(
            query, [first - within, first + within, *facts.buckets, facts.gap_under(within)]
        )
        return [
            (request, RowSet(digest, tuple(buckets), family, selection, bool(is_open)))
            for _, *buckets, digest, family, selection, is_open, request in rows
        ]

    def distance(self, bits: bytes, digest: bytes) -> int | None:
        query = "select version, bits from row_sets where digest = ?"
        if (row := self._state.db.execute(query, [digest]).fetchone()) is None:
            return None
        if row[0] == self._keys.version:
            return differing(bits, row[1], self.people)
        (places, owners), differs = self._places(row[0]), unpacked(bits, self.people.rows)
        theirs = unpacked(row[1], len(places))
        differs[places[theirs & (places >= 0)]] ^= True
        return len(np.union1d(self.people.each()[differs], owners[theirs & (places < 0)]))

    def remember(self, request: str, sets: Sequence[OwnSet]) -> None:
        db, keys = self._state.db, self._keys
        if not self._state.one("select 1 from versions where version = ?", keys.version):
            contents = keys.contents.astype("<u8").tobytes()
            db.execute("insert into versions values (?, ?)", (keys.version, contents))
            if keys.people.codes is not None:
                owners = keys.version + _PEOPLE, keys.people.codes.astype("<i4").tobytes()
                db.execute("insert into versions values (?, ?)", owners)
        for own in sets:
            facts = own.facts
            row = facts.digest, keys.version, own.bits
            db.execute("insert or ignore into row_sets values (?, ?, ?)", row)
            use = facts.digest, facts.family, facts.selection, facts.is_open, request
            marks = ",".join("?" * (1 + BUCKETS + len(use)))
            db.execute(
                f"insert or ignore into uses values ({marks})", (facts.size, *facts.buckets, *use)
            )

    def _find_places(self, version: str) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Where each row of an earlier version is now, or −1; and whose it is, or was."""
        query = "select contents from versions where version = ?"
        raw, owners = (self._state.one(query, version + end) for end in ("", _PEOPLE))
        old, now = np.frombuffer(raw, "<u8"), self._keys.contents
        order = np.argsort(now)
        found = order[np.minimum(np.searchsorted(now[order], old), len(now) - 1)]
        is_kept = now[found] == old
        before = np.frombuffer(owners, "<i4") if owners else np.arange(len(old))
        today = -1 - np.arange(before.max() + 1)  # for those of whom no row is left
        today[before[is_kept]] = self.people.each()[found[is_kept]]
        return np.where(is_kept, found, -1), today[before]
