"""Any table as a source with named columns, which a recipe needs."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from peerd.core.errors import InputError
from peerd.tables.readers.arrays import ArraySource, frame_names, load_arrays
from peerd.tables.readers.batch import Source
from peerd.tables.readers.formats import open_source
from peerd.tables.readers.labels import column_key
from peerd.tables.readers.options import FileOptions


def opener(
    data: Any, file: FileOptions, expected: Sequence[str], target: str
) -> Callable[[], Source]:
    """`data` is a path, a frame, `(X, y)` or `(X, y, others)`; `y` becomes the column `target`."""

    def open() -> Source:
        beside: Mapping[str, Any] = {}
        if isinstance(data, str | os.PathLike):
            source = open_source(Path(data), file, expected)
            if isinstance(source, ArraySource):
                beside = load_arrays(
                    Path(data), [name for name in expected if name not in ("X", "y")]
                )
        else:
            parts: list[Any] = [*data, {}] if isinstance(data, tuple | list) else [data, None, {}]
            X, y, beside = parts[:3]
            if frame_names(X) is None and y is not None:
                source = ArraySource("the data", X, y, None, borrowed=False)
            else:
                source = _frames().FrameSource(X, y)
        return _with_names(source, target, beside)

    return open


def _frames() -> Any:
    from peerd.tables.readers import frames

    return frames


def _with_names(source: Source, target: str, beside: Mapping[str, Any]) -> Source:
    if source.columns is not None and not source.target_apart:
        return source
    if (columns := source.as_columns(target)) is None:
        raise InputError(
            f"{source.name} has no named columns, which formulas, expressions and a codebook need"
        )
    taken = set(map(column_key, columns))
    others = {name: values for name, values in beside.items() if column_key(name) not in taken}
    named: Source = _frames().FrameSource.of(source.name, columns | others)
    named.had_target_apart = True
    return named
