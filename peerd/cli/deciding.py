"""What `peerd requests`, `approve`, `deny` and `audit` share."""

import argparse
import contextlib
from pathlib import Path

from peerd.core.text import printable
from peerd.node.serving.office import decide
from peerd.node.serving.state import FILE, SiteState


def add_site_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--id", type=int, required=True, help="this site's id in peers.toml")
    add("--out", type=Path, default=Path("peerd-out"), metavar="DIR", help="as for `peerd serve`")


def add_decision_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("request", metavar="REQUEST", help="as `peerd requests` names it")
    add_site_arguments(parser)


def state_of(args: argparse.Namespace) -> contextlib.closing[SiteState]:
    return contextlib.closing(SiteState(args.out / f"peer-{args.id}" / FILE, creates=False))


def decided(args: argparse.Namespace, *, approves: bool) -> int:
    with state_of(args) as state:
        for entry in decide(state, args.request, approves=approves):
            print(printable(f"{'approved' if approves else 'denied'} {entry.id} of {entry.who}"))
    return 0
