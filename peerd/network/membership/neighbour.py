"""One neighbour: whether it is there, and getting lost chunks to it.

Chunks carry the acknowledgements, so a healthy link has no other traffic than a beat a second.
When chunks stay unacknowledged for a few round trips, the sender puts a beat behind them on the
same channel, and the receiver answers with those that it lacks. A channel keeps its order, so a
chunk that this beat has overtaken is lost rather than slow, and only then is it sent again, on
the reliable channel. A slow link is therefore never loaded with copies.

A chunk is owed from the moment that it is sent, or announced, until it is acknowledged. Any chunk
that arrives at either end is progress: on a slow link, acknowledgements queue behind data.
"""

import asyncio
import struct
import zlib
from collections.abc import Callable

from peerd.core import limits
from peerd.network import wire
from peerd.network.links import Channel, Links
from peerd.network.membership.stream import Incoming, Outgoing, Piece

_SHORTEST_WAIT_S, _LONGEST_WAIT_S = 0.25, 5.0
# A cheap channel that passes nothing for this long, not even a beat, is given up until it does.
_STUCK_S = 10.0
# Late frames of a dead process do not take turns with its successor's so often, and for so long.
_TWIN_TURNS, _TWIN_S = 6, 10.0


class Link:
    def __init__(
        self,
        me: int,
        peer: int,
        incarnation: int,
        links: Links,
        status: Callable[[wire.Receipt], wire.Status],
        bytes_sent: list[int],
        timeout_s: float,
    ) -> None:
        self.peer = peer
        self._me, self._my_incarnation = me, incarnation
        self._links, self._status, self._bytes_sent = links, status, bytes_sent
        self._timeout_s = timeout_s
        self._clock = asyncio.get_running_loop().time
        self.heard = 0  # the incarnation in the latest beat
        self.incarnation: int | None = None  # the latest one that had also heard this process
        self.heard_at = self.beat_at = self._clock()
        self.said_farewell = False
        self._former: int | None = None  # the incarnation before
        self._turns, self._turns_since = 0, 0.0
        self._stamp = 0
        self._echo = [0, 0]
        self._round_trip_s = 0.0
        self._probe: tuple[int, float] | None = None  # the oldest unanswered one: stamp, time
        self._stuck_at: int | None = None  # the stamp at which the cheap channel was given up
        self._waiter: asyncio.Future[None] | None = None
        self.reset()

    def reset(self) -> None:
        """Begin an epoch."""
        self.tag: int | None = None  # known once both ends are in the epoch
        self._outgoing, self._incoming = Outgoing(), Incoming()
        self._announced = self._acknowledged = 0
        self._arrived_here = self._arrived_there = 0
        self.owed_since: float | None = None  # without progress; None if nothing is owed
        self._progress_at = self._probed_at = self._clock()

    def meet(self, incarnation: int) -> None:
        if incarnation != self._former:
            self._turns, self._turns_since = 0, self._clock()
        self._turns, self._former = self._turns + 1, self.incarnation
        self.incarnation, self._echo, self.said_farewell = incarnation, [0, 0], False

    @property
    def has_twin(self) -> bool:
        """Whether two processes run as this neighbour. Without an address, no port stops that."""
        return self._turns > _TWIN_TURNS and self._clock() - self._turns_since > _TWIN_S

    def open(self, view: wire.View) -> None:
        assert self.incarnation is not None
        ends = sorted((self._my_incarnation, self.incarnation))
        self.tag = zlib.crc32(struct.pack("<4Q", view.number, view.proposer, *ends))
        self.beat()  # ahead of the first chunk, which needs the link open at the other end
        self._release()

    def send(self, message: bytes, channel: Channel) -> None:
        self._outgoing.push(message, channel)
        self._release()

    async def receive(self) -> bytes:
        messages = self._incoming.messages
        while not messages:
            self._waiter = asyncio.get_running_loop().create_future()
            await self._waiter
        return messages.popleft()

    @property
    def has_carried(self) -> bool:
        """Whether any chunk has passed in this epoch."""
        return self._arrived_here + self._arrived_there > 0

    @property
    def awaited(self) -> bool:
        return self._waiter is not None and not self._waiter.done()

    def beat(self, channel: Channel = Channel.RELIABLE, *, answer: bool = False) -> None:
        self._stamp += 1
        missing = self._incoming.missing(self._announced)
        echo = self._echo[0], self._echo[1]
        sent, received = self._outgoing.sent, self._incoming.received
        status = self._status(
            wire.Receipt(self._stamp, echo, sent, received, missing, answer, self._arrived_here)
        )
        if channel is Channel.RELIABLE:
            self.beat_at, self._acknowledged = self._clock(), received
        frame = wire.encode_beat(self._me, self.peer, self._my_incarnation, self.heard, status)
        self._bytes_sent[channel] += self._links.send(self.peer, channel, frame)

    def on_chunk(self, chunk: wire.Chunk) -> str | None:
        """Return why the chunk was dropped, if it was."""
        if chunk.tag != self.tag:
            return "stale"
        now = self.heard_at = self._clock()
        dropped = self._incoming.accept(chunk.sequence, chunk.data, chunk.last)
        self._arrived_here += 1
        self._on_ack(chunk.ack, now, progress=True)
        if self._incoming.received - self._acknowledged >= limits.WINDOW_CHUNKS // 4:
            self.beat()
        if self._incoming.messages and self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)
        return dropped

    def on_receipt(self, receipt: wire.Receipt, channel: Channel, *, same_epoch: bool) -> None:
        now = self.heard_at = self._clock()
        self._echo[channel] = max(self._echo[channel], receipt.stamp)
        if self._probe is not None and max(receipt.echo) >= self._probe[0]:
            if self._probe[0] in receipt.echo:
                self._round_trip_s += (now - self._probe[1] - self._round_trip_s) / 4
            self._probe = None
        if self._stuck_at is not None and receipt.echo[Channel.CHEAP] > self._stuck_at:
            self._stuck_at = None
        if same_epoch:
            self._announced = max(self._announced, receipt.sent)
            self._on_ack(receipt.ack, now, progress=receipt.arrived > self._arrived_there)
            self._arrived_there = max(self._arrived_there, receipt.arrived)
            if receipt.missing:
                self._resend(set(receipt.missing), receipt.echo, now)
        if receipt.answer:
            self.beat()

    def tick(self, now: float, beat_interval_s: float) -> None:
        wait_s = min(max(4 * self._round_trip_s, _SHORTEST_WAIT_S), _LONGEST_WAIT_S)
        if self._outgoing.in_flight and now - max(self._progress_at, self._probed_at) >= wait_s:
            self._probed_at = now
            for channel in sorted({piece.channel for piece in self._outgoing.in_flight}):
                self.beat(channel, answer=True)
                self._probe = self._probe or (self._stamp, now)
        if now - self.beat_at >= beat_interval_s:
            self.beat()
            if self._stuck_at is not None:
                self.beat(Channel.CHEAP)

    def _on_ack(self, count: int, now: float, *, progress: bool) -> None:
        if self._outgoing.acknowledge(count):
            self._progress_at, progress = now, True
            if self._outgoing.queued:
                self._release()
        if not self._outgoing.in_flight and self._announced <= self._incoming.received:
            self.owed_since = None
        elif progress or self.owed_since is None:
            self.owed_since = now

    def _release(self) -> None:
        if self.tag is not None and self._outgoing.queued:
            if not self._outgoing.in_flight:
                self._progress_at = self._clock()
            if self.owed_since is None:
                self.owed_since = self._clock()
            for piece in self._outgoing.release():
                if piece.channel is Channel.CHEAP and not self._cheap_works():
                    piece.channel = Channel.RELIABLE
                self._transmit(piece)

    def _cheap_works(self) -> bool:
        return self._stuck_at is None and self._links.subscribed(self.peer)

    def _resend(self, missing: set[int], echo: tuple[int, int], now: float) -> None:
        for piece in list(self._outgoing.in_flight):
            if piece.sequence not in missing:
                continue
            lost = echo[piece.channel] > piece.stamp
            if piece.channel is Channel.CHEAP and not lost:
                # In good time for the reliable channel to get it through.
                stuck_s = min(_STUCK_S + 8 * self._round_trip_s, self._timeout_s / 2)
                if now - self._progress_at > stuck_s:
                    self._stuck_at = self._stamp
                lost = not self._cheap_works()
            if lost:
                piece.channel = Channel.RELIABLE
                self._transmit(piece)

    def _transmit(self, piece: Piece) -> None:
        assert self.tag is not None
        piece.stamp, self._acknowledged = self._stamp, self._incoming.received
        frame = wire.encode_chunk(
            self._me, self.tag, piece.sequence, self._acknowledged, piece.last, piece.data
        )
        self._bytes_sent[piece.channel] += self._links.send(self.peer, piece.channel, frame)
