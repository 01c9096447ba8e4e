"""A peer's place among the others: meeting them, epochs, and parting.

Lost frames are the links' business and change nothing. Anything worse takes one road: a peer
that sees a neighbour restart, or an edge stay dead, proposes a greater view. Beats spread it,
and each peer abandons its epoch and starts the next from the greeting.

A neighbour counts as met once its beat quotes this process's incarnation. A stray or replayed
frame cannot do that, so it can neither start an epoch nor end the run.
"""

import asyncio
import contextlib
from collections.abc import Callable, Mapping, Sequence

from peerd.core import limits
from peerd.core.errors import InputError, PeerdError, PeerLostError, error_for
from peerd.core.log import Logger
from peerd.network import wire
from peerd.network.collectives.group import Group
from peerd.network.collectives.slices import slice_count
from peerd.network.links import Channel, Links
from peerd.network.membership.confirmation import Confirmation
from peerd.network.membership.epochs import Epochs
from peerd.network.membership.liveness import Liveness
from peerd.network.membership.neighbour import Link
from peerd.network.membership.rejects import Rejects
from peerd.network.membership.views import Views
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
        reroute: bool = True,
        log: Logger,
    ) -> None:
        """`incarnation` must be positive and differ from that of every earlier process."""
        self.bytes_sent = [0, 0]  # by channel
        self.views, self.rejects = Views(me, graph, incarnation, reroute, log), Rejects(log)
        self.epochs, self.confirmation = Epochs(), Confirmation(timeout_s, graph.relays)
        self.on_stranger, self.fail = self.rejects.stranger, self.epochs.fail
        self._me, self._links, self._log = me, links, log
        self._incarnation, self._reroute, self._timeout_s = incarnation, reroute, timeout_s
        self._loop = asyncio.get_running_loop()
        self._neighbours = {peer: self._link(peer) for peer in self.views.graph.neighbours[me]}
        graph = self.views.graph
        self.liveness = Liveness(me, graph, self._neighbours, links, addresses, timeout_s)
        self._changed = asyncio.Event()
        self._farewell: wire.Farewell | None = None  # what this peer tells the others
        self._timer = self._loop.call_soon(self._tick)
        self._noticed_at = self._loop.time() + links.notice_s
        links.listen(self, self._neighbours)

    @property
    def dead_edges(self) -> Sequence[Edge]:
        return self.views.current.dead_edges

    async def assemble(self) -> Group:
        """Wait until every neighbour is in this epoch."""
        graph = self.views.members
        await self._until(lambda: self._me in graph.neighbours)  # or until the next epoch
        needed = graph.neighbours[self._me]
        await self._until(lambda: all(self._neighbours[p].tag is not None for p in needed))
        return Group(self._me, self.views.current.number, graph, self._neighbours)

    async def widen_for(self, size: Callable[[], int]) -> None:
        """Begin a wide epoch instead of this one, if vectors of this size would have slices."""
        if self.views.can_widen and slice_count(self.views.whole, size()):
            self._adopt(self.views.proposal(self.dead_edges, wide=True))
            await asyncio.Future()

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
            if link.incarnation is not None or edge(self._me, peer) not in self.dead_edges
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

    def on_failure(self, error: Exception) -> None:
        if self.epochs.failure is None and self._farewell is None:
            self.fail(error)
        else:
            self._log.warning(f"while the run was ending: {type(error).__name__}: {error}")

    def on_frame(self, frame: bytes, channel: Channel, origin: int | None) -> bool:
        try:
            message, known = wire.decode(frame), self.views.graph.neighbours
            if origin is not None and origin != message.sender:
                fault: str | None = "forged"
            elif isinstance(message, wire.Beat) and message.sender not in known:
                self.rejects.dropped["foreign"] += 1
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
            if wire.is_standing(frame) and origin is not None and not self.confirmation.greeted:
                self.fail(InputError(f"peer {origin} runs `peerd serve`; use that, or `peerd ask`"))
        if fault is not None:
            self.rejects.frame(fault)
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
            return "stale" if beat.sender in self.views.whole.neighbours[self._me] else "foreign"
        if self._farewell is not None and link.incarnation not in (None, beat.incarnation):
            return "stale"  # a process of the next run must not hear how this one ended
        is_new, link.heard = link.heard != beat.incarnation, beat.incarnation
        if is_new:
            link.beat(answer=True)
        if beat.heard != self._incarnation:
            return None
        if self._disagrees(beat, status) or status is None:
            return "foreign"
        if status.view > self.views.current:
            if not self.views.is_possible(status.view):
                return "malformed"
            self._adopt(status.view)
        if link.incarnation != beat.incarnation:
            restarted = link.incarnation is not None
            link.meet(beat.incarnation)
            if restarted:
                self._on_restart(link)
        same_epoch = status.view == self.views.current
        if same_epoch and link.tag is None:
            link.open(self.views.current)
        link.on_receipt(status.receipt, channel, same_epoch=same_epoch)
        self.liveness.outages.merge(status.reports)
        if not self.confirmation.greeted:
            doubt = self.confirmation.doubt
            self.confirmation.hear(link.peer, status)
            if self.confirmation.doubt != doubt:
                self._beat_all()
        if status.farewell is not None:
            link.said_farewell = True
            self._on_farewell(status.farewell, status.problem)
        if link.peer not in self.views.members.neighbours and self._farewell is None:
            self.liveness.tick()  # now, since the run may end before the next one
            self._seek_detour()
        self._changed.set()
        return None

    def _on_restart(self, link: Link) -> None:
        if link.has_twin:
            self.fail(InputError(f"two processes are running as peer {link.peer}; stop one"))
        self._log.info(f"peer {link.peer} has restarted")
        if link.peer in self.views.members.neighbours:
            self._adopt(self.views.proposal(self.liveness.silent_edges() & set(self.dead_edges)))

    def _disagrees(self, beat: wire.Beat, status: wire.Status | None) -> bool:
        if (field := self.views.difference(beat, status)) and not self.confirmation.greeted:
            self.fail(InputError(f"peers {beat.sender} and {self._me} differ in {field}"))
        return field is not None

    def _on_farewell(self, farewell: wire.Farewell, problem: int | None) -> None:
        if self._farewell is not None:
            return
        if farewell.exit_code == 0:
            if self.confirmation.has_result and problem == self.confirmation.problem:
                self.confirmation.confirmed = True
                self.epochs.release()
            elif self.confirmation.has_missed_the_end(self._me) and problem:
                self._farewell = farewell  # passed on, for sites that hear only this relay
                self.confirmation.settle(problem, by_greeting=False)
                self.fail(PeerLostError(_MISSED))
        elif self.epochs.failure is None and farewell.origin not in self.views.absent_relays:
            self._farewell = farewell
            message = f"peer {farewell.origin} stopped the run: {farewell.reason}"
            self.fail(error_for(farewell.exit_code, message))

    def _link(self, peer: int) -> Link:
        known = self._incarnation, self._links, self._status, self.bytes_sent, self._timeout_s
        return Link(self._me, peer, *known)

    def _adopt(self, view: wire.View) -> None:
        if view.wide and self.views.can_widen:
            added = [p for p in self.views.whole.neighbours[self._me] if p not in self._neighbours]
            self._neighbours |= {peer: self._link(peer) for peer in added}
            self.liveness.widen(self.views.whole, added)
        self.views.adopt(view, self.liveness.describe)
        self.liveness.shun_blocked(view.dead_edges)
        self.liveness.unclog()
        self.epochs.interrupt()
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
        detour = self.liveness.detour(self.views.members, self.dead_edges)
        if self._reroute and detour is not None:
            self._adopt(self.views.proposal(detour))

    def _review(self) -> None:
        if self.views.can_widen and self.liveness.has_lost_someone(self.dead_edges):
            self._adopt(self.views.proposal(self.dead_edges, wide=True))
        self._seek_detour()
        # A relay that is left out has nothing to go on with, so it misses all who are silent.
        avoided = () if self._me in self.views.absent_relays else self.dead_edges
        if (shortage := self._links.shortage()) and self.liveness.missing(avoided):
            self.fail(shortage)  # it may be the reason, and no peer is to be blamed
        elif blockage := self.liveness.blockage():
            self.fail(blockage)
        elif not self.confirmation.greeted and (refusal := self.liveness.refusal()):
            self.fail(refusal)
        elif not self.confirmation.greeted and self.confirmation.in_prospect:
            complete = not self.liveness.missing(avoided)
            waited = self.confirmation.has_waited(self.liveness.present(), complete=complete)
            if waited and self.confirmation.has_result and self.epochs.failure is None:
                self.epochs.release()
        elif failure := self.liveness.failure(avoided):
            self.fail(failure)

    def _beat_all(self) -> None:
        for link in self._neighbours.values():
            link.beat()

    def _status(self, receipt: wire.Receipt) -> wire.Status:
        views, own = self.views, self.confirmation
        known = own.problem, own.doubt, self.liveness.outages.reports, self._farewell
        return wire.Status(views.roster, views.current, receipt, *known)

    async def _until(self, condition: Callable[[], bool], timeout_s: float | None = None) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not condition():
                    self._changed.clear()
                    await self._changed.wait()
        return condition()
