"""Writing a peers.toml, for `peerd init` and `peerd swarm`."""

import argparse
import json
from collections.abc import Mapping, Sequence
from typing import Any

_SOLVER = """\
[solver]
# method = "lbfgs"        # lbfgs | gd | paper
# bits = 4                # of each coordinate on the cheap channel, 1 to 8
# tolerance = 1e-6        # stop when the gradient is this share of the first one
# max_iterations = 10000

[network]
# topology = "mesh"       # mesh | ring | line | star, or: edges = [[1, 2], [2, 3]]
# timeout = 300           # seconds to wait for a silent peer
"""


def add_problem_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--target", metavar="COLUMN", help="the column to predict")
    add("--model", metavar="M", help="logistic (default), ridge, quadratic or module:factory")
    add("--l2", type=float, help="the penalty (default: 1 / all rows)")
    for name, text in (
        ("features", "use only this column"),
        ("drop", "leave this column out"),
        ("categorical", "one-hot encode this column"),
    ):
        add(f"--{name}", action="append", metavar="COLUMN", help=f"{text}; may be repeated")
    add("--missing", choices=("error", "drop", "mean"), help="what to do with missing values")


def problem_settings(args: argparse.Namespace) -> dict[str, Any]:
    """Those of the flags above that were given."""
    names = ("model", "target", "l2", "features", "drop", "categorical", "missing")
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def peers_toml(problem: Mapping[str, Any], peers: Sequence[Mapping[str, Any]]) -> str:
    text = "# The same file on every machine. Paths are relative to it; {id} is the peer's id.\n\n"
    text += toml_table("[problem]", {"model": "logistic", **problem})
    text += "# standardize = true\n\n" + _SOLVER
    text += "\n# Each peer listens on its address's port and on the next one."
    return text + "".join(toml_table("\n[[peer]]", peer) for peer in peers)


def toml_table(header: str, table: Mapping[str, Any]) -> str:
    return f"{header}\n" + "".join(f"{key} = {_value(value)}\n" for key, value in table.items())


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, float):
        return repr(value)
    # JSON's strings are TOML's, but for the delete character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
