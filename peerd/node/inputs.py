"""Choosing a peer's source from its configuration. Nothing here opens a socket."""

import hashlib
import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from peerd.core.errors import InputError
from peerd.core.log import Logger
from peerd.core.plugins import load_factory
from peerd.models.families import FAMILIES
from peerd.models.problem import OF_ARRAYS
from peerd.node.config import Config
from peerd.node.reading import read_table
from peerd.solver.objective import Objective
from peerd.solver.user_objective import Guarded, blaming
from peerd.study.source import ObjectiveSource, RelaySource, Source
from peerd.study.table_source import TableSource
from peerd.tables import Shard
from peerd.tables.readers.arrays import load_arrays
from peerd.tables.split_file import own_part


def build_source(
    config: Config, peer: int, data: Any, log: Logger, *, split: Sequence[int] | None = None
) -> Source:
    """`data` is None for the configured file; or a path, a frame, two arrays or an objective.

    With `split`, the peer takes only its share of the file's rows; see `own_part` for the pipes.
    """
    problem, guards = config.problem, config.guards(peer)

    def guarded(kind: str, make: Callable[[], tuple[Objective, str]]) -> Source:
        def checked() -> tuple[Objective, str]:
            guards.check_code("problem.model", problem.model)
            guards.check_objective()
            guards.check_sites(len(config.sites))
            return make()

        return ObjectiveSource(guards, kind, checked)

    def table(read: Callable[[], Shard] | None) -> Source:
        known = guards, config.sites, problem, read
        return TableSource(*known, is_site=is_site or read is None, recipe=config.recipe)

    pipes, is_site = list(split or ()), split is None
    if config.peer(peer).relay:
        if data is not None or config.peer(peer).data is not None or config.policy.data:
            raise InputError(
                f"peer {peer} is a relay, which holds no data, and yet is given some. Remove its "
                "`data` or --data, or else `relay = true`"
            )
        kind = problem.model if problem.model in OF_ARRAYS else "custom"
        return RelaySource(kind, lambda: table(None), guards)
    in_memory = not (data is None or isinstance(data, str | os.PathLike))
    is_frame = not hasattr(data, "value_and_gradient") and hasattr(type(data), "columns")
    if is_frame and problem.model not in FAMILIES:
        raise InputError(f"peer {peer}'s data is a data frame, which {problem.model!r} cannot take")
    if in_memory and not (is_frame or isinstance(data, tuple | list)):
        return guarded("custom", lambda: _given(Guarded(data, peer, log)))
    has_roles = isinstance(data, tuple | list) and len(data) == 3 and isinstance(data[2], Mapping)
    has_roles &= problem.model in FAMILIES
    if in_memory and not is_frame and (len(data) != 2 + has_roles or ":" in problem.model):
        raise InputError(
            f"peer {peer}'s data must be a path, a data frame, an objective, (X, y) or (B, c)"
        )
    path = None if in_memory else config.data_path(peer) if data is None else Path(data)
    if problem.model not in FAMILIES and (config.policy.map or (config.database and data is None)):
        raise InputError(f"a map or a database needs a model of a table, and not {problem.model!r}")
    if ":" in problem.model:
        return guarded("custom", lambda: _from_factory(config, peer, path, log))
    if path is None and not in_memory and config.database is None:
        raise InputError(f"{config.path}: peer {peer} has no data; set problem.data or pass --data")
    if problem.model in OF_ARRAYS:
        return guarded(problem.model, lambda: _from_arrays(problem.model, path, data, peer))

    def read() -> Shard:
        guards.check_sites(len(config.sites))
        return read_table(config, peer, data if in_memory else path, is_site=is_site)

    def read_part() -> Shard:
        own, pipes[:] = list(pipes), []  # they are closed afterwards
        return own_part(read, list(config.peers).index(peer), len(config.peers), own)

    return table(read if is_site else read_part)


def _from_arrays(model: str, path: Path | None, given: Any, peer: int) -> tuple[Objective, str]:
    keys, make = OF_ARRAYS[model]
    arrays = dict(zip(keys, given, strict=True)) if path is None else load_arrays(path, tuple(keys))
    objective, parts = make(path or f"peer {peer}'s data", arrays)
    return objective, _digest(*parts)


def _from_factory(
    config: Config, peer: int, path: Path | None, log: Logger
) -> tuple[Objective, str]:
    factory = load_factory(config.problem.model, config.folder, "problem.model")
    with blaming(f"peer {peer}'s {config.problem.model}", InputError, log):
        made = factory(peer, path, dict(config.problem.options))
        code = getattr(inspect.getmodule(factory), "__file__", None)
        files = [_hash_file(Path(name)) for name in (path, code) if name and Path(name).is_file()]
    objective = Guarded(made, peer, log)
    return (objective, _digest(*files)) if path and path.is_file() else _given(objective, *files)


def _given(objective: Guarded, *known: bytes) -> tuple[Objective, str]:
    """With no data file to fingerprint, the objective's first answer stands for its data."""
    start = objective.initial_point
    value, gradient = objective.value_and_gradient(
        np.zeros(objective.dimension) if start is None else start
    )
    fractions, exponents = np.frexp(np.append(gradient, value))
    rounded = fractions.astype(np.float32)  # so that another CPU's last bits do not count
    return objective, _digest(*known, rounded.tobytes(), exponents.tobytes())


def _hash_file(path: Path) -> bytes:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _digest(*parts: bytes) -> str:
    each = b"".join(hashlib.sha256(part).digest() for part in parts)
    return hashlib.sha256(each).hexdigest()[:16]
