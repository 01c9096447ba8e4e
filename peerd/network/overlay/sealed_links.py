"""`Links` to every other site, and messages between sites and analysts, on top of other links.

Everything is sealed, also between neighbours, since any admitted key may subscribe to a cheap
channel. A frame is a greeting for the neighbour, or a sealed packet with its two ends in the clear.
"""

import asyncio
import functools
import struct
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import msgspec
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from msgspec import Meta
from zmq.utils import z85

from peerd.core import limits
from peerd.core.errors import InputError
from peerd.core.log import Logger
from peerd.network import wire
from peerd.network.links import Channel, Links, Listener, Trouble
from peerd.network.membership.rejects import Rejects
from peerd.network.overlay.routing import Hearing, Routing
from peerd.network.overlay.sessions import DroppedError, Sessions
from peerd.network.transport.keys import Keys

# No msgpack starts with this byte, so no frame of a one-off run does. The version follows it.
_MARK = 0xC1
_GREETING = bytes([_MARK, wire.VERSION, 0])
_HEAD = struct.Struct("<BBBII")  # the mark, the version, the hops left, and the two ends
_FRAME, _MESSAGE = b"\0", b"\1"
_TICK_S, _REDIAL_TICKS, _LONGEST_REDIAL_TICKS = 0.5, 20, 120


@dataclass(frozen=True)
class Roster:
    neighbours: Mapping[int, tuple[int, ...]]  # of every peer
    sites: tuple[int, ...]
    analysts: frozenset[int]

    @property
    def forwarders(self) -> list[int]:
        return [peer for peer in self.neighbours if peer not in self.analysts]


class _Greeting(NamedTuple):
    sites: wire.Count  # a checksum
    digest: wire.Count
    hearings: Annotated[tuple[Hearing, ...], Meta(max_length=limits.MAX_STANDING_PEERS)]


