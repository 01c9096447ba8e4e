"""Which peers and edges make up an epoch, and the next view to propose.

A relay that a view's dead edges cut off is no member of the epoch, and waits for a view that takes
it back. A large mesh connects along its backbone only, since a beat to every peer would be most of
a small model's bytes. A view widens it to all edges, for a long vector's slices or to reach a lost
peer.
"""

import zlib
from collections.abc import Callable, Iterable

from peerd.core.log import Logger
from peerd.network import wire
from peerd.network.topology import Edge, Graph


class Views:
    def __init__(self, me: int, graph: Graph, incarnation: int, reroute: bool, log: Logger) -> None:
        self._me, self._incarnation, self._log = me, incarnation, log
        self.current, self.whole = wire.View(), graph
        # `paper` needs every edge, and so cannot reroute either.
        self.graph = self._narrow = graph.backbone() if reroute else graph
        self.members = self.graph  # of this epoch, and the edges that it may use
        parts = [graph.peers, sorted(graph.relays)], list(graph.neighbours.values())
        ids, edges = (zlib.crc32(repr(part).encode()) for part in parts)
        self.roster = ids, edges

    @property
    def can_widen(self) -> bool:
        return self.graph is not self.whole

    @property
    def absent_relays(self) -> frozenset[int]:
        return self.graph.relays - self.members.relays

    def difference(self, beat: wire.Beat, status: wire.Status | None) -> str | None:
        """What keeps the sender from sharing an epoch with this peer."""
        if status is None:
            return f"the wire version ({beat.version} and {wire.VERSION}); install the same peerd"
        if status.roster[0] != self.roster[0]:
            return "the [[peer]] ids in peers.toml, or in which of them are relays"
        if status.roster[1] != self.roster[1]:
            return "network.topology or network.edges in peers.toml, or in who has an address"
        return None

    def is_possible(self, view: wire.View) -> bool:
        return (self.whole if view.wide else self._narrow).core(view.dead_edges) is not None

    def proposal(self, dead_edges: Iterable[Edge], *, wide: bool = False) -> wire.View:
        wide |= self.graph is not self._narrow
        return wire.View(
            self.current.number + 1, self._incarnation, tuple(sorted(dead_edges)), wide
        )

    def adopt(self, view: wire.View, describe: Callable[[int], str]) -> None:
        if view.wide:
            self.graph = self.whole
        elif self.graph is not self._narrow:  # proposed before it heard of ours
            view = wire.View(view.number + 1, self._incarnation, view.dead_edges, True)
        members = self.graph.core(view.dead_edges)
        assert members is not None
        for relay in sorted(self.members.relays - members.relays - {self._me}):
            self._log.warning(f"going on without the silent relay, {describe(relay)}")
        for relay in sorted(members.relays - self.members.relays - {self._me}):
            self._log.info(f"the relay, peer {relay}, is back")
        for a, b in sorted(set(view.dead_edges) - set(self.current.dead_edges)):
            if a in members.neighbours and b in members.neighbours:
                self._log.warning(f"routing around the silent link between peers {a} and {b}")
        self.current, self.members = view, members
