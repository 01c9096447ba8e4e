"""Telling slow from dead.

Beats come from the event loop, which gradients never block, and every chunk of a long message
counts as one. So only a neighbour from which nothing at all arrives is silent.
"""

import asyncio
from collections.abc import Collection, Mapping

from peerd.collectives.link import Link
from peerd.collectives.outages import Outages
from peerd.errors import PeerLostError
from peerd.topology import Edge, Graph, edge
from peerd.transport.links import Links

_FIRST_REDIAL_S, _LAST_REDIAL_S = 10.0, 60.0


class Liveness:
    def __init__(
        self,
        me: int,
        graph: Graph,
        neighbours: Mapping[int, Link],
        links: Links,
        addresses: Mapping[int, object],
        timeout_s: float,
    ) -> None:
        self.outages = Outages(me, graph)
        self._me, self._neighbours, self._links = me, neighbours, links
        self._addresses, self._timeout_s = addresses, timeout_s
        self._beat_s = min(1.0, timeout_s / 20)
        self._suspect_s, self._settle_s = 5 * self._beat_s, 10 * self._beat_s
        self.tick_s = max(self._beat_s / 4, 0.01)
        self._clock = asyncio.get_running_loop().time
        self._ticked_at = self._clock()
        self._healthy_at = dict.fromkeys(neighbours, self._ticked_at)
        self._redial_s = dict.fromkeys(neighbours, _FIRST_REDIAL_S)

    def tick(self) -> None:
        now = self._clock()
        # While this process was paused it heard nothing, through no fault of the others.
        paused_s = max(0.0, now - self._ticked_at - self.tick_s - self._beat_s)
        self._ticked_at = now
        deaf = {report.peer for report in self.outages.reports if self._me in report.silent}
        silent = []
        for peer, link in self._neighbours.items():
            link.heard_at = min(now, link.heard_at + paused_s)
            link.tick(now, self._beat_s)
            if now - link.heard_at > self._suspect_s:
                silent.append(peer)
            elif peer not in deaf:
                self._healthy_at[peer] = link.heard_at
            if now - self._healthy_at[peer] > self._redial_s[peer]:
                self._healthy_at[peer] = now
                self._links.redial(peer)
                if link.incarnation is not None:  # it may be slow, and a redial loses a chunk
                    self._redial_s[peer] = min(2 * self._redial_s[peer], _LAST_REDIAL_S)
        self.outages.observe(silent)

    def silent_edges(self) -> frozenset[Edge]:
        return self.outages.silent_edges(self._clock())

    def detour(self) -> frozenset[Edge]:
        return self.outages.detour(self._clock(), self._settle_s)

    def is_gone(self, link: Link) -> bool:
        """Whether a farewell would be wasted. One that was never met may be just starting."""
        silence_s = self._clock() - link.heard_at
        if link.incarnation is not None:
            return silence_s > self._suspect_s
        trouble = self._links.trouble(link.peer)
        return silence_s > self._timeout_s or (trouble is not None and trouble.ours)

    def present(self) -> list[int]:
        links = self._neighbours.values()
        return [link.peer for link in links if link.incarnation and not self.is_gone(link)]

    def refusal(self) -> PeerLostError | None:
        for peer, link in self._neighbours.items():
            trouble = None if link.incarnation else self._links.trouble(peer)
            if trouble is not None and trouble.ours:
                return PeerLostError(f"cannot join {self.describe(peer)}")
        return None

    def failure(self, dead_edges: Collection[Edge]) -> PeerLostError | None:
        now, lost = self._clock(), []
        for peer, link in self._neighbours.items():
            if now - link.heard_at > self._timeout_s and edge(self._me, peer) not in dead_edges:
                lost.append(peer)
        if not lost:
            return None
        return PeerLostError(
            f"no word for {self._timeout_s:g} s from {', '.join(map(self.describe, lost))}. "
            "Run the same command on every peer to go on"
        )

    def missing(self, dead_edges: Collection[Edge]) -> list[int]:
        """The peers that hold up the run by their absence, here or further away."""
        unmet = {peer for peer, link in self._neighbours.items() if link.incarnation is None}
        needed = {peer for peer in unmet if edge(self._me, peer) not in dead_edges}
        return sorted(needed | self.outages.silent_peers(dead_edges))

    def awaited(self) -> list[int]:
        """The neighbour whose message is next."""
        return [peer for peer, link in self._neighbours.items() if link.awaited]

    def describe(self, peer: int) -> str:
        trouble = self._links.trouble(peer) if peer in self._neighbours else None
        return f"peer {peer} at {self._addresses[peer]}" + (
            f" ({trouble.reason})" if trouble else ""
        )
