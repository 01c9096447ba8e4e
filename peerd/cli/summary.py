"""`peerd summary`: a saved model's coefficient table."""

import argparse
import math
import sys
from pathlib import Path

from peerd.cli.sheets import text_cell, write_rows
from peerd.model import Model
from peerd.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.npz", help="a model that a fit saved")
    parser.add_argument("--csv", action="store_true", help="write CSV, with every digit")


def main(args: argparse.Namespace) -> int:
    summary = Model.load(args.model).summary()
    if not args.csv:
        print(summary)
        return 0
    columns = [
        ["NaN" if math.isnan(value) else value for value in column.tolist()]
        if column.dtype.kind == "f" and name != "class"
        else list(map(text_cell, column))
        for name, column in summary.items()
    ]
    write_rows([list(summary), *zip(*columns, strict=True)])
    for note in summary.notes:
        print(printable(note), file=sys.stderr)
    return 0
