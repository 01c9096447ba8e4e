"""Whether a stored result may be given without a greeting.

Only the greeting shows that every peer still has the same data and settings. When some peer stays
away there is none, so beats carry what the others can tell: which problem each one holds the
answer to, and any doubt. A doubt spreads to every peer, and only a greeting lifts it.
"""

import asyncio
from collections.abc import Collection, Iterable

from peerd.core import limits
from peerd.network.wire import Status

NO_PROBLEM = 0


class Confirmation:
    def __init__(self, timeout_s: float, relays: Collection[int] = ()) -> None:
        # A checksum, from a finished checkpoint or the greeting. None until the peer can tell.
        self.problem: int | None = None
        self.doubt: str | None = None
        self.greeted = False  # from then on, a newcomer that does not fit is its own problem
        self.has_result = False
        self.confirmed = False  # every peer was heard from, here or by one that has said so
        self.doubted = asyncio.Event()
        self._problems: dict[int, int | None] = {}  # the neighbours'
        self._timeout_s, self._relays = timeout_s, relays
        self._clock = asyncio.get_running_loop().time
        self._complete_at = self._clock()

    def object(self, reason: str) -> None:
        if self.doubt is None:
            self.doubt = reason[: limits.MAX_DOUBT_CHARS].encode(errors="replace").decode()
            self.doubted.set()

    def hear(self, peer: int, status: Status) -> None:
        self._problems[peer] = status.problem
        if status.doubt is not None:
            self.object(status.doubt)
        self._compare(peer)

    def hold(self, problem: int) -> None:
        self.problem = problem
        for peer in self._problems:
            self._compare(peer)

    def settle(self, problem: int, *, by_greeting: bool = True) -> None:
        """The greeting has spoken, or a farewell after it."""
        self.problem, self.doubt = problem, None
        self.greeted, self.confirmed = self.greeted or by_greeting, self.confirmed or by_greeting

    @property
    def in_prospect(self) -> bool:
        """Whether there is a stored result, or may prove to be one, that nothing speaks against."""
        return self.problem != NO_PROBLEM and self.doubt is None

    def has_missed_the_end(self, me: int) -> bool:
        """For a peer that hears that the others have finished."""
        has_loaded = self.greeted or self.problem == NO_PROBLEM
        return me in self._relays and has_loaded and not self.has_result

    def has_waited(self, present: Iterable[int], *, complete: bool) -> bool:
        """Whether some peer has been away for the timeout, and those present have had their say."""
        now = self._clock()
        if complete:  # the greeting will come, however long a peer takes to load
            self._complete_at = now
        loading = self.problem is None or any(self._problems.get(p) is None for p in present)
        return now - self._complete_at > self._timeout_s and not loading

    def _compare(self, peer: int) -> None:
        theirs = self._problems[peer]
        if not self.problem or theirs in (None, self.problem):
            return
        if theirs == NO_PROBLEM and peer in self._relays:
            self.object(f"peer {peer} has no finished checkpoint to compare the others' with")
        elif theirs == NO_PROBLEM:
            self.object(f"peer {peer} has no finished checkpoint, so its data may be new")
        else:
            self.object(f"peer {peer} knows of other data or settings")
