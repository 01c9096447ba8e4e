"""Choosing the command, and turning its end into an exit code."""

import argparse
import contextlib
import importlib
import os
import signal
import sys
from typing import NoReturn

from peerd.errors import PeerdError

COMMANDS = {
    "swarm": "run several peers on this machine: the demo, a peers.toml, or one file split up",
    "init": "write a peers.toml and the keys for several machines",
    "keygen": "make one site's key, and print its public half",
    "check": "test a peer's configuration, data, key and connections",
    "status": "show what a running peer is doing",
    "predict": "apply a model to the rows of a file",
    "report": "write an HTML page about a run",
}


def build_parser(command: str | None) -> argparse.ArgumentParser:
    """Without a command, the arguments are those of the daemon."""
    module = importlib.import_module(f"peerd.cli.{command or 'daemon'}")
    listing = "".join(f"\n  peerd {name:8} {text}" for name, text in COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog=f"peerd {command}" if command else "peerd",
        description=COMMANDS[command] if command else "Run one peer of a swarm.",
        epilog=None if command else f"other commands:{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,  # or a new flag could break a script that abbreviates an old one
    )
    module.add_arguments(parser)
    parser.set_defaults(main=module.main)
    return parser


def main(argv: list[str]) -> int:
    from peerd.cli.logs import printable

    command = argv[0] if argv and argv[0] in COMMANDS else None
    parser = build_parser(command)
    if not argv:
        parser.print_help(sys.stderr)
        return 2
    if command is None and not argv[0].startswith("-"):
        parser.error(f"unknown command {argv[0]!r}; the commands are {', '.join(COMMANDS)}")
    args = parser.parse_args(argv[1:] if command else argv)
    try:
        return int(args.main(args))
    except PeerdError as error:
        print(f"peerd: error: {printable(str(error))}", file=sys.stderr)
        return error.exit_code
    except BrokenPipeError:
        return 128 + signal.SIGPIPE


def run() -> NoReturn:
    # Until a command has something to save and installs its own.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda received, _: os._exit(128 + received))
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    code = main(sys.argv[1:])
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError, AttributeError):
            stream.flush()
    # A thread may still be deep in a gradient or a parser, where a normal exit would wait or crash.
    os._exit(code)
