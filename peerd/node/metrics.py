"""The opt-in HTTP port: /metrics, /health and /status."""

import asyncio
import concurrent.futures
import contextlib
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

from peerd.config import Address
from peerd.errors import InputError
from peerd.node.status import Status

_TIMEOUT_S = 5.0


class _Families(Collector):
    def __init__(self, status: Status) -> None:
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status
        yield CounterMetricFamily("peerd_rounds", "Gradient evaluations", status.round)
        yield CounterMetricFamily("peerd_iterations", "Steps kept", status.iterations)
        yield CounterMetricFamily("peerd_syncs", "The trigger's IntSyncs", status.syncs)
        for name, text, label, counts in (
            ("peerd_sent_bytes", "Bytes handed to the sockets", "channel", status.bytes_sent),
            ("peerd_dropped_frames", "Frames that were dropped", "reason", status.dropped_frames),
        ):
            family = CounterMetricFamily(name, text, labels=[label])
            for key, count in counts.items():
                family.add_metric([key], count)
            yield family
        for name, text, value in (
            ("peerd_epoch", "The current epoch", status.epoch),
            ("peerd_missing_peers", "Peers that are not heard from", len(status.missing)),
            ("peerd_loss", "The objective over all peers", status.loss),
            ("peerd_gradient_norm", "The norm of its gradient", status.gradient_norm),
        ):
            if value is not None:
                yield GaugeMetricFamily(name, text, value)


def _metrics(status: Status) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Families(status))
    return generate_latest(registry)


_ROUTES: dict[str, tuple[str, Callable[[Status], bytes]]] = {
    "/metrics": ("text/plain; version=0.0.4; charset=utf-8", _metrics),
    "/health": ("text/plain", lambda status: b"ok\n"),
    "/status": ("application/json", msgspec.json.encode),
}


@contextlib.contextmanager
def serving(address: Address, status: Callable[[], Status]) -> Iterator[None]:
    """Every answer is fetched from the event loop, so /health fails if that is stuck."""
    loop = asyncio.get_running_loop()

    class Handler(BaseHTTPRequestHandler):
        timeout = _TIMEOUT_S

        def do_GET(self) -> None:
            if (route := _ROUTES.get(self.path.partition("?")[0])) is None:
                return self.send_error(404, explain=f"The routes are {', '.join(_ROUTES)}")
            answer: concurrent.futures.Future[Status] = concurrent.futures.Future()
            try:
                loop.call_soon_threadsafe(lambda: answer.set_result(status()))
                body = route[1](answer.result(_TIMEOUT_S))
            except (TimeoutError, RuntimeError):
                return self.send_error(503)
            self.send_response(200)
            self.send_header("Content-Type", route[0])
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: Any) -> None:
            """Scrapes are not news."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        server_bind = TCPServer.server_bind  # HTTPServer's own waits for a reverse lookup

        def handle_error(self, request: Any, client_address: Any) -> None:
            """A client that hangs up early is not the peer's problem."""

    try:
        server = Server(address, Handler)
    except OSError as error:
        raise InputError(f"--http: cannot listen on {address}: {error.strerror}") from error
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
