"""Which neighbour leads to which peer. Each peer says whom it hears, and greetings spread that.

Silence is counted in ticks and not in seconds, so a process that slept blames nobody for it.
"""

import zlib
from collections.abc import Collection, Iterable
from typing import Annotated, NamedTuple

from msgspec import Meta

from peerd.core import limits
from peerd.network.wire import Count

_SILENT_TICKS = 6


class Hearing(NamedTuple):
    peer: Count
    serial: Count
    heard: Annotated[tuple[Count, ...], Meta(max_length=limits.MAX_STANDING_PEERS)]


class Routing:
    def __init__(self, me: int, forwarders: Collection[int], neighbours: Iterable[int]) -> None:
        """An analyst is none of the `forwarders`."""
        self._me, self._forwarders = me, forwarders
        self.silence = {peer: _SILENT_TICKS for peer in neighbours if peer in forwarders}
        self.hearings: dict[int, Hearing] = {}
        self.hops: dict[int, int] = {}  # the first on the way to each peer
        self.digest = 0
        self._update()

    def hear(self, peer: int) -> bool:
        """Like `tick` and `merge`, it returns whether there is news for the neighbours."""
        was_silent, self.silence[peer] = self.silence[peer] >= _SILENT_TICKS, 0
        return was_silent and self._update()

    def tick(self) -> bool:
        for peer in self.silence:
            self.silence[peer] += 1
        return _SILENT_TICKS in self.silence.values() and self._update()

    def merge(self, hearings: Iterable[Hearing], teller: int) -> bool:
        if self._me not in self._forwarders:
            self._adopt({one.peer: one for one in hearings if one.peer in self._forwarders}, teller)
            return self._update()
        for new in hearings:
            known = self.hearings.get(new.peer, Hearing(new.peer, -1, ()))
            if new.peer in self._forwarders and new > known:
                is_outbid = new.peer == self._me  # by an earlier process of ours
                self.hearings[new.peer] = (
                    known._replace(serial=new.serial + 1) if is_outbid else new
                )
        return self._update()

    def _adopt(self, told: dict[int, Hearing], teller: int) -> None:
        """An analyst passes nothing on, so a peer that restarts cannot outbid what it remembers.

        It takes each neighbour's word on the peers that this neighbour reaches.
        """
        reached = [told.pop(teller)] if teller in told else []
        for one in reached:  # as the list grows
            self.hearings[one.peer] = one
            heard = (p for p in one.heard if p in told and one.peer in told[p].heard)
            reached += map(told.pop, heard)

    def _update(self) -> bool:
        me, heard = self._me, tuple(p for p, ticks in self.silence.items() if ticks < _SILENT_TICKS)
        own = self.hearings.get(me, Hearing(me, 0, ()))
        if me in self._forwarders:
            self.hearings[me] = Hearing(me, own.serial + (heard != own.heard), heard)
        edges = {(one.peer, other) for one in self.hearings.values() for other in one.heard}
        self.hops = {peer: peer for peer in heard if (peer, me) in edges or me not in self.hearings}
        level = list(self.hops)
        for peer in level:  # breadth first, as the list grows
            for other in self.hearings[peer].heard if peer in self.hearings else ():
                if other != me and other not in self.hops and (other, peer) in edges:
                    self.hops[other] = self.hops[peer]
                    level.append(other)
        before, self.digest = self.digest, zlib.crc32(repr(sorted(self.hearings.values())).encode())
        return before != self.digest
