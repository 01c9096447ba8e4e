"""A peer's output folder."""

import contextlib
import io
import itertools
import json
import os
from pathlib import Path
from typing import Any, BinaryIO

import msgspec

from peerd.core.files import replacing, writing
from peerd.core.log import Logger
from peerd.models.model import write_model
from peerd.node.checkpoint import Checkpoint, DamagedError, read_checkpoint, write_checkpoint
from peerd.node.result import Result, as_json
from peerd.tables.csv_output import columns_as_csv


class Store:
    """Keeps nothing; for runs that have no output folder."""

    def load(self) -> Checkpoint | None:
        return None

    def reject(self, reason: str) -> None:
        """The checkpoint that `load` gave is of no use to this run."""

    def save(self, checkpoint: Checkpoint) -> None: ...

    def log_round(self, record: dict[str, Any]) -> None: ...

    def write_result(self, result: Result) -> None: ...

    def close(self) -> None: ...


class FolderStore(Store):
    def __init__(self, folder: Path, log: Logger, *, fresh: bool = False) -> None:
        self._folder, self._log, self._fresh = folder, log, fresh
        self._checkpoint, self._rounds_path = folder / "checkpoint", folder / "rounds.jsonl"
        self._keep_old = fresh  # until replaced: the checkpoint there may be hours of other work
        self._unfinished = True
        self._rounds: BinaryIO | None = None
        self._last_round = 0
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)

    def load(self) -> Checkpoint | None:
        try:
            checkpoint = None if self._fresh else read_checkpoint(self._checkpoint)
        except DamagedError as error:
            self.reject(f"it is damaged ({error})")
            return None
        self._unfinished = checkpoint is None or checkpoint.snapshot.ending is None
        if checkpoint is not None and self._unfinished and self._was_masked(checkpoint):
            snapshot = msgspec.structs.replace(checkpoint.snapshot, masked=True)
            return msgspec.structs.replace(checkpoint, snapshot=snapshot)
        return checkpoint

    def _was_masked(self, checkpoint: Checkpoint) -> bool:
        """Earlier releases say so only in the result.json of the interrupted run."""
        snapshot, result = checkpoint.snapshot, self._last_result()
        began_with_keys = checkpoint.fingerprint not in snapshot.origin.data.values()
        is_this_run = result.get("rounds") == snapshot.rounds and result.get("exit_code") != 0
        return began_with_keys and is_this_run and result.get("masked") is True

    def _last_result(self) -> dict[str, Any]:
        try:
            return dict(json.loads((self._folder / "result.json").read_bytes()))
        except (OSError, ValueError, TypeError):
            return {}

    def reject(self, reason: str) -> None:
        self._log.warning(f"not using the checkpoint {self._checkpoint}: {reason}")
        self._keep_old = self._unfinished  # a finished one lives on as its model

    def save(self, checkpoint: Checkpoint) -> None:
        if self._keep_old and self._checkpoint.exists():
            names = (self._folder / f"checkpoint.unused-{n}" for n in itertools.count(1))
            aside = next(name for name in names if not name.exists())
            with writing(aside):
                self._checkpoint.rename(aside)
            self._log.info(f"kept the unused checkpoint as {aside}")
        self._keep_old = False
        write_checkpoint(self._checkpoint, checkpoint)

    def log_round(self, record: dict[str, Any]) -> None:
        with writing(self._rounds_path):
            if self._rounds is None or record["round"] <= self._last_round:
                self.close()
                self._rounds = _open_before(self._rounds_path, record["round"])
            self._last_round = record["round"]
            self._rounds.write(msgspec.json.encode(record) + b"\n")

    def write_result(self, result: Result) -> None:
        model = io.BytesIO()
        if result.model is not None:
            write_model(result.model, model)
        if result.exit_code != 0 or not _holds(self._folder / "model.npz", model.getvalue()):
            with writing(self._folder):
                self._protect_earlier_fit()
        if result.model is not None:
            with replacing(self._folder / "model.npz") as file:
                file.write(model.getvalue())
            self._write_baseline(result)
        with replacing(self._folder / "result.json") as file:
            file.write(
                msgspec.json.format(msgspec.json.encode(_spellable(as_json(result)))) + b"\n"
            )

    def close(self) -> None:
        if self._rounds is not None:
            self._rounds.close()

    def _write_baseline(self, result: Result) -> None:
        path = self._folder / "baseline.csv"
        if result.baseline is None:  # one that is there belongs to the model just replaced
            with writing(path):
                path.unlink(missing_ok=True)
            return
        with replacing(path) as file:
            file.write(columns_as_csv(result.baseline))

    def _protect_earlier_fit(self) -> None:
        if self._last_result().get("exit_code") != 0:
            return
        own = [self._folder / name for name in ("model.npz", "result.json", "baseline.csv")]

        def beside(label: str) -> list[Path]:
            return [path.with_stem(f"{path.stem}.{label}") for path in own]

        last = beside("previous")
        if last[0].exists() and own[0].exists() and not _holds(last[0], own[0].read_bytes()):
            numbered = (beside(f"previous-{n}") for n in itertools.count(1))
            free = next(paths for paths in numbered if not paths[0].exists())
            for path, aside in reversed(list(zip(last, free, strict=True))):  # the model last
                if path.exists():
                    path.rename(aside)
        for path, copy in zip(own, last, strict=True):
            if path.exists():
                with replacing(copy) as file:
                    file.write(path.read_bytes())


def _holds(path: Path, content: bytes) -> bool:
    try:
        return path.read_bytes() == content
    except OSError:
        return False


def _spellable(value: Any) -> Any:
    """A message may quote a path whose bytes are not UTF-8, which JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _spellable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_spellable(item) for item in value]
    return value.encode(errors="backslashreplace").decode() if isinstance(value, str) else value


def _open_before(path: Path, first_round: int) -> BinaryIO:
    """Open for appending, after the whole lines of earlier rounds. Later ones were lost work."""
    kept = 0
    with (
        contextlib.suppress(FileNotFoundError, ValueError, KeyError, TypeError),
        path.open("rb") as old,
    ):
        while (line := old.readline(4096)).endswith(b"\n") and json.loads(line)[
            "round"
        ] < first_round:
            kept += len(line)
    if path.is_file():
        os.truncate(path, kept)
    return path.open("ab", buffering=0)
