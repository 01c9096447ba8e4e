"""The sets of rows behind a site's released answers, in its state."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from peerd.node.serving.state import SiteState
from peerd.study.release.nearness import BUCKETS, OwnSet, RowKeys, RowSet, differing

_GAP = " + ".join(f"abs(b{at} - ?)" for at in range(BUCKETS))


class StoredHistory:
    """For one version of the site's data."""

    def __init__(self, state: SiteState, keys: RowKeys) -> None:
        self._state, self._keys = state, keys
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
            query, [first - within, first + within, *facts.buckets, within]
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
            return differing(bits, row[1])
        places = self._places(row[0])
        ours, theirs = (
            np.unpackbits(np.frombuffer(x, np.uint8)).astype(bool) for x in (bits, row[1])
        )
        kept = places[theirs[: len(places)]]
        return int(ours.sum() + theirs.sum() - 2 * ours[kept[kept >= 0]].sum())

    def remember(self, request: str, sets: Sequence[OwnSet]) -> None:
        db, keys = self._state.db, self._keys
        if not self._state.one("select 1 from versions where version = ?", keys.version):
            contents = keys.contents.astype("<u8").tobytes()
            db.execute("insert into versions values (?, ?)", (keys.version, contents))
        for own in sets:
            facts = own.facts
            row = facts.digest, keys.version, own.bits
            db.execute("insert or ignore into row_sets values (?, ?, ?)", row)
            use = facts.digest, facts.family, facts.selection, facts.is_open, request
            marks = ",".join("?" * (1 + BUCKETS + len(use)))
            db.execute(
                f"insert or ignore into uses values ({marks})", (facts.size, *facts.buckets, *use)
            )

    def _find_places(self, version: str) -> NDArray[np.intp]:
        """Where each row of an earlier version is now, or −1."""
        raw = self._state.one("select contents from versions where version = ?", version)
        old, now = np.frombuffer(raw, "<u8"), self._keys.contents
        order = np.argsort(now)
        found = order[np.minimum(np.searchsorted(now[order], old), len(now) - 1)]
        return np.where(now[found] == old, found, -1)
