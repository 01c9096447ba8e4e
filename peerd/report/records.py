"""What the peers of one run have left in an output folder."""

import csv
import io
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import msgspec
import numpy as np

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.models.model import Model
from peerd.node.result import FORMAT
from peerd.tables.gaps import Usage
from peerd.tables.notices import Pooled

T = TypeVar("T")


class _Versioned(msgspec.Struct):
    format: int


class Line(msgspec.Struct):
    """Of rounds.jsonl."""

    round: int
    epoch: int
    loss: float | None
    gradient_norm: float | None
    sync: bool
    bytes_sent: dict[str, int]


class Topology(msgspec.Struct):
    peers: list[int]
    edges: list[tuple[int, int]] | None
    tree: list[tuple[int, int]]


class Outcome(msgspec.Struct):
    """Of result.json."""

    peer: int
    status: str
    message: str
    method: str
    iterations: int
    rounds: int
    syncs: int
    loss: float | None
    gradient_norm: float | None
    rows: int | None
    accuracy: float | None
    bytes_sent: dict[str, int]
    seconds: dict[str, float]
    solve_seconds: dict[str, float]
    topology: Topology
    warnings: list[str] = []
    data: Usage | None = None
    pooled: Pooled | None = None
    masked: bool = False


@dataclass(frozen=True)
class RunRecord:
    folder: Path
    lead: Path  # the peer's folder that the rounds and the model are from
    lines: list[Line]
    outcome: Outcome | None  # the lead's; None while it runs, or after it was killed
    outcomes: list[Outcome]
    model: Model | None
    survival: dict[str, tuple[Vector, Vector]]  # times and shares, by site and stratum


def read_run(folder: Path) -> RunRecord:
    """The peer that wrote last leads: other folders may be left from an earlier, larger swarm."""
    written = {
        place: max(times)
        for place in [folder, *sorted(folder.glob("peer-*"))]
        if (times := [path.stat().st_mtime_ns for path in _files(place) if path.is_file()])
    }
    if not written:
        raise InputError(
            f"{folder} has no result.json or rounds.jsonl, nor a folder peer-ID with them; "
            "name the folder that was given as --out"
        )
    lead = max(written, key=written.__getitem__)
    found = {place: outcome for place in written if (outcome := _outcome(place)) is not None}
    outcome = found.get(lead)
    outcomes = [o for o in found.values() if not outcome or o.topology == outcome.topology]
    outcomes.sort(key=lambda o: o.peer)
    # After a failure, a model.npz is an earlier run's.
    has_model = outcome is not None and outcome.status not in ("failed", "interrupted")
    model = Model.load(lead / "model.npz") if has_model and (lead / "model.npz").exists() else None
    lines = _lines(lead / "rounds.jsonl")
    if outcome is not None:
        lines = [line for line in lines if line.round <= outcome.rounds]
    survival: dict[str, tuple[Vector, Vector]] = {}
    for place, own in found.items():
        if model and own in outcomes and (place / "baseline.csv").is_file():
            survival |= _survival(place / "baseline.csv", own.peer)
    return RunRecord(folder, lead, lines, outcome, outcomes, model, survival)


def _survival(path: Path, peer: int) -> dict[str, tuple[Vector, Vector]]:
    steps = defaultdict(list)
    try:
        for row in csv.DictReader(io.StringIO(_read(path).decode(), newline="")):
            name = ", ".join(filter(None, [f"peer {peer}", row["stratum"]]))
            steps[name].append((float(row["time"]), float(row["survival_at_means"])))
    except (KeyError, TypeError, ValueError, csv.Error) as error:
        raise InputError(f"{path} is damaged, or not peerd's: {error}") from error
    return {name: (np.array(rows)[:, 0], np.array(rows)[:, 1]) for name, rows in steps.items()}


def _files(place: Path) -> tuple[Path, Path]:
    return place / "result.json", place / "rounds.jsonl"


def _outcome(place: Path) -> Outcome | None:
    result, rounds = _files(place)
    if not result.is_file():
        return None
    outcome = _decode(_read(result), Outcome, str(result))
    if rounds.is_file() and rounds.stat().st_mtime_ns > result.stat().st_mtime_ns:
        # Either a later run is under way, or the files were merely copied in this order.
        last = _lines(rounds)[-1:]
        if last and last[0].round != outcome.rounds:
            return None
    return outcome


def _lines(path: Path) -> list[Line]:
    # What follows the last newline is being written, or was when the peer died.
    whole = _read(path).split(b"\n")[:-1] if path.is_file() else []
    return [
        _decode(text, Line, f"{path}, line {number},")
        for number, text in enumerate(whole, 1)
        if text.strip()
    ]


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes().removeprefix(b"\xef\xbb\xbf")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def _decode(text: bytes, kind: type[T], where: str) -> T:
    try:
        if (version := msgspec.json.decode(text, type=_Versioned).format) > FORMAT:
            raise InputError(f"{where} has format {version}; it needs a later peerd")
        return msgspec.json.decode(text, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{where} is damaged, or not peerd's: {error}") from error
