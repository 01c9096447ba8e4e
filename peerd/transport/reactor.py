"""ZeroMQ sockets on an asyncio loop."""

import asyncio
import struct
from collections.abc import Callable
from typing import Any

import zmq

from peerd import limits
from peerd.config import Address
from peerd.transport.keys import Keys
from peerd.transport.shortage import BY_CONTEXT, find_shortage

Socket = zmq.Socket[bytes]

_BATCH = 64
_EVENTS, _POLLIN = int(zmq.EVENTS), int(zmq.POLLIN)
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
            try:
                for _ in range(_BATCH):
                    if socket.closed or not readable(socket):
                        return
                    read_one()
            except Exception as error:
                self._on_error(error)
            else:
                self._loop.call_soon(drain)  # a busy socket must not starve the others

        self._loop.add_reader(socket.fileno(), drain)
        self._loop.call_soon(drain)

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
        if not socket.closed:
            self._loop.remove_reader(socket.fileno())
            socket.close(linger_ms)

    def close(self, linger_ms: int = 0) -> None:
        for socket in [*self._monitors, *self._sockets]:
            self.discard(
                socket, linger_ms if not socket.closed and socket.type == zmq.DEALER else 0
            )
        self._context.term()


def readable(socket: Socket) -> bool:
    events: Any = socket.get(_EVENTS)
    return bool(events & _POLLIN)


def connect(socket: Socket, address: Address, keys: Keys | None, me: int, peer: int) -> None:
    """Dial a numeric address. With keys, only the holder of `peer`'s key can answer."""
    if keys is not None:
        socket.curve_secretkey = keys.secret
        socket.curve_publickey = keys.public[me]
        socket.curve_serverkey = keys.public[peer]
    socket.ipv6 = ":" in address.host
    socket.connect(f"tcp://{address}")
