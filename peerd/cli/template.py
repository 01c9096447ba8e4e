"""Writing a peers.toml, for `peerd init` and `peerd swarm`."""

import json
import re
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

from peerd.node.config import load_codebook

_SOLVER_HINTS = {
    "method": '# method = "auto"         # auto | newton | lbfgs | gd | paper',
    "bits": "# bits = 4                # of each coordinate on the cheap channel, 1 to 8",
    "tolerance": "# tolerance = 1e-6        # stop when the gradient is this share of the first",
    "max_iterations": "# max_iterations = 10000",
}
_NETWORK = """\
[network]
# topology = "mesh"       # mesh | ring | line | star, or: edges = [[1, 2], [2, 3]]
# timeout = 300           # seconds to wait for a silent peer
"""
_CODEBOOK_HINT = """
# [columns.age]           # the codebook: one such table for each of the study's columns
# label = "Age"
# range = [18, 110]
"""
_PRIVACY_HINTS = {
    "masked": '# masked = "auto"         # on with keys and three or more sites; true demands it',
    "min_rows": "# min_rows = 10           # a site with fewer rows refuses to take part",
    "min_count": "# min_count = 3           # and so does one with a rarer class or level",
    "max_weights_per_row": "# max_weights_per_row = 0.33",
    "min_sites": "# min_sites = 3           # counts the sites that add something to the sums",
}


def peers_toml(
    problem: Mapping[str, Any],
    peers: Sequence[Mapping[str, Any]],
    solver: Mapping[str, Any] | None = None,
    privacy: Mapping[str, Any] | None = None,
    codebook: Path | None = None,
) -> str:
    text = "# The same file on every machine. Paths are relative to it; {id} is the peer's id.\n\n"
    model = {} if "formula" in problem else {"model": "logistic"}  # a formula may imply another
    is_standing = any(peer.get("analyst") for peer in peers) and not {"target", "formula"} & {
        *problem
    }
    text += toml_table("[problem]", problem if is_standing else {**model, **problem})
    text += "# standardize = true\n" * ("standardize" not in problem and not is_standing)
    text += _CODEBOOK_HINT * (is_standing and codebook is None)
    for name, entry in load_codebook(codebook).items() if codebook else ():
        text += toml_table(f"\n[columns.{_key(name)}]", entry)
    if solver or not is_standing:
        text += _with_hints("\n[solver]", solver or {}, _SOLVER_HINTS)
    text += "\n" + _NETWORK
    text += _with_hints("\n[privacy]", privacy or {}, _PRIVACY_HINTS)
    text += (
        "\n# A peer listens on its address's port and on the next one, which a firewall may block."
        "\n# A peer with no address only dials out. One with `relay = true` holds no data."
    )
    return text + "".join(toml_table("\n[[peer]]", peer) for peer in peers)


def _with_hints(header: str, table: Mapping[str, Any], hints: Mapping[str, str]) -> str:
    return toml_table(header, table) + "".join(f"{h}\n" for k, h in hints.items() if k not in table)


def toml_table(header: str, table: Mapping[str, Any]) -> str:
    return f"{header}\n" + "".join(f"{key} = {_value(value)}\n" for key, value in table.items())


def _key(key: str) -> str:
    return key if re.fullmatch("[A-Za-z0-9_-]+", key) else _value(key)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return (
            "{ " + ", ".join(f"{_key(key)} = {_value(item)}" for key, item in value.items()) + " }"
        )
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, float | date):
        return str(value)
    # JSON's strings are TOML's, but for the delete character.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
