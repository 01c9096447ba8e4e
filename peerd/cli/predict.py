"""`peerd predict`: a saved model's predictions for a file, as CSV on standard output."""

import argparse
import os
import signal
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from peerd.cli.flags import add_file_arguments, file_options
from peerd.core.errors import InputError
from peerd.core.text import printable
from peerd.core.vectors import Vector
from peerd.models.families import Family, Response, Tally
from peerd.models.model import Model, predictor
from peerd.models.prediction import Predictor
from peerd.tables import FileOptions
from peerd.tables.csv_output import rows_as_csv, text_cell
from peerd.tables.new_rows import Prepared


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL.npz", help="a model that a fit saved")
    parser.add_argument("file", type=Path, metavar="FILE", help="the rows, as in training")
    parser.add_argument(
        "--site", metavar="ID", help="or name, for a model that depends on the site"
    )
    parser.add_argument(
        "--policy", type=Path, metavar="FILE", help="a site's own file, for its map"
    )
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


def _score(
    tally: Tally, family: Family, scores: Vector, rows: Prepared, classes: int, seen: dict[str, int]
) -> None:
    """Add the rows that have all that it takes to judge their predictions.

    `seen` numbers the strata, since each batch has numbers of its own.
    """
    weights, event, strata = rows.roles.weights, rows.roles.event, rows.roles.strata
    if rows.y is None or ("event" in family.needs and event is None):
        return
    at = rows.usable & rows.labelled & (True if weights is None else weights > 0)
    if not classes and (outside := family.outside(np.asarray(rows.y, np.float64))):
        at &= ~outside[0]
    if strata is not None:
        strata = np.array([seen.setdefault(name, len(seen)) for name in rows.roles.stratum_names])[
            strata
        ]
    if at.any():
        given = {"weights": weights, "event": event, "strata": strata, "start": rows.roles.start}
        own: dict[str, Any] = {name: v[at] for name, v in given.items() if v is not None}
        tally.add(scores[at], Response(rows.y[at], classes, **own))


def _predict(own: Predictor, path: Path, file: FileOptions) -> list[str]:
    """Write the predictions, and return what there is to say about them."""
    family, schema, intercept = own.family, own.schema, own.intercept_at_site()
    labels = [text_cell(label) for label in schema.classes or ()]
    # Held back until some rows have been read, so that a wrong file leaves no output.
    header: list[list[object]] = [
        ["prediction", *(f"probability_{c}" for c in schema.classes or ())]
    ]
    score = family.tally()
    skipped, strata = 0, dict[str, int]()
    for rows in own.rows(path, file, {}, with_target=True):
        scores = own.scores(rows, intercept)
        sys.stdout.buffer.write(rows_as_csv(header + _output(family.predict(scores), rows, labels)))
        sys.stdout.buffer.flush()
        header = []
        _score(score, family, scores, rows, len(labels), strata)
        skipped += int(np.sum(~rows.usable))
    if header:
        raise InputError(f"{path} has no rows")
    notes = []
    if skipped:
        notes.append(f"{skipped:,} rows have a missing value, and so an empty prediction")
    return [*notes, str(score)] if score.rows else notes


def main(args: argparse.Namespace) -> int:
    own, file = predictor(Model.load(args.model), args.site), file_options(args)
    if args.policy is not None:
        from peerd.node.config import load_policy

        policy = load_policy(args.policy)
        own, file = (
            replace(own, rules=policy.map),
            policy.file if policy.file and file == FileOptions() else file,
        )
    try:
        with warnings.catch_warnings(record=True) as doubts:
            notes = _predict(own, args.file, file)
    except OSError as error:
        # Python flushes standard output again as it exits, which would fail the same way.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # as after `| head`
            return 128 + signal.SIGPIPE
        raise InputError(f"cannot write the predictions: {error.strerror or error}") from error
    for note in [*dict.fromkeys(f"warning: {doubt.message}" for doubt in doubts), *notes]:
        print(printable(note), file=sys.stderr)
    return 0
