"""A peer's place among the others: meeting them, epochs, and parting.

Lost frames are the links' business and change nothing. Anything worse takes one road: a peer
that sees a neighbour restart, or an edge stay dead, proposes a greater view. Beats spread it,
and each peer abandons its epoch and starts the next from the greeting. A relay that the view's
dead edges cut off is no member of the epoch, and waits for a view that takes it back.

A large mesh connects along its backbone only, since a beat to every peer would be most of a small
model's bytes. A view widens it to all edges, for a long vector's slices or to reach a lost peer.

A neighbour counts as met once its beat quotes this process's incarnation. A stray or replayed
frame cannot do that, so it can neither start an epoch nor end the run.
"""

import asyncio
import contextlib
import zlib
from collections import Counter
from collections.abc import Callable, Coroutine, Mapping
from typing import Any

from peerd.core import limits
from peerd.core.errors import InputError, PeerdError, PeerLostError, error_for
from peerd.core.log import Logger
from peerd.network import wire
from peerd.network.collectives.group import Group
from peerd.network.collectives.slices import slice_count
from peerd.network.links import Channel, Links
from peerd.network.membership.confirmation import NO_PROBLEM, Standing
from peerd.network.membership.liveness import Liveness
from peerd.network.membership.neighbour import Link
from peerd.network.topology import Edge, Graph, edge

_FAREWELL_S = 5.0
_MISSED = (
    "the sites have finished while this relay was away. To hand it the model, run the same command "
    "on every peer"
)


