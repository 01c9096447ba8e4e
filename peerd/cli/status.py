"""`peerd status`."""

import argparse
import contextlib
import http.client

import msgspec

from peerd.core.errors import PeerLostError
from peerd.core.text import printable
from peerd.node.progress import Status, human_bytes
from peerd.node.site import http_address


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("address", metavar="[HOST:]PORT", help="the peer's --http")
    parser.add_argument("--json", action="store_true", help="print JSON")


def main(args: argparse.Namespace) -> int:
    address = http_address(args.address.removeprefix("http://").rstrip("/"), "peerd status")
    try:
        with contextlib.closing(http.client.HTTPConnection(*address, timeout=10)) as connection:
            connection.request("GET", "/status")
            status = msgspec.json.decode(connection.getresponse().read(2**20), type=Status)
    except (OSError, http.client.HTTPException, msgspec.DecodeError) as error:
        raise PeerLostError(
            f"no peer answers at {address} ({error}); is one running with --http {args.address}?"
        ) from error
    if args.json:
        print(msgspec.json.encode(status).decode())
        return 0
    sent = ", ".join(f"{human_bytes(count)} {name}" for name, count in status.bytes_sent.items())
    lines = {
        "peer": status.peer,
        "phase": status.phase,
        "epoch": status.epoch,
        "round": status.round,
        "loss": "-" if status.loss is None else f"{status.loss:.9g}",
        "gradient norm": "-" if status.gradient_norm is None else f"{status.gradient_norm:.3g}",
        "syncs": status.syncs,
        "bytes sent": sent,
        "waiting for": ", ".join(status.missing or status.awaiting) or "nobody",
    }
    if status.requests is not None:
        for name in ("round", "loss", "gradient norm", "syncs"):
            del lines[name]
        for name, counts in (("requests", status.requests), ("dropped", status.dropped_frames)):
            lines[name] = ", ".join(f"{count} {what}" for what, count in counts.items()) or "none"
    for name, value in lines.items():
        print(printable(f"{name:14}{value}"))
    return 0
