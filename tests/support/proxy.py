"""A TCP proxy on loopback that records what passes, and can cut it short."""

import contextlib
import math
import select
import socket
import threading

_POLL_S = 0.05


class Proxy:
    """Forwards `listen_port` to `target_port` inside a `with` block.

    `cut_after` is called for each new connection. It returns the number of bytes, both directions
    together, after which that connection is closed, or None to leave it whole.

    A peer goes behind two of these, one for each channel: it advertises their ports and listens
    on the targets with `--bind HOST:PORT`.
    """

    def __init__(self, listen_port, target_port, cut_after=None):
        self.cuts = 0
        self._listen_port, self._target_port, self._cut_after = listen_port, target_port, cut_after
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._streams, self._sockets, self._relays = [], set(), []

    @property
    def captured(self):
        """Every byte forwarded. Each direction of each connection stays in one piece."""
        with self._lock:
            return b"".join(self._streams)

    def __enter__(self):
        self._listener = socket.create_server(("127.0.0.1", self._listen_port))
        self._listener.settimeout(_POLL_S)
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()
        return self

    def __exit__(self, *exception):
        self._closing.set()
        self._acceptor.join()
        self._listener.close()
        with self._lock:
            for end in self._sockets:
                _hang_up(end)
        for relay in self._relays:
            relay.join()

    def _accept(self):
        while not self._closing.is_set():
            with contextlib.suppress(TimeoutError, ConnectionError):
                client, _ = self._listener.accept()
                budget = self._cut_after() if self._cut_after else None
                relay = threading.Thread(target=self._relay, args=(client, budget), daemon=True)
                self._relays.append(relay)
                relay.start()

    def _relay(self, client, budget):
        with client, socket.socket() as server:
            with self._lock:
                if self._closing.is_set():
                    return
                self._sockets |= {client, server}
            with contextlib.suppress(OSError):
                server.connect(("127.0.0.1", self._target_port))
                self._pump(client, server, math.inf if budget is None else budget)
            with self._lock:
                self._sockets -= {client, server}

    def _pump(self, client, server, budget):
        ends, poller = {}, select.poll()
        for source, sink in ((client, server), (server, client)):
            source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            poller.register(source, select.POLLIN)
            ends[source.fileno()] = source, sink, bytearray()
        with self._lock:
            self._streams += [stream for *_, stream in ends.values()]
        while not self._closing.is_set():
            for descriptor, _ in poller.poll(1000 * _POLL_S):
                source, sink, stream = ends[descriptor]
                if not (data := source.recv(min(2**16, max(budget, 1)))):
                    return
                data = data[: min(len(data), budget)]
                budget -= len(data)
                with self._lock:
                    stream += data
                    self.cuts += budget == 0
                sink.sendall(data)
                if budget == 0:
                    return


def _hang_up(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