class Network:
    def __init__(
        self,
        me: int,
        graph: Graph,
        links: Links,
        *,
        addresses: Mapping[int, object],
        incarnation: int,
        timeout_s: float,
        reroute: bool,
        log: Logger,
    ) -> None:
        """`incarnation` must be positive and differ from that of every earlier process."""
        self.view = wire.View()
        self.bytes_sent = [0, 0]  # by channel
        self.dropped: Counter[str] = Counter()
        self.warnings: list[str] = []  # for the result; they have been logged
        self.greeted = False  # from then on, a newcomer that does not fit is its own problem
        self.has_result = False
        self.confirmed = False  # every peer was heard from, here or by one that has said so
        self.standing = Standing(timeout_s, graph.relays)
        self._me, self._whole, self._links, self._log = me, graph, links, log
        # `paper` needs every edge, and so cannot reroute either.
        self._graph = self._narrow = graph.backbone() if reroute else graph
        self._incarnation, self._reroute, self._timeout_s = incarnation, reroute, timeout_s
        self._members = self._graph  # of this epoch, and the edges that it may use
        self._roster = (
            _checksum([graph.peers, sorted(graph.relays)]),
            _checksum(list(graph.neighbours.values())),
        )
        self._loop = asyncio.get_running_loop()
        self._neighbours = {peer: self._link(peer) for peer in self._graph.neighbours[me]}
        self.liveness = Liveness(me, self._graph, self._neighbours, links, addresses, timeout_s)
        self._changed = asyncio.Event()
        self._epoch: asyncio.Task[None] | None = None
        self._farewell: wire.Farewell | None = None  # what this peer tells the others
        self._failure: Exception | None = None
        self._released = False
        self._timer = self._loop.call_soon(self._tick)
        self._noticed_at = self._loop.time() + links.notice_s
        links.listen(self, self._neighbours)

    async def run(self, live: Callable[[], Coroutine[Any, Any, None]]) -> None:
        """Call `live` anew in each epoch until it returns, or the result here is to be given."""
        while not self._released:
            if self._failure is not None:
                raise self._failure
            epoch = self._epoch = asyncio.create_task(live())
            try:
                await asyncio.wait([epoch])
            finally:
                epoch.cancel()
            if not epoch.cancelled():
                return epoch.result()

    async def assemble(self) -> Group:
        """Wait until every neighbour is in this epoch."""
        graph = self._members
        await self._until(lambda: self._me in graph.neighbours)  # or until the next epoch
        needed = graph.neighbours[self._me]
        await self._until(lambda: all(self._neighbours[p].tag is not None for p in needed))
        return Group(self._me, self.view.number, graph, self._neighbours)

    async def make_room(self, size: Callable[[], int]) -> None:
        """Begin a wide epoch instead of this one, if vectors of this size would have slices."""
        if self._graph is not self._whole and slice_count(self._whole, size()):
            self._propose(frozenset(self.view.dead_edges), wide=True)
            await asyncio.Future()

    def on_greeted(self, problem: int) -> None:
        self.greeted = self.confirmed = True
        self.standing.settle(problem)

    async def part(self, failure: PeerdError | None) -> None:
        """Tell the others that the run has failed, or that everyone has the result."""
        if failure is None:
            self._farewell = wire.Farewell(0, self._me, "")
        elif self._farewell is None:
            reason = failure.shared[: limits.MAX_REASON_CHARS].encode(errors="replace").decode()
            self._farewell = wire.Farewell(failure.exit_code, self._me, reason)
        self._beat_all()
        self.liveness.unclog()
        links = [
            link
            for peer, link in self._neighbours.items()
            if link.incarnation is not None or edge(self._me, peer) not in self.view.dead_edges
        ]
        await self._until(
            lambda: all(link.said_farewell or self.liveness.is_gone(link) for link in links),
            _FAREWELL_S,
        )
        if failure is None and (early_s := self._noticed_at - self._loop.time()) > 0:
            await asyncio.sleep(early_s)  # or a brief run would end before a stranger got through

    def close(self) -> None:
        self._timer.cancel()

    def on_connected(self, peer: int, channel: Channel) -> None:
        if channel is Channel.RELIABLE and peer in self._neighbours:
            self._neighbours[peer].beat(answer=True)
        self._changed.set()

    def on_stranger(self, who: str) -> None:
        warning = (
            f"{who} tried to join, and is not in our peers.toml; the run goes on without it. "
            "If it belongs, give every peer the same file and start again"
        )
        if len(self.warnings) == limits.MAX_STRANGERS and warning not in self.warnings:
            warning = "yet more peers that are not in our peers.toml tried to join"
        if len(self.warnings) <= limits.MAX_STRANGERS and warning not in self.warnings:
            self.warnings.append(warning)
            self._log.warning(warning)

    def on_failure(self, error: Exception) -> None:
        if self._failure is None and self._farewell is None:
            self.fail(error)
        else:
            self._log.warning(f"while the run was ending: {type(error).__name__}: {error}")

    def on_frame(self, frame: bytes, channel: Channel, origin: int | None) -> bool:
        try:
            message = wire.decode(frame)
            if origin is not None and origin != message.sender:
                fault: str | None = "forged"
            elif isinstance(message, wire.Beat) and message.sender not in self._graph.neighbours:
                self.dropped["foreign"] += 1
                self.on_stranger(f"peer {message.sender}")
                return True
            elif isinstance(message, wire.Beat):
                fault = self._on_beat(message, channel)
            elif message.sender in self._neighbours:
                fault = self._neighbours[message.sender].on_chunk(message)
            else:
                fault = "foreign"
        except wire.MalformedError:
            fault = "malformed"
        if fault is not None:
            self.dropped[fault] += 1
            count = self.dropped[fault]
            if fault not in ("stale", "duplicate") and str(count).rstrip("0") == "1":
                self._log.warning(f"dropped a {fault} frame ({count} so far)")
        return False

    def _on_beat(self, beat: wire.Beat, channel: Channel) -> str | None:
        if beat.receiver != self._me:
            return "foreign"
        status = wire.decode_status(beat) if beat.version == wire.VERSION else None
        link = self._neighbours.get(beat.sender)
        if link is None:
            if status is not None:  # we never answer it, so it cannot quote us
                self._disagrees(beat, status)
            # It may be in a wide view, which has yet to come here along the backbone.
            return "stale" if beat.sender in self._whole.neighbours[self._me] else "foreign"
        if self._farewell is not None and link.incarnation not in (None, beat.incarnation):
            return "stale"  # a process of the next run must not hear how this one ended
        is_new, link.heard = link.heard != beat.incarnation, beat.incarnation
        if is_new:
            link.beat(answer=True)
        if beat.heard != self._incarnation:
            return None
        if self._disagrees(beat, status) or status is None:
            return "foreign"
        if status.view > self.view:
            if self._in_view(status.view).core(status.view.dead_edges) is None:
                return "malformed"
            self._adopt(status.view)
        if link.incarnation != beat.incarnation:
            restarted = link.incarnation is not None
            link.meet(beat.incarnation)
            if restarted:
                self._on_restart(link)
        same_epoch = status.view == self.view
        if same_epoch and link.tag is None:
            link.open(self.view)
        link.on_receipt(status.receipt, channel, same_epoch=same_epoch)
        self.liveness.outages.merge(status.reports)
        if not self.greeted:
            doubt = self.standing.doubt
            self.standing.hear(link.peer, status)
            if self.standing.doubt != doubt:
                self._beat_all()
        if status.farewell is not None:
            link.said_farewell = True
            self._on_farewell(status.farewell, status.problem)
        if link.peer not in self._members.neighbours and self._farewell is None:
            self.liveness.tick()  # now, since the run may end before the next one
            self._seek_detour()
        self._changed.set()
        return None

    def _on_restart(self, link: Link) -> None:
        if link.has_twin:
            self.fail(InputError(f"two processes are running as peer {link.peer}; stop one"))
        self._log.info(f"peer {link.peer} has restarted")
        if link.peer in self._members.neighbours:
            self._propose(self.liveness.silent_edges() & set(self.view.dead_edges))

    def _disagrees(self, beat: wire.Beat, status: wire.Status | None) -> bool:
        if status is None:
            field = f"the wire version ({beat.version} and {wire.VERSION}); install the same peerd"
        elif status.roster[0] != self._roster[0]:
            field = "the [[peer]] ids in peers.toml, or in which of them are relays"
        elif status.roster[1] != self._roster[1]:
            field = "network.topology or network.edges in peers.toml, or in who has an address"
        else:
            return False
        if not self.greeted:
            self.fail(InputError(f"peers {beat.sender} and {self._me} differ in {field}"))
        return True

    def _on_farewell(self, farewell: wire.Farewell, problem: int | None) -> None:
        if self._farewell is not None:
            return
        if farewell.exit_code == 0:
            if self.has_result and problem == self.standing.problem:
                self.confirmed = True
                self._release()
            elif self._has_missed_the_end() and problem:
                self._farewell = farewell  # passed on, for sites that hear only this relay
                self.standing.settle(problem)
                self.fail(PeerLostError(_MISSED))
        elif self._failure is None and farewell.origin not in self._absent_relays():
            self._farewell = farewell
            message = f"peer {farewell.origin} stopped the run: {farewell.reason}"
            self.fail(error_for(farewell.exit_code, message))

    def _has_missed_the_end(self) -> bool:
        has_loaded = self.greeted or self.standing.problem == NO_PROBLEM
        return self._me in self._graph.relays and has_loaded and not self.has_result

    def _absent_relays(self) -> frozenset[int]:
        return self._graph.relays - self._members.relays

    def fail(self, failure: Exception) -> None:
        """Make `run` raise."""
        if self._failure is None:
            self._failure = failure
            self._interrupt()

    def _release(self) -> None:
        """Make `run` return."""
        self._released = True
        self._interrupt()

    def _interrupt(self) -> None:
        if self._epoch is not None:
            self._epoch.cancel()

    def _link(self, peer: int) -> Link:
        known = self._incarnation, self._links, self._status, self.bytes_sent, self._timeout_s
        return Link(self._me, peer, *known)

    def _in_view(self, view: wire.View) -> Graph:
        return self._whole if view.wide else self._narrow

    def _propose(self, dead_edges: frozenset[Edge], *, wide: bool = False) -> None:
        wide |= self._graph is not self._narrow
        dead = tuple(sorted(dead_edges))
        self._adopt(wire.View(self.view.number + 1, self._incarnation, dead, wide))

    def _widen(self) -> None:
        self._graph = self._whole
        added = [p for p in self._whole.neighbours[self._me] if p not in self._neighbours]
        self._neighbours |= {peer: self._link(peer) for peer in added}
        self.liveness.widen(self._whole, added)

    def _adopt(self, view: wire.View) -> None:
        if view.wide and self._graph is not self._whole:
            self._widen()
        elif not view.wide and self._graph is not self._narrow:  # proposed before it heard of ours
            view = wire.View(view.number + 1, self._incarnation, view.dead_edges, True)
        members = self._graph.core(view.dead_edges)
        assert members is not None
        for relay in sorted(self._members.relays - members.relays - {self._me}):
            self._log.warning(f"going on without the silent relay, {self.liveness.describe(relay)}")
        for relay in sorted(members.relays - self._members.relays - {self._me}):
            self._log.info(f"the relay, peer {relay}, is back")
        for a, b in sorted(set(view.dead_edges) - set(self.view.dead_edges)):
            if a in members.neighbours and b in members.neighbours:
                self._log.warning(f"routing around the silent link between peers {a} and {b}")
        self.liveness.shun_blocked(view.dead_edges)
        self.liveness.unclog()
        self.view, self._members = view, members
        self._interrupt()
        for link in self._neighbours.values():
            link.reset()
        self._beat_all()

    def _tick(self) -> None:
        self._timer = self._loop.call_later(self.liveness.tick_s, self._tick)
        self._changed.set()
        try:
            self.liveness.tick()
            if self._farewell is None:
                self._review()
        except Exception as error:
            self.on_failure(error)

    def _seek_detour(self) -> None:
        detour = self.liveness.detour(self._members, self.view.dead_edges)
        if self._reroute and detour is not None:
            self._propose(detour)

    def _review(self) -> None:
        if self._graph is not self._whole and self.liveness.has_lost_someone(self.view.dead_edges):
            self._propose(frozenset(self.view.dead_edges), wide=True)
        self._seek_detour()
        # A relay that is left out has nothing to go on with, so it misses all who are silent.
        avoided = () if self._me in self._absent_relays() else self.view.dead_edges
        if (shortage := self._links.shortage()) and self.liveness.missing(avoided):
            self.fail(shortage)  # it may be the reason, and no peer is to be blamed
        elif blockage := self.liveness.blockage():
            self.fail(blockage)
        elif not self.greeted and (refusal := self.liveness.refusal()):
            self.fail(refusal)
        elif not self.greeted and self.standing.in_prospect:
            complete = not self.liveness.missing(avoided)
            waited = self.standing.has_waited(self.liveness.present(), complete=complete)
            if waited and self.has_result and self._failure is None:
                self._release()
        elif failure := self.liveness.failure(avoided):
            self.fail(failure)

    def _beat_all(self) -> None:
        for link in self._neighbours.values():
            link.beat()

    def _status(self, receipt: wire.Receipt) -> wire.Status:
        reports, problem, doubt = (
            self.liveness.outages.reports,
            self.standing.problem,
            self.standing.doubt,
        )
        return wire.Status(
            self._roster, self.view, receipt, problem, doubt, reports, self._farewell
        )

    async def _until(self, condition: Callable[[], bool], timeout_s: float | None = None) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not condition():
                    self._changed.clear()
                    await self._changed.wait()
        return condition()


def _checksum(value: object) -> int:
    return zlib.crc32(repr(value).encode())
