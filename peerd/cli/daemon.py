"""`peerd --id 3 --peers peers.toml`."""

import argparse
import asyncio
import contextlib
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path

import msgspec

from peerd.cli import log_format
from peerd.cli.signals import on_stop_signal
from peerd.core.errors import PeerdError
from peerd.core.log import Logger, get_logger
from peerd.models.model import Model
from peerd.network.address import Address
from peerd.network.transport.proxy import PASSWORD_VARIABLE
from peerd.node.config import Config, load_config
from peerd.node.descriptors import allow_many_files as allow_many_files
from peerd.node.peer import Peer
from peerd.node.progress import Status
from peerd.node.site import Site
from peerd.node.startup import open_peer

_LIVE_S, _FIRST_LINE_S, _LINE_S = 0.2, 1.0, 5.0


class _Version(argparse.Action):
    """Looks it up only when asked, since that is a twentieth of a peer's start."""

    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        from importlib.metadata import version

        print(f"peerd {version('peerd')}")
        parser.exit()


def add_peer_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--id", type=int, required=True, help="this peer's id in peers.toml")
    add("--peers", type=Path, required=True, metavar="FILE", help="the swarm's peers.toml")
    add(
        "--data", type=Path, metavar="FILE", help="this peer's data, instead of the configured file"
    )
    add_access_arguments(parser)
    add("--bind", metavar="HOST", help="listen on HOST or HOST:PORT, not on the peer's address")
    add("--policy", type=Path, metavar="FILE", help="this site's own guards, beside [privacy]")


def add_access_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--key", type=Path, metavar="FILE", help="the secret key (default: keys/peer-ID.key)")
    add(
        "--proxy",
        metavar="URL",
        help="dial through socks5://[USER@]HOST:PORT or http://[USER@]HOST:PORT",
    )
    add("--proxy-password-file", type=Path, metavar="FILE", help=f"default: ${PASSWORD_VARIABLE}")


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, default=Path("peerd-out"), metavar="DIR", help="default: peerd-out")
    add("--fresh", action="store_true", help="ignore the checkpoint")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_peer_arguments(parser)
    add_output_arguments(parser)
    add = parser.add_argument
    add("--http", metavar="[HOST:]PORT", help="serve /metrics, /health and /status (on loopback)")
    add("--log-format", choices=("text", "json"), default="text")
    add("--version", action=_Version, nargs=0, help="show the version and exit")
    # How `peerd swarm` talks to its peers; not for users.
    add("--launched", action="store_true", dest="in_swarm", help=argparse.SUPPRESS)
    add("--split", type=int, nargs="*", help=argparse.SUPPRESS)
    add("--local-ports", help=argparse.SUPPRESS)


def main(args: argparse.Namespace) -> int:
    log_format.configure(as_json=args.log_format == "json")
    log = get_logger(peer=args.id)
    allow_many_files()
    try:
        config = load_config(args.peers, args.policy)
        if args.local_ports:
            for peer, port in zip(config.peers, args.local_ports.split(","), strict=True):
                if peer in config.addresses:
                    config.addresses[peer] = Address("127.0.0.1", int(port))
        return asyncio.run(_serve(config, args, log))
    except PeerdError as error:
        log.error(str(error))
        return error.exit_code
    except MemoryError:
        log.error("out of memory")
        return 2


async def _serve(config: Config, args: argparse.Namespace, log: Logger) -> int:
    with open_peer(config, args.id, Site.of(args)) as peer:
        life = asyncio.create_task(peer.run())
        _stop_on_signals(life, peer, launched=args.in_swarm)
        address = config.addresses.get(args.id)
        log.info(f"listening as {address}" if address else "dialling out, with no port open")
        display = asyncio.create_task(_show_progress(peer, args, log))
        display.add_done_callback(lambda _: _report_failure(display, log))
        await asyncio.wait([life])
        display.cancel()
        await asyncio.wait([display])
    if life.cancelled():
        log.warning("interrupted; the same command resumes the run")
        return peer.interrupt_code
    result = life.result()
    message = f"{result.message}; the model is {args.out / f'peer-{args.id}' / 'model.npz'}"
    (log.error if result.exit_code else log.info)(message, status=result.status)
    if result.model is not None and args.log_format == "text" and not args.in_swarm:
        _show_table(result.model)
    return result.exit_code


def _show_table(model: Model) -> None:
    from peerd.cli.display import short_table

    if (table := short_table(model)) is not None:
        print(table)


def _report_failure(display: asyncio.Task[None], log: Logger) -> None:
    if not display.cancelled():
        log.warning("cannot show progress; the run goes on", exc_info=display.exception())


def _stop_on_signals(life: asyncio.Task[object], peer: Peer, *, launched: bool) -> None:
    loop = asyncio.get_running_loop()

    def stop(number: int) -> None:
        if not life.cancelling():
            peer.interrupt_code = 128 + number
            life.cancel()

    def orphaned() -> None:
        loop.remove_reader(0)
        stop(signal.SIGTERM)

    on_stop_signal(stop)
    if launched:  # the launcher never writes to this pipe; it closes however the launcher dies
        loop.add_reader(0, orphaned)


async def _show_progress(peer: Peer, args: argparse.Namespace, log: Logger) -> None:
    def as_log(status: Status) -> None:
        log.info(status.line(), progress=msgspec.to_builtins(status))

    show: Callable[[Status], None] = as_log
    is_live = args.log_format == "text" and sys.stderr.isatty() and os.getenv("TERM") != "dumb"
    with contextlib.ExitStack() as stack:
        if is_live:
            from rich.console import Console
            from rich.text import Text

            console = Console(stderr=True)
            shape = "line" if console.options.ascii_only else "dots"
            spinner = stack.enter_context(console.status("", spinner=shape))

            def show(status: Status) -> None:
                spinner.update(Text(f"peer {status.peer}: {status.line()}"))

        first_s, then_s = (
            (_LIVE_S, _LIVE_S) if is_live or args.in_swarm else (_FIRST_LINE_S, _LINE_S)
        )
        await asyncio.sleep(first_s)
        while True:
            show(Status.of(peer))
            await asyncio.sleep(then_s)
