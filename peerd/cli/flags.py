"""The keys of peers.toml as flags."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any, get_args

import msgspec

from peerd.core.errors import InputError
from peerd.models.families import WeightKind
from peerd.models.problem import MODELS, ProblemConfig
from peerd.solver.settings import SolverConfig
from peerd.tables import FileOptions
from peerd.tables.readers.options import Format


def _penalty(text: str) -> float | str:
    try:
        return text if text == "cv" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError("must be a number, or cv") from None


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("must be NAME=VALUE")
    return name, value


def _boolean(text: str) -> bool:
    if text not in ("true", "false"):
        raise argparse.ArgumentTypeError("must be true or false")
    return text == "true"


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("how the data file is written (detected unless given)")
    group.add_argument("--format", choices=get_args(Format), help="csv includes TSV")
    group.add_argument("--encoding", metavar="NAME", help="such as cp1250 or shift_jis")
    group.add_argument("--delimiter", metavar="CHAR", help="what separates cells; `tab` for a tab")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    group.add_argument(
        "--header-row", type=int, metavar="N", help="the row of column names, from 1; 0 for none"
    )
    group.add_argument(
        "--missing-values",
        action="append",
        metavar="TEXT",
        help="what marks a missing value, in place of NA and its like; repeat for several",
    )
    group.add_argument(
        "--case-sensitive",
        type=_boolean,
        metavar="true|false",
        help="whether labels of one file that differ only in case are distinct",
    )
    group.add_argument("--index-base", type=int, choices=(0, 1), help="LIBSVM's first index")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of a workbook to read")
    group.add_argument(
        "--value-labels",
        type=_boolean,
        metavar="true|false",
        help="whether SPSS's and Stata's categories are read as their labels, or as their codes",
    )


def file_options(args: argparse.Namespace) -> FileOptions:
    given = {name: getattr(args, name) for name in FileOptions.__struct_fields__}
    try:
        return msgspec.convert(given, FileOptions)
    except msgspec.ValidationError as error:
        # argparse has checked the other flags.
        raise InputError("--header-row counts from 1, or is 0 for no header") from error


def add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what to fit").add_argument
    add("--formula", metavar="TEXT", help="as in R: 'y ~ spline(age, 4) + sex * log(dose)'")
    add("--where", action="append", metavar="CONDITION", help="as in SQL; may be repeated")
    add(
        "--derive",
        type=_pair,
        action="append",
        metavar="NAME=EXPRESSION",
        help="a new column, as in SQL; may be repeated",
    )
    add("--codebook", type=Path, metavar="FILE", help="a TOML file with [columns]")
    add("--target", metavar="COLUMN", help="the column to predict")
    add("--model", metavar="M", help=f"{', '.join(MODELS)} or module:factory (default: logistic)")
    add("--l1", type=_penalty, metavar="N|cv", help="the lasso's penalty, which gives exact zeros")
    add("--l2", type=_penalty, metavar="N|cv", help="for logistic and ridge by default 1 / rows")
    add("--folds", type=int, metavar="N", help="of cross-validation (default: 5)")
    for name, text in (
        ("weights", "how much each row counts"),
        ("offset", "added to the score"),
        ("exposure", "its logarithm is added to the score"),
        ("cluster", "rows with one value here go together, in standard errors and folds"),
        ("event", "cox: whether the time in --target ended in an event"),
    ):
        add(f"--{name}", metavar="COLUMN", help=text)
    add("--weight-kind", choices=get_args(WeightKind), help="what they mean (default: frequency)")
    add(
        "--site-effects",
        type=_boolean,
        nargs="?",
        const=True,
        metavar="true|false",
        help="give each site an intercept",
    )
    for name, text in (
        ("features", "use only this column"),
        ("drop", "leave this column out"),
        ("categorical", "one-hot encode this column"),
        ("strata", "cox: give each value of this column its own baseline hazard"),
    ):
        add(f"--{name}", action="append", metavar="COLUMN", help=f"{text}; may be repeated")
    add(
        "--reml",
        type=_boolean,
        metavar="true|false",
        help="for a linear mixed model (default: true)",
    )
    add("--quadrature", type=int, metavar="N", help="points for one random effect (default: 25)")
    add("--missing", choices=("error", "drop", "mean"), help="what to do with missing values")
    add("--standardize", type=_boolean, metavar="true|false", help="penalise in standard units")
    add("--standard-errors", choices=("classical", "robust"), help="fit with no penalty, for these")
    add(
        "--reference",
        type=_pair,
        action="append",
        metavar="COLUMN=LEVEL",
        help="the level that an unpenalised fit holds at 0; may be repeated",
    )
    add(
        "--levels",
        type=_pair,
        action="append",
        metavar="COLUMN=LEVEL",
        help="declare a level, so that sites need not tell theirs; repeat for each",
    )
    add("--classes", action="append", metavar="CLASS", help="the same for the target's classes")
    add_file_arguments(parser)


def problem_settings(args: argparse.Namespace) -> dict[str, Any]:
    """Those of the flags above that were given."""
    names = [name for name in ProblemConfig.__struct_fields__ if name not in ("data", "file")]
    settings = _given(args, sorted(names, key=lambda name: name != "model"))
    if "reference" in settings:
        settings["reference"] = dict(settings["reference"])
    if pairs := settings.get("derive"):
        settings["derive"] = {name.strip(): text.strip() for name, text in pairs}
        if len(settings["derive"]) < len(pairs):
            raise InputError("--derive gives one name twice; give each step a name of its own")
    if pairs := settings.get("levels"):
        settings["levels"] = {name: [v for n, v in pairs if n == name] for name, _ in pairs}
    file = {k: v for k, v in msgspec.structs.asdict(file_options(args)).items() if v is not None}
    return settings | ({"file": file} if file else {})


def add_solver_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("how to fit it: the keys of [solver]").add_argument
    add("--method", help="auto (default), newton, lbfgs, gd or paper")
    for name, kind, text in (
        ("bits", int, "of each coordinate on the cheap channel (default: 4)"),
        ("tolerance", float, "stop when the gradient is this share of the first (default: 1e-6)"),
        ("max-iterations", int, "the most steps (default: 10000)"),
        ("step", float, "the step size of gd and paper"),
        ("r", float, "the trigger's threshold"),
        ("epsilon", float, "paper: the bound on a gradient's error"),
        ("zeta", float, "paper: the bound on a gradient's norm"),
        ("memory", int, "lbfgs: the pairs kept"),
        ("checkpoint-interval", float, "seconds between checkpoints (default: 10)"),
    ):
        add(f"--{name}", type=kind, metavar="N", help=text)


def solver_settings(args: argparse.Namespace) -> dict[str, Any]:
    return _given(args, SolverConfig.__struct_fields__)


def _given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}
