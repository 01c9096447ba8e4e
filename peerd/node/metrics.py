"""The opt-in HTTP port: /metrics, /health and /status."""

import asyncio
import concurrent.futures
import contextlib
import errno
import socket
import threading
from collections.abc import Callable, Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from socketserver import TCPServer
from typing import Any

import msgspec
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from peerd.core.errors import InputError
from peerd.core.log import get_logger
from peerd.network.address import Address
from peerd.node.ledger import Work
from peerd.node.progress import Status

_TIMEOUT_S = 5.0


class _Families(Collector):
    def __init__(self, status: Status, work: Work) -> None:
        self._status, self._work = status, work

    def collect(self) -> Iterator[Metric]:
        # The run's own counts are no counters: they leap to a checkpoint's, and can go back.
        status, work = self._status, self._work
        yield CounterMetricFamily("peerd_rounds", "Gradient evaluations", work.rounds)
        yield CounterMetricFamily("peerd_iterations", "Steps kept", work.iterations)
        yield CounterMetricFamily("peerd_syncs", "The trigger's IntSyncs", work.syncs)
        for name, text, label, counts in (
            ("peerd_sent_bytes", "Bytes handed to the sockets", "channel", work.bytes_sent),
            ("peerd_dropped_frames", "Frames that were dropped", "reason", status.dropped_frames),
        ):
            family = CounterMetricFamily(name, text, labels=[label])
            for key, count in counts.items():
                family.add_metric([key], count)
            yield family
        if status.requests is not None:
            gauge = GaugeMetricFamily("peerd_requests", "Open requests", labels=["state"])
            for state in ("waiting", "queued", "running", "held"):
                gauge.add_metric([state], status.requests.get(state, 0))
            yield gauge
        for name, text, value in (
            ("peerd_epoch", "The current epoch", status.epoch),
            ("peerd_missing_peers", "Peers that are not heard from", len(status.missing)),
            ("peerd_loss", "The objective over all peers", status.loss),
            ("peerd_gradient_norm", "The norm of its gradient", status.gradient_norm),
        ):
            if value is not None:
                yield GaugeMetricFamily(name, text, value)


def _metrics(status: Status, work: Work) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Families(status, work))
    return generate_latest(registry)


_ROUTES: dict[str, tuple[str, Callable[[Status, Work], bytes]]] = {
    "/metrics": ("text/plain; version=0.0.4; charset=utf-8", _metrics),
    "/health": ("text/plain", lambda status, work: b"ok\n"),
    "/status": ("application/json", lambda status, work: msgspec.json.encode(status)),
}


class _Server(ThreadingHTTPServer):
    server_bind = TCPServer.server_bind  # HTTPServer's own waits for a reverse lookup

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A client that hangs up early is not the peer's problem."""


class _DualServer(_Server):
    address_family = socket.AF_INET6

    def server_bind(self) -> None:
        self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        super().server_bind()


def _listen(address: Address, handler: type[BaseHTTPRequestHandler]) -> _Server:
    """`[::]` is every address that the host has, of either family."""
    if ":" not in address.host:
        return _Server(address, handler)
    try:
        return _DualServer(address, handler)
    except OSError as error:
        lacks_ipv6 = error.errno in (errno.EAFNOSUPPORT, errno.EPROTONOSUPPORT, errno.EADDRNOTAVAIL)
        if lacks_ipv6 and address.ip is not None and address.ip.is_unspecified:
            return _Server(("0.0.0.0", address.port), handler)
        raise


@contextlib.contextmanager
def serving(
    address: Address, me: int, observe: Callable[[], tuple[Status, Work]]
) -> Iterator[None]:
    """Every answer is fetched from the event loop, so /health fails if that is stuck."""
    loop = asyncio.get_running_loop()

    async def look() -> tuple[Status, Work]:
        return observe()

    class Handler(BaseHTTPRequestHandler):
        timeout = _TIMEOUT_S

        def do_GET(self) -> None:
            if (route := _ROUTES.get(self.path.partition("?")[0])) is None:
                return self.send_error(404, explain=f"The routes are {', '.join(_ROUTES)}")
            try:
                answer = asyncio.run_coroutine_threadsafe(look(), loop)
                body = route[1](*answer.result(_TIMEOUT_S))
            except (TimeoutError, RuntimeError, concurrent.futures.CancelledError):
                return self.send_error(503)
            except Exception:
                get_logger(peer=me).warning("cannot answer on the HTTP port", exc_info=True)
                return self.send_error(500)
            self.send_response(200)
            self.send_header("Content-Type", route[0])
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: Any) -> None:
            """Scrapes are not news."""

    try:
        server = _listen(address, Handler)
    except OSError as error:
        raise InputError(f"--http: cannot listen on {address}: {error.strerror}") from error
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
