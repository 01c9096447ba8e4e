"""`peerd audit`."""

import argparse
import sys

import msgspec

from peerd.cli.deciding import add_site_arguments, state_of
from peerd.core.text import printable
from peerd.node.serving.office import when
from peerd.tables.csv_output import rows_as_csv, text_cell

_FIELDS = ("time", "event", "analyst", "request", "plan", "rule", "detail")
_SHOWN_CHARS = 200


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_site_arguments(parser)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--csv", action="store_true", help="write CSV, with every detail")
    form.add_argument("--json", action="store_true", help="write JSON, with every detail")


def main(args: argparse.Namespace) -> int:
    write = sys.stdout.buffer.write
    with state_of(args) as state, state.explaining():
        write(rows_as_csv([_FIELDS]) if args.csv else b"[" * args.json)
        for number, line in enumerate(state.lines()):
            cells = [when(line.time), *(getattr(line, name) for name in _FIELDS[1:])]
            if args.csv:
                write(rows_as_csv([list(map(text_cell, cells))]))
            elif args.json:
                write(
                    b",\n"[not number :]
                    + msgspec.json.encode(dict(zip(_FIELDS, cells, strict=True)))
                )
            else:
                detail = line.detail[:_SHOWN_CHARS] + "…" * (len(line.detail) > _SHOWN_CHARS)
                words = [
                    cells[0],
                    line.request,
                    line.analyst,
                    line.event,
                    line.rule and f"({line.rule})",
                    detail,
                ]
                write(printable("  ".join(filter(None, words))).encode(errors="replace") + b"\n")
        write(b"\n]\n" * args.json)
    return 0
