"""Choosing the command, and turning its end into an exit code."""

import argparse
import errno
import gc
import importlib
import os
import signal
import sys
import traceback
from typing import NoReturn

from peerd.cli.signals import exit_on_stop_signal
from peerd.cli.streams import OutputError, Streams
from peerd.core.errors import InputError, PeerdError
from peerd.core.files import advice_for
from peerd.core.system import is_unix, require_unix
from peerd.core.text import printable

COMMANDS = {
    "swarm": "run several peers on this machine: the demo, a peers.toml, or one file split up",
    "serve": "stay up as a site or a relay, for analysts to ask",
    "ask": "send a plan of analyses to standing sites, and write their answers",
    "requests": "list what waits for a decision at this site",
    "approve": "let a request run, or its answer leave",
    "deny": "refuse a request",
    "audit": "print this site's record of requests and releases",
    "init": "write a peers.toml and the keys for several machines",
    "keygen": "make one site's key, and print its public half",
    "codebook": "print a draft of [columns] from a data file, for the site's own eyes",
    "check": "test a peer's configuration, data, key and connections",
    "status": "show what a running peer is doing",
    "summary": "print a model's coefficient table",
    "predict": "apply a model to the rows of a file",
    "report": "write an HTML page about a run",
}
# These are run for what they do, so a failure to print is none of theirs. The others are run for
# their output.
_FITTING, _NARRATING = (None, "swarm", "serve"), ("init", "check", "report", "ask")
_LAST_WORDS_S = 2.0  # how long a fit that has ended waits for someone to read its log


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


def main(argv: list[str], *, owns_process: bool = False) -> int:
    try:
        require_unix()
        if owns_process:
            _import_quickly(_command(argv))
        code = _dispatch(argv)
        if not sys.stdout.closed:
            sys.stdout.flush()
        return code
    except PeerdError as error:
        return _fail(error)
    except BrokenPipeError:
        return 128 + signal.SIGPIPE
    except OutputError as error:
        return _fail(InputError(f"cannot write to standard output: {error.strerror}"))
    except OSError as error:
        if error.errno not in (errno.EMFILE, errno.ENFILE):
            raise
        return _fail(InputError(f"{error.strerror}. {advice_for(error.errno)}"))


def _import_quickly(command: str | None) -> None:
    gc.disable()  # modules are no garbage, and searching them takes long, now or during a round
    if command in _FITTING and "rich" not in sys.modules:
        # structlog would load much of rich, for a renderer that peerd does not use.
        sys.modules["rich"] = None  # type: ignore[assignment]
        importlib.import_module("structlog")
        del sys.modules["rich"]
    importlib.import_module(f"peerd.cli.{command or 'daemon'}")
    gc.freeze()
    gc.enable()


def _command(argv: list[str]) -> str | None:
    return argv[0] if argv and argv[0] in COMMANDS else None


def _dispatch(argv: list[str]) -> int:
    command = _command(argv)
    parser = build_parser(command)
    if not argv:
        parser.print_help(sys.stderr)
        return 2
    if command is None and not argv[0].startswith("-"):
        parser.error(f"unknown command {argv[0]!r}; the commands are {', '.join(COMMANDS)}")
    args = parser.parse_args(argv[1:] if command else argv)
    return int(args.main(args))


def _fail(error: PeerdError) -> int:
    print(f"peerd: error: {printable(str(error))}", file=sys.stderr)
    return error.exit_code


def run() -> NoReturn:
    argv = sys.argv[1:]
    if not is_unix():
        sys.exit(main(argv))
    if sys.getfilesystemencoding() == "ascii" and not sys.flags.utf8_mode:
        # No other path could be opened, nor column named. Only a new interpreter can change it.
        os.execv(sys.executable, [sys.executable, "-X", "utf8", *sys.orig_argv[1:]])
    exit_on_stop_signal()
    command = _command(argv)
    streams = Streams(output_is_log=command in _FITTING + _NARRATING)
    if command in _FITTING:
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # or `stty tostop` stops a background job
    try:
        code = main(argv, owns_process=True)
    except SystemExit as end:
        code = end.code if isinstance(end.code, int) else int(end.code is not None)
        if isinstance(end.code, str):
            print(end.code, file=sys.stderr)
    except BaseException:
        traceback.print_exc()
        code = 1
    streams.drain(_LAST_WORDS_S if command in _FITTING else None)
    # A thread may still be deep in a gradient or a parser, where a normal exit would wait or crash.
    os._exit(code)
