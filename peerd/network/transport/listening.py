"""A peer's two ports: a ROUTER for the reliable channel, and an XPUB for the cheap one."""

import errno
from collections.abc import Iterable
from typing import Protocol

import msgpack
import zmq

from peerd.core.errors import InputError
from peerd.network.address import Address
from peerd.network.links import Channel
from peerd.network.transport import echo
from peerd.network.transport.keys import Keys
from peerd.network.transport.reactor import Reactor, Socket
from peerd.network.transport.routes import Routes
from peerd.network.transport.shortage import as_shortage

_NOBLOCK = int(zmq.NOBLOCK)


class Host(Protocol):
    def on_inbound(self, route: bytes, frame: bytes, origin: int | None) -> None: ...

    def on_subscribed(self, peer: int) -> None: ...

    def answer(self, request: echo.Request) -> bytes: ...


class Listening:
    def __init__(
        self,
        sockets: Reactor,
        me: int,
        address: Address,
        neighbours: Iterable[int],
        keys: Keys | None,
    ) -> None:
        self._sockets, self._me, self._keys = sockets, me, keys
        # A subscriber's topic is its id in msgpack, where no id is the prefix of another.
        self._topics: dict[int, bytes] = {peer: msgpack.packb(peer) for peer in neighbours}
        self._subscribers: set[int] = set()
        self._router = self._bind(zmq.ROUTER, address, Channel.RELIABLE)
        self._publisher = self._bind(zmq.XPUB, address, Channel.CHEAP)
        self.routes = Routes(sockets, self._router, frozenset(self._topics))

    def serve(self, host: Host) -> None:
        self._host = host
        self._sockets.watch(self._router, self._read_reliable)
        self._sockets.watch(self._publisher, self._read_subscription)

    def publish(self, peer: int, frame: bytes) -> int:
        frame = self._topics[peer] + frame
        self._sockets.send(self._publisher, frame)  # dropped if there is no room
        return len(frame)

    def subscribed(self, peer: int) -> bool:
        return peer in self._subscribers

    def close(self, linger_ms: int) -> None:
        self._sockets.discard(self._router, linger_ms)

    def _bind(self, kind: int, address: Address, channel: Channel) -> Socket:
        socket = self._sockets.socket(kind)
        if self._keys is not None:
            socket.curve_secretkey = self._keys.secret
            socket.curve_server = True
        if kind == zmq.XPUB:
            socket.xpub_verbose = True
        else:
            socket.router_mandatory = True  # say when a route has ended
            socket.router_handover = True  # a dialler may be back before we know that it was gone
        # A name may not resolve yet, or resolve here to another interface than it does elsewhere.
        local = Address(str(address.ip or "*"), address.port + channel)
        socket.ipv6 = local.host == "*" or ":" in local.host
        try:
            socket.bind(f"tcp://{local}")
        except zmq.ZMQError as error:
            if shortage := as_shortage(error):
                raise shortage from error
            advice = "If this machine has another address than the others dial, pass --bind"
            if error.errno == errno.EADDRINUSE:
                advice = f"Is peer {self._me} running already? It needs its port and the next one"
            elif error.errno == errno.EACCES:
                advice = "Choose a port above 1023"
            raise InputError(
                f"cannot listen on {local}: {zmq.strerror(error.errno or 0)}. {advice}"
            ) from error
        return socket

    def _read_reliable(self) -> None:
        route = self._router.recv()
        frame = self._router.recv(copy=False)
        more = frame.more
        while more:
            more = self._router.recv(copy=False).more
        origin = None if self._keys is None else int(frame.get("User-Id"))
        self._host.on_inbound(route, frame.bytes, origin)

    def _read_subscription(self) -> None:
        message = self._publisher.recv()
        if message.startswith(b"\1") and (request := echo.read_request(message[1:])):
            self._publisher.send(request.pack() + self._host.answer(request), _NOBLOCK)
        for peer, topic in self._topics.items():
            if message == b"\0" + topic:
                self._subscribers.discard(peer)
            elif message == b"\1" + topic:
                self._subscribers.add(peer)
                self._host.on_subscribed(peer)
