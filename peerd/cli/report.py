"""`peerd report DIR`."""

import argparse
from pathlib import Path

from peerd.core.files import replacing
from peerd.core.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="an output folder, or one peer's")
    parser.add_argument("--out", type=Path, metavar="FILE", help="default: DIR/report.html")


def main(args: argparse.Namespace) -> int:
    from peerd.report.page import render
    from peerd.report.records import read_run

    page, path = render(read_run(args.folder)), args.out or args.folder / "report.html"
    with replacing(path) as file:
        file.write(page.encode(errors="replace"))
    print(printable(str(path)))
    return 0
