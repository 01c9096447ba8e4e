"""Taking libzmq's connections through a proxy.

libzmq cannot be handed a connected socket, speaks no HTTP, and does not say why a SOCKS proxy
refused. So it dials a Unix socket that only this process may use, and threads copy the bytes, which
CURVE has encrypted already. They are threads so that a farewell still leaves while the sockets
close, which blocks the event loop.
"""

import asyncio
import contextlib
import os
import secrets
import socket
import struct
import sys
import tempfile
import threading
import time

from peerd.network.address import Address
from peerd.network.links import Trouble
from peerd.network.transport.proxy import Proxy, ProxyError

_PATIENCE_S = 8.0  # less than the wait before a silent neighbour is dialled anew
_BLOCK_BYTES = 2**16


class Tunnel:
    def __init__(
        self, proxy: Proxy, target: Address, pauses_s: tuple[float, float] = (0.1, 2.0)
    ) -> None:
        """After a failure it pauses, first for the one time and at most for the other."""
        self.trouble: Trouble | None = None  # until the target's first byte has come
        self._proxy, self._target, self._pauses_s = proxy, target, pauses_s
        self._pause_s = pauses_s[0]
        self._closed = threading.Event()
        self._carrying: dict[threading.Thread, socket.socket] = {}
        with contextlib.ExitStack() as stack:
            if sys.platform == "linux":  # an abstract name needs no folder that can be written
                self.path = f"\0peerd-{secrets.token_hex(16)}"
            else:
                self.path = os.path.join(stack.enter_context(tempfile.TemporaryDirectory()), "door")
            self._door = stack.enter_context(socket.socket(socket.AF_UNIX))
            self._door.bind(self.path)
            self._door.listen()
            self._door.setblocking(False)
            loop = asyncio.get_running_loop()
            loop.add_reader(self._door, self._accept)
            stack.callback(loop.remove_reader, self._door)
            self._stack = stack.pop_all()

    @property
    def endpoint(self) -> str:
        return "ipc://" + self.path.replace("\0", "@")

    def close(self, flush_s: float = 0.0) -> None:
        """Close libzmq's sockets first, if what they have written is still to leave."""
        self._closed.set()
        self._stack.close()
        deadline = time.monotonic() + flush_s
        for thread, far in self._carrying.copy().items():
            thread.join(max(deadline - time.monotonic(), 0))
            _shut(far, socket.SHUT_RDWR)

    def _accept(self) -> None:
        try:
            near, _ = self._door.accept()
        except OSError:  # a lack of descriptors is found, and named, by the run's own check
            return
        if not _is_ours(near):
            return near.close()
        near.setblocking(True)
        self.trouble = self.trouble or self._proxy.silence(self._target)
        threading.Thread(target=self._serve, args=(near,), name="peerd-proxy", daemon=True).start()

    def _serve(self, near: socket.socket) -> None:
        with near:
            try:
                far = self._proxy.connect(self._target, _PATIENCE_S)
            except ProxyError as error:
                self.trouble = error.trouble
                self._closed.wait(self._pause_s)  # libzmq dials again as soon as we hang up
                self._pause_s = min(2 * self._pause_s, self._pauses_s[1])
                return
            with far:
                self.trouble = self._proxy.emptiness(self._target)
                self._carrying[threading.current_thread()] = far
                inwards = threading.Thread(target=self._carry_in, args=(far, near), daemon=True)
                inwards.start()
                _copy(near, far)
                _shut(far, socket.SHUT_RDWR)
                _shut(near, socket.SHUT_RDWR)
                inwards.join()
                del self._carrying[threading.current_thread()]

    def _carry_in(self, far: socket.socket, near: socket.socket) -> None:
        with contextlib.suppress(OSError):
            if far.recv(1, socket.MSG_PEEK):
                self.trouble, self._pause_s = None, self._pauses_s[0]
        _copy(far, near)


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while block := source.recv(_BLOCK_BYTES):
            sink.sendall(block)
    _shut(sink, socket.SHUT_WR)


def _shut(end: socket.socket, how: int) -> None:
    with contextlib.suppress(OSError):
        end.shutdown(how)


def _is_ours(near: socket.socket) -> bool:
    """An abstract name has no permissions, and others must not borrow the proxy's password."""
    if sys.platform != "linux":
        return True
    process: int = struct.unpack("3i", near.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[
        0
    ]
    return process == os.getpid()
