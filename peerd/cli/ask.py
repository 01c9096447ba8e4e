"""`peerd ask`, and `peerd swarm --plan`."""

import argparse
import contextlib
import signal
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from peerd.api.answer import Answer, write_answer
from peerd.api.notebook import Study, connect
from peerd.cli import log_format
from peerd.cli.daemon import add_access_arguments
from peerd.core.errors import HeldError, InputError
from peerd.core.files import writing
from peerd.core.text import decode_text, printable
from peerd.node.config import Config, load_config, read_toml
from peerd.node.site import Site
from peerd.study.plan import questions_of
from peerd.study.presenting import presented


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("plan", type=Path, metavar="PLAN.toml", help="the analyses")
    add("--id", type=int, required=True, help="this analyst's id in peers.toml")
    add("--peers", type=Path, required=True, metavar="FILE", help="the study's peers.toml")
    add("--out", type=Path, default=Path("peerd-out"), metavar="DIR", help="default: peerd-out")
    add(
        "--wait",
        type=float,
        metavar="SECONDS",
        help="how long to wait, also for a person to decide",
    )
    add_access_arguments(parser)


def main(args: argparse.Namespace) -> int:
    if args.wait is not None and not args.wait >= 0:
        raise InputError("--wait takes a number of seconds")
    access = {name: getattr(args, name) for name in ("key", "proxy", "proxy_password_file", "wait")}
    config = load_config(args.peers, fits=False)
    return _ask(config, args.plan, args.out, lambda: connect(args.peers, args.id, **access))


def ask_locally(args: argparse.Namespace) -> int:
    from peerd.api.local import serve_here

    def own(site: int) -> Config:
        policy = args.policy and Path(args.policy.replace("{id}", str(site)))
        return load_config(args.peers, policy, fits=False)

    config = load_config(args.peers, fits=False)
    sites = {site: (own(site), Site(out=args.out)) for site in config.sites}
    return _ask(config, args.plan, args.out, lambda: serve_here(config, sites))


def _ask(config: Config, path: Path, out: Path, open: Callable[[], Study]) -> int:
    log_format.configure(as_json=False, level="warning")
    plan = read_toml(path)
    try:
        questions_of(plan, config.study) if config.recipe.columns else None
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    with writing(out):
        out.mkdir(parents=True, exist_ok=True)
    # Ctrl-C takes a request back. Any other end leaves it with the sites.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    started = time.monotonic()
    try:
        with open() as study:
            answers = study.run(plan)
    except KeyboardInterrupt:
        print("peerd: cancelled", file=sys.stderr)
        return 128 + signal.SIGINT
    finally:
        signal.signal(signal.SIGINT, before)  # or Ctrl-C during the report would show a traceback
    _write(answers, out, path, plan, config, time.monotonic() - started)
    codes = [answer.exit_code for answer in answers.values()]
    return HeldError.exit_code if HeldError.exit_code in codes else next(filter(None, codes), 0)


def _write(
    answers: Mapping[str, Answer],
    out: Path,
    path: Path,
    plan: Mapping[str, Any],
    config: Config,
    seconds: float,
) -> None:
    from peerd.report.study_page import Asking, write_study

    for name, answer in answers.items():
        write_answer(answer, out / name)
        shown = presented(answer)
        print(replace(shown, title=f"{name}: {shown.title}"), end="\n\n")
    text = None
    with contextlib.suppress(InputError, OSError):
        if path.is_file() and read_toml(path) == plan:  # it may have been edited during a long wait
            text = decode_text(path.read_bytes(), str(path))
    title = path.resolve().parent.name if path.stem == "plan" else path.stem
    asking = Asking(title, text, list(config.study.sites.values()), seconds)
    print(f"Wrote {printable(str(write_study(answers, asking, out)))}")
