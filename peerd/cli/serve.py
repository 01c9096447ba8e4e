"""`peerd serve`."""

import argparse
import asyncio
import contextlib
import signal
from pathlib import Path

from peerd.cli import log_format
from peerd.cli.daemon import add_peer_arguments
from peerd.cli.signals import on_stop_signal
from peerd.core.errors import PeerdError
from peerd.core.log import Logger, get_logger
from peerd.node.config import Config, load_config
from peerd.node.descriptors import allow_many_files
from peerd.node.ledger import Work
from peerd.node.progress import Status
from peerd.node.serving.opening_up import open_server
from peerd.node.serving.server import Server
from peerd.node.site import Site, http_address

_LOOK_S = 5.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_peer_arguments(parser)
    add = parser.add_argument
    add("--out", type=Path, default=Path("peerd-out"), metavar="DIR", help="default: peerd-out")
    add("--http", metavar="[HOST:]PORT", help="serve /metrics, /health and /status (on loopback)")
    add("--log-format", choices=("text", "json"), default="text")


def main(args: argparse.Namespace) -> int:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # for now: the data has yet to be read anyway
    log_format.configure(as_json=args.log_format == "json")
    log = get_logger(peer=args.id)
    allow_many_files()
    try:
        return asyncio.run(_serve(load_config(args.peers, args.policy, fits=False), args, log))
    except PeerdError as error:
        log.error(str(error))
        return error.exit_code


async def _serve(config: Config, args: argparse.Namespace, log: Logger) -> int:
    codes: list[int] = []
    with contextlib.ExitStack() as stack:
        server = stack.enter_context(open_server(config, args.id, Site.of(args)))
        life = asyncio.create_task(server.run())

        def stop(number: int) -> None:
            codes.append(128 + number)
            life.cancel()

        def observe() -> tuple[Status, Work]:
            return (status := server.status()), Work(0, 0, 0, status.bytes_sent)

        on_stop_signal(stop, server.reload)
        if args.http:
            from peerd.node.metrics import serving

            stack.enter_context(serving(http_address(args.http, "--http"), args.id, observe))
        address = config.addresses.get(args.id)
        log.info(f"listening as {address}" if address else "dialling out, with no port open")
        watch = asyncio.create_task(_tell_of_absences(server, log))
        await asyncio.wait([life])
        watch.cancel()
    if not life.cancelled():
        life.result()
    log.info("stopped; its requests go on when it serves again")
    return codes[0]


async def _tell_of_absences(server: Server, log: Logger) -> None:
    before: list[str] = []
    while True:
        await asyncio.sleep(_LOOK_S)
        if (missing := server.status().missing) != before:
            log.info(f"waiting for {', '.join(missing)}" if missing else "every site is up")
        before = missing
