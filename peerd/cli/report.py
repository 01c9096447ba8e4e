"""`peerd report DIR`."""

import argparse
from pathlib import Path

from peerd.core.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="an output folder, or one peer's")
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: DIR/report.html")


def main(args: argparse.Namespace) -> int:
    from peerd.report.page import write_run
    from peerd.report.records import read_run

    write_run(read_run(args.folder), path := args.out or args.folder / "report.html")
    print(printable(str(path)))
    return 0
