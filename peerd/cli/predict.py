"""`peerd predict`: a saved model's predictions for a file, as CSV on standard output."""

import argparse
import os
import signal
import sys
from collections import Counter
from pathlib import Path

import numpy as np

from peerd.cli.settings import add_file_arguments, file_options
from peerd.cli.sheets import text_cell, write_rows
from peerd.data import FileOptions, TableOptions
from peerd.data.prediction import Prepared, prepare_file
from peerd.errors import InputError
from peerd.families import Response
from peerd.model import Model, linear_parts, scores
from peerd.vectors import Vector


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.npz", help="a model that a fit saved")
    parser.add_argument("file", type=Path, metavar="FILE", help="the rows, as in training")
    add_file_arguments(parser)


def _output(result: Vector, rows: Prepared, labels: list[str]) -> list[list[object]]:
    lines: list[list[object]]
    if labels:
        chances = result.tolist()
        lines = [[labels[k], *p] for k, p in zip(result.argmax(axis=1), chances, strict=True)]
    else:
        lines = [[value] for value in result.tolist()]
    for row in np.flatnonzero(~rows.usable):
        lines[row] = [""] * (1 + len(labels))
    return lines


def _predict(model: Model, path: Path, file: FileOptions) -> list[str]:
    """Write the predictions, and return what there is to say about them."""
    family, _, _, schema = linear_parts(model)
    labels = [text_cell(label) for label in schema.classes or ()]
    # Held back until some rows have been read, so that a wrong file leaves no output.
    header: list[list[object]] = [
        ["prediction", *(f"probability_{c}" for c in schema.classes or ())]
    ]
    score = family.tally()
    unseen: Counter[str] = Counter()
    skipped = beyond = 0
    for rows in prepare_file(path, schema, model.table or TableOptions(), file, with_target=True):
        result = scores(model, rows.X)
        write_rows(header + _output(family.predict(result), rows, labels))
        header = []
        scored = rows.usable & rows.labelled
        if rows.y is not None and scored.any():
            score.add(result[scored], Response(rows.y[scored]))
        unseen.update(rows.unseen)
        beyond += rows.beyond
        skipped += int(np.sum(~rows.usable))
    if header:
        raise InputError(f"{path} has no rows")
    notes = [
        f"column {name!r}: {count:,} rows have a level that training never saw, and get no "
        "contribution from this column"
        for name, count in unseen.items()
    ]
    if beyond:
        notes.append(f"{beyond:,} entries lie beyond the model's {schema.width:,} columns: ignored")
    if skipped:
        notes.append(f"{skipped:,} rows have a missing value, and so an empty prediction")
    return [*notes, str(score)] if score.rows else notes


def main(args: argparse.Namespace) -> int:
    model = Model.load(args.model)
    try:
        notes = _predict(model, args.file, file_options(args))
    except OSError as error:
        # Python flushes standard output again as it exits, which would fail the same way.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # as after `| head`
            return 128 + signal.SIGPIPE
        raise InputError(f"cannot write the predictions: {error.strerror or error}") from error
    for note in notes:
        print(note, file=sys.stderr)
    return 0
