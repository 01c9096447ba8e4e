"""Telling slow from dead.

Beats come from the event loop, which gradients never block, and every chunk of a long message
counts as one. So only a neighbour from which nothing at all arrives is silent.

A path that drops large packets is neither slow nor silent. Each connection sticks at its first
full packet, and each new one lets a beat through. Such a link is blocked: the neighbour is heard,
while what is owed on the link does not move.
"""

import asyncio
from collections.abc import Collection, Mapping

from peerd.core.errors import PeerLostError
from peerd.network.links import MTU_ADVICE, Links
from peerd.network.membership.neighbour import Link
from peerd.network.membership.outages import Outages
from peerd.network.topology import Edge, Graph, edge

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
        self._redialled_at = dict(self._healthy_at)
        self._redial_s: dict[int, float] = {}
        self._shunned: dict[int, int | None] = {}  # left behind blocked, with their incarnations

    def widen(self, graph: Graph, added: Collection[int]) -> None:
        """The `added` peers have become neighbours."""
        self.outages.widen(graph)
        for peer in added:
            self._healthy_at[peer] = self._redialled_at[peer] = self._clock()
            self._links.redial(peer)

    def has_lost_someone(self, dead_edges: Collection[Edge]) -> bool:
        """Whether a needed neighbour has been silent for half the timeout."""
        since = self._clock() - self._timeout_s / 2
        return any(
            link.heard_at < since and edge(self._me, peer) not in dead_edges
            for peer, link in self._neighbours.items()
        )

    def tick(self) -> None:
        now = self._clock()
        # While this process was paused it heard nothing, through no fault of the others.
        paused_s = max(0.0, now - self._ticked_at - self.tick_s - self._beat_s)
        self._ticked_at = now
        deaf = {report.peer for report in self.outages.reports if self._me in report.silent}
        silent = []
        for peer, link in self._neighbours.items():
            link.heard_at = min(now, link.heard_at + paused_s)
            if link.owed_since is not None:
                link.owed_since = min(now, link.owed_since + paused_s)
            link.tick(now, self._beat_s)
            if peer in self._shunned and (
                link.has_carried or self._shunned[peer] != link.incarnation
            ):
                del self._shunned[peer]
            if now - link.heard_at > self._suspect_s or peer in self._shunned:
                silent.append(peer)
            elif peer not in deaf:
                self._healthy_at[peer] = link.heard_at
            elif link.owed_since is not None:  # it took a while to report us
                self._healthy_at[peer] = min(self._healthy_at[peer], link.owed_since)
            self._redial_if_due(link, now)
        self.outages.observe(silent)

    def _redial_if_due(self, link: Link, now: float) -> None:
        peer, wait_s = link.peer, _FIRST_REDIAL_S
        if link.incarnation is not None:  # before the timeout, to tell blocked from dead
            wait_s = self._redial_s.get(peer, min(wait_s, 0.6 * self._timeout_s))
        if now - max(self._healthy_at[peer], self._redialled_at[peer]) > wait_s:
            self._redialled_at[peer] = now
            self._links.redial(peer)
            if link.incarnation is not None:  # it may be slow, and a redial loses a chunk
                self._redial_s[peer] = min(2 * wait_s, _LAST_REDIAL_S, 0.8 * self._timeout_s)

    def is_blocked(self, link: Link) -> bool:
        return link.owed_since is not None and link.heard_at - link.owed_since > self._suspect_s

    def shun_blocked(self, dead_edges: Collection[Edge]) -> None:
        """Go on reporting the blocked links that an epoch avoids.

        Beats pass them once they are idle, and the tree would swing between them for ever.
        """
        for peer, link in self._neighbours.items():
            if self.is_blocked(link) and edge(self._me, peer) in dead_edges:
                self._shunned[peer] = link.incarnation

    def unclog(self) -> None:
        """Renew the connections on which beats would wait behind data that is wanted no more."""
        now = self._clock()
        for peer, link in self._neighbours.items():
            if link.owed_since is not None and now - link.owed_since > self._suspect_s:
                self._links.redial(peer)

    def silent_edges(self) -> frozenset[Edge]:
        return self.outages.silent_edges(self._clock())

    def detour(self, members: Graph, dead_edges: Collection[Edge]) -> frozenset[Edge] | None:
        """The edges that the next epoch should avoid, if it is for this peer to begin one.

        Reports of a dying site come one by one, and look like dead edges until all are in, so
        they are left to settle. Reports that cut off a relay are complete already.
        """
        now, dead = self._clock(), frozenset(dead_edges)
        silent, core = self.outages.silent_edges(now), self.outages.core(now)
        if core is None or self._me not in core.neighbours or silent == dead:
            return None
        calm_s, silent = self.outages.calm_s(now), frozenset(e for e in silent if e[0] != e[1])
        if any(self._me in e for e in silent - dead):
            drops_relay = bool(members.relays - core.relays)
            if calm_s >= (self._beat_s if drops_relay else self._settle_s):
                return silent
        # A relay is taken back at once, for the run may be about to end; its other edges later.
        revived = [e for e in dead - silent if self._me in e and core.relays.intersection(e)]
        if revived and (core.relays - members.relays or calm_s >= 2 * self._beat_s):
            return dead & silent
        return None

    def is_gone(self, link: Link) -> bool:
        """Whether a farewell would be wasted. One that was never met may be just starting."""
        silence_s = self._clock() - link.heard_at
        if link.incarnation is not None:
            return silence_s > self._suspect_s and not self.is_blocked(link)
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

    def blockage(self) -> PeerLostError | None:
        now = self._clock()
        for peer, link in self._neighbours.items():
            overdue = link.owed_since is not None and now - link.owed_since > self._timeout_s
            if overdue and self.is_blocked(link):
                return PeerLostError(
                    f"no data has passed between peer {self._me} and {self.describe(peer)} for "
                    f"{self._timeout_s:g} s, though small frames do: {MTU_ADVICE}. "
                    "Then run the same command on every peer to go on"
                )
        return None

    def failure(self, dead_edges: Collection[Edge]) -> PeerLostError | None:
        now, lost = self._clock(), []
        for peer, link in self._neighbours.items():
            if now - link.heard_at > self._timeout_s and edge(self._me, peer) not in dead_edges:
                lost.append(peer)
        if not lost:
            return None
        advice = ""
        if any(self._neighbours[peer].incarnation is None for peer in lost):
            advice = (
                "If it was running, a firewall may be in the way: of two neighbours, one must "
                "accept inbound connections from the other, which `peerd check` tests. "
            )
        return PeerLostError(
            f"no word for {self._timeout_s:g} s from {', '.join(map(self.describe, lost))}. "
            f"{advice}Run the same command on every peer to go on"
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
        where = f"at {self._addresses[peer]}" if peer in self._addresses else "(which dials out)"
        return f"peer {peer} {where}" + (f" ({trouble.reason})" if trouble else "")
