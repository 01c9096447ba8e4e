"""ZeroMQ sockets on an asyncio loop."""

import asyncio
import secrets
import struct
from collections.abc import Callable
from typing import Any

import zmq

from peerd.core import limits
from peerd.network.address import Address
from peerd.network.transport.keys import Keys
from peerd.network.transport.shortage import BY_CONTEXT, find_shortage
from peerd.network.transport.tunnel import Tunnel

Socket = zmq.Socket[bytes]
Target = Address | Tunnel  # an address is numeric

_BATCH = 64
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)
_NOBLOCK, _MORE = int(zmq.NOBLOCK), int(zmq.NOBLOCK | zmq.SNDMORE)
_OPTIONS = {
    zmq.LINGER: 0,
    zmq.MAXMSGSIZE: limits.MAX_FRAME_BYTES,
    # Room for a window of chunks, the same again when resent, and the beats between them.
    zmq.SNDHWM: 4 * limits.WINDOW_CHUNKS,
    zmq.RCVHWM: 4 * limits.WINDOW_CHUNKS,
    zmq.RECONNECT_IVL: 50,
    zmq.RECONNECT_IVL_MAX: 500,
    # TCP's own back-off would keep a healed link idle for minutes.
    zmq.CONNECT_TIMEOUT: 5_000,
    zmq.TCP_MAXRT: 30_000,
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 60,
    zmq.BACKLOG: limits.MAX_PEERS,
}


class Reactor:
    """Owns a context and its sockets, and calls a handler for each waiting message."""

    def __init__(self, on_error: Callable[[Exception], object]) -> None:
        """`on_error` gets what a handler raises, which the loop would only log."""
        if shortage := find_shortage(BY_CONTEXT + 2):
            raise shortage
        self._on_error = on_error
        self._loop = asyncio.get_running_loop()
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, 5 * limits.MAX_PEERS)
        self._sockets: set[Socket] = set()
        self._monitors: dict[Socket, Socket] = {}
        self._drains: dict[Socket, Callable[[], None]] = {}
        self._due: set[Socket] = set()
        self._serial = 0

    def socket(self, kind: int) -> Socket:
        socket = self._context.socket(kind)
        self._sockets.add(socket)
        for option, value in _OPTIONS.items():
            socket.set(option, value)
        return socket

    def watch(self, socket: Socket, read_one: Callable[[], object]) -> None:
        """The descriptor signals edges, so the socket is read until it is empty."""

        def drain() -> None:
            self._due.discard(socket)
            try:
                for _ in range(_BATCH):
                    if socket not in self._drains or not readable(socket):
                        return
                    read_one()
            except Exception as error:
                self._on_error(error)
            else:
                self._drain_soon(socket)  # a busy socket must not starve the others

        self._drains[socket] = drain
        self._loop.add_reader(socket.fileno(), drain)
        self._drain_soon(socket)

    def send(self, socket: Socket, frame: bytes, route: bytes | None = None) -> bool:
        """On a watched socket. Return whether there was room."""
        self._drain_soon(socket)  # sending may swallow the signal of a frame that has come
        try:
            if route is not None:
                socket.send(route, _MORE)
            socket.send(frame, _NOBLOCK)
        except zmq.Again:
            return False
        return True

    def _drain_soon(self, socket: Socket) -> None:
        if socket in self._drains and socket not in self._due:
            self._due.add(socket)
            self._loop.call_soon(self._drains[socket])

    def monitor(self, socket: Socket, events: int, on_event: Callable[[int], None]) -> None:
        self._serial += 1
        endpoint = f"inproc://monitor-{self._serial}"
        socket.monitor(endpoint, events)
        pipe = self._monitors[socket] = self.socket(zmq.PAIR)
        pipe.connect(endpoint)
        self.watch(pipe, lambda: on_event(*struct.unpack_from("=H", pipe.recv_multipart()[0])))

    def discard(self, socket: Socket, linger_ms: int = 0) -> None:
        if pipe := self._monitors.pop(socket, None):
            socket.monitor(None, 0)
            self.discard(pipe)
        self._sockets.discard(socket)
        self._drains.pop(socket, None)
        if not socket.closed:
            self._loop.remove_reader(socket.fileno())
            socket.close(linger_ms)

    def close(self) -> None:
        """Waits for the sockets that were discarded with time to linger."""
        for socket in [*self._monitors, *self._sockets]:
            self.discard(socket)
        self._context.term()


def readable(socket: Socket) -> bool:
    events: Any = socket.get(_EVENTS)
    return bool(events & _POLLIN)


def connect(socket: Socket, target: Target, keys: Keys | None, me: int, peer: int) -> None:
    """With keys, only the holder of `peer`'s key can answer."""
    if keys is not None:
        socket.curve_secretkey = keys.secret
        socket.curve_publickey = keys.public[me]
        socket.curve_serverkey = keys.public[peer]
    if socket.type == zmq.DEALER:
        # The ROUTER's own ids count up, so others could guess them. A leading zero is reserved.
        socket.routing_id = b"\1" + secrets.token_bytes(16)
    if isinstance(target, Tunnel):
        if socket.type == zmq.SUB:
            socket.handshake_ivl = 0  # or libzmq would cut the tunnel's pauses short
        socket.connect(target.endpoint)
    else:
        socket.ipv6 = ":" in target.host
        socket.connect(f"tcp://{target}")
