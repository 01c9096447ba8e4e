"""`peerd summary`: a saved model's coefficient table."""

import argparse
import sys
from pathlib import Path

from peerd.core.text import printable
from peerd.models.model import Model
from peerd.tables.csv_output import columns_as_csv


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.npz", help="a model that a fit saved")
    parser.add_argument("--csv", action="store_true", help="write CSV, with every digit")


def main(args: argparse.Namespace) -> int:
    summary = Model.load(args.model).summary()
    if not args.csv:
        print(summary)
        return 0
    sys.stdout.buffer.write(columns_as_csv(summary))
    for note in summary.notes:
        print(printable(note), file=sys.stderr)
    return 0