class SealedLinks:
    notice_s = 0.0

    def __init__(
        self,
        me: int,
        roster: Roster,
        links: Links,
        keys: Keys,
        draw: Callable[[int], bytes],
        log: Logger,
    ) -> None:
        self.rejects, self.bytes_sent = Rejects(log), [0, 0]
        self.on_message: Callable[[int, bytes], object] = lambda *_: None
        self.on_reachable: Callable[[int], object] = id
        self.is_idle = False  # an idle analyst leaves the route to its other processes
        self._me, self._roster, self._links, self._log = me, roster, links, log
        self._loop = asyncio.get_running_loop()
        self._listener: Listener | None = None
        self._routing = Routing(me, set(roster.forwarders), roster.neighbours[me])
        self._checksum = zlib.crc32(repr(roster.sites).encode())
        self._digests: dict[int, int] = {}  # the neighbours'
        self._back: dict[int, int] = {}  # the neighbour from which each analyst's frames come
        self._troubles: dict[int, str] = {}
        self._is_announcing = False
        others = [*roster.sites, *roster.analysts] if me in roster.sites else roster.sites
        own = X25519PrivateKey.from_private_bytes(z85.decode(keys.secret))
        self._sessions = {
            peer: Sessions(
                (me, peer),
                own,
                z85.decode(keys.public[peer]),
                functools.partial(self._transmit, peer, Channel.RELIABLE),
                draw,
                self._loop.time,
            )
            for peer in (others if me in roster.sites or me in roster.analysts else ())
            if peer != me
        }
        self._timer = self._loop.call_later(_TICK_S, self._tick)
        links.listen(self, roster.neighbours[me])

    def close(self) -> None:
        self._timer.cancel()

    def post(self, peer: int, message: bytes) -> None:
        """Like a frame, it may be lost."""
        self._send(peer, Channel.RELIABLE, _MESSAGE + message)

    def renew(self, peer: int) -> None:
        """For a party that does not answer, and so may have restarted."""
        self._sessions[peer].renew()

    def wake(self) -> None:
        self.is_idle = False
        for peer in self._routing.silence:
            self._greet(peer)

    def hears_any(self) -> bool:
        return bool(self._routing.hops)

    def unreachable(self) -> list[int]:
        return [p for p in self._roster.sites if p != self._me and p not in self._routing.hops]

    def troubles(self) -> dict[int, Trouble]:
        """With the neighbours that are not heard."""
        silent = [peer for peer, ticks in self._routing.silence.items() if ticks > 1]
        found = {peer: self._links.trouble(peer) for peer in silent}
        found |= {peer: Trouble(reason, ours=True) for peer, reason in self._troubles.items()}
        return {peer: trouble for peer, trouble in found.items() if trouble is not None}

    # As `Links`, for the sites' network.

    def listen(self, listener: Listener | None, first: Iterable[int] | None = None) -> None:
        self._listener = listener

    def send(self, peer: int, channel: Channel, frame: bytes) -> int:
        return self._send(peer, channel, _FRAME + frame)

    def subscribed(self, peer: int) -> bool:
        return self._routing.hops.get(peer) == peer and self._links.subscribed(peer)

    def redial(self, peer: int) -> None:
        self.renew(peer)

    def trouble(self, peer: int) -> Trouble | None:
        found = self.troubles().get(peer)
        return found and found._replace(ours=False)  # a standing site waits for it to be mended

    def shortage(self) -> InputError | None:
        return None

    # As the `Listener` of the links below.

    def on_connected(self, peer: int, channel: Channel) -> None:
        if channel is Channel.RELIABLE and peer in self._routing.silence and not self.is_idle:
            self._digests.pop(peer, None)
            self._greet(peer)

    def on_stranger(self, who: str) -> None:
        self.rejects.dropped["foreign"] += 1
        self.rejects.stranger(who)

    def on_failure(self, error: Exception) -> None:
        self._log.error(f"on a connection: {type(error).__name__}: {error}")

    def on_frame(self, frame: bytes, channel: Channel, origin: int | None) -> bool:
        try:
            if origin is None or origin not in self._roster.neighbours[self._me]:
                raise DroppedError("foreign")
            if frame[:2] != _GREETING[:2]:
                self._note_version(origin, frame)
            elif frame.startswith(_GREETING):
                self._on_greeting(origin, msgspec.msgpack.decode(frame[3:], type=_Greeting))
            else:
                self._on_packet(origin, frame, channel)
        except DroppedError as reason:
            self.rejects.frame(str(reason))
        except (msgspec.DecodeError, struct.error):
            self.rejects.frame("malformed")
        return False

    def _note_version(self, peer: int, frame: bytes) -> None:
        if len(frame) > 1 and frame[0] == _MARK:
            versions = f"({frame[1]} and {wire.VERSION})"
            self._object(peer, f"it differs in the wire version {versions}; install the same peerd")
        else:
            self._object(peer, "it runs one fit, and not `peerd serve`")

    def _object(self, peer: int, reason: str) -> None:
        if self._troubles.get(peer) != reason:
            self._troubles[peer] = reason
            self._log.warning(f"cannot work with peer {peer}: {reason}")
        raise DroppedError("foreign")

    def _on_greeting(self, peer: int, greeting: _Greeting) -> None:
        if peer in self._roster.analysts:
            self._digests[peer] = greeting.digest
            return self._greet(peer)
        if greeting.sites != self._checksum:
            self._object(peer, "its peers.toml lists other sites; give everyone the same file")
        self._troubles.pop(peer, None)
        self._digests[peer], routing = greeting.digest, self._routing
        before = set(routing.hops)
        if routing.hear(peer) | routing.merge(greeting.hearings, peer):
            self._announce()
        for site in (site for site in self._roster.sites if site in routing.hops.keys() - before):
            if site in self._sessions and not self._sessions[site].is_open:
                self._sessions[site].renew(now=True)
            self._on_reachable(site)

    def _on_packet(self, neighbour: int, frame: bytes, channel: Channel) -> None:
        _, _, hops, sender, receiver = _HEAD.unpack_from(frame)
        analysts, routing = self._roster.analysts, self._routing
        if neighbour in analysts and sender != neighbour:
            raise DroppedError("forged")
        if neighbour in routing.silence and channel is Channel.RELIABLE and routing.hear(neighbour):
            self._announce()
        if receiver != self._me:
            if sender in analysts:
                self._back[sender] = neighbour
            if hops > 1 and self._me not in analysts and (hop := self._hop(receiver)) is not None:
                onward = _HEAD.pack(_MARK, wire.VERSION, hops - 1, sender, receiver)
                self._emit(hop, Channel.RELIABLE, onward + frame[_HEAD.size :])
            return
        if (sessions := self._sessions.get(sender)) is None:
            raise DroppedError("foreign")
        try:
            data = sessions.receive(
                frame[_HEAD.size :], lambda: self._back.update({sender: neighbour})
            )
        except DroppedError as reason:
            if str(reason) == "stale" and self._me not in analysts:  # it is from before a restart
                self._back.setdefault(sender, neighbour)
                sessions.renew()
            raise
        if data[:1] == _MESSAGE:
            self.on_message(sender, data[1:])
        elif data and self._listener is not None and sender not in analysts:
            self._listener.on_frame(data[1:], channel, sender)
        elif not data and sessions.is_open:
            self._on_reachable(sender)

    def _on_reachable(self, peer: int) -> None:
        if self._listener is not None:
            self._listener.on_connected(peer, Channel.RELIABLE)
        self.on_reachable(peer)

    def _hop(self, peer: int) -> int | None:
        return (self._back if peer in self._roster.analysts else self._routing.hops).get(peer)

    def _send(self, peer: int, channel: Channel, data: bytes) -> int:
        packet = None if self._hop(peer) is None else self._sessions[peer].seal(data)
        return 0 if packet is None else self._transmit(peer, channel, packet)

    def _transmit(self, peer: int, channel: Channel, packet: bytes) -> int:
        if (hop := self._hop(peer)) is None:
            return 0
        head = _HEAD.pack(_MARK, wire.VERSION, limits.MAX_STANDING_PEERS, self._me, peer)
        return self._emit(hop, channel if hop == peer else Channel.RELIABLE, head + packet)

    def _emit(self, neighbour: int, channel: Channel, frame: bytes) -> int:
        self.bytes_sent[channel] += (sent := self._links.send(neighbour, channel, frame))
        return sent

    def _greet(self, peer: int) -> None:
        routing, is_analyst = self._routing, self._me in self._roster.analysts
        is_known = is_analyst or self._digests.get(peer) == routing.digest
        own = _Greeting(
            self._checksum, routing.digest, () if is_known else (*routing.hearings.values(),)
        )
        self._emit(peer, Channel.RELIABLE, _GREETING + msgspec.msgpack.encode(own))

    def _announce(self) -> None:
        """Soon, and once for a burst of news. Analysts that have been here hear it too."""

        def announce() -> None:
            self._is_announcing = False
            for peer in (
                {*self._routing.silence, *self._digests} if not self._timer.cancelled() else ()
            ):
                self._greet(peer)

        if not self._is_announcing and self._me not in self._roster.analysts:
            self._is_announcing = True
            self._loop.call_soon(announce)

    def _tick(self) -> None:
        self._timer = self._loop.call_later(_TICK_S, self._tick)
        if self.is_idle:
            return
        self._routing.tick()
        for peer, ticks in self._routing.silence.items():
            self._greet(peer)
            # A connection that a NAT has forgotten never ends by itself.
            if (
                ticks in (_REDIAL_TICKS, 3 * _REDIAL_TICKS)
                or not (ticks + 1) % _LONGEST_REDIAL_TICKS
            ):
                self._links.redial(peer)
