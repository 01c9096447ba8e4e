"""Arrow's typed columns as the numbers or labels that they mean, not as they are stored."""

import json
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from peerd.core.errors import InputError
from peerd.core.vectors import Vector

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def plain(column: Any, where: str) -> Any:
    """The column in one piece, with no dictionary, and with text of any kind as `string`."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_dictionary(column.type):
        values = plain(column.dictionary, where)
        return values.take(column.indices)
    if isinstance(column.type, pa.BaseExtensionType):
        if column.type.extension_name == "arrow.uuid":
            return pa.array([value and str(value) for value in column.to_pylist()], pa.string())
        column = column.storage
    kind = column.type
    if is_numeric(kind) or (pa.types.is_temporal(kind) and not pa.types.is_interval(kind)):
        return column
    try:
        return column.cast(pa.string())
    except pa.ArrowException as error:
        raise InputError(
            f"{where} holds {kind}, which is neither numbers nor text. Leave it out with `drop`"
        ) from error


def categories(column: Any) -> list[str] | None:
    """Of a dictionary, in its order."""
    if not pa.types.is_dictionary(column.type) or not len(column):
        return None
    first = column.chunk(0) if isinstance(column, pa.ChunkedArray) else column
    return [x for x in texts(plain(first.dictionary, "a category")).to_pylist() if x is not None]


def is_numeric(kind: Any) -> bool:
    types = pa.types
    tests = (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal)
    return any(test(kind) for test in tests) or bool(types.is_duration(kind))


def numbers(column: Any) -> Vector:
    """NaN for a null, and seconds for a duration."""
    kind = column.type
    if pa.types.is_duration(kind):
        # Whole seconds apart, so that every unit rounds to the same float.
        whole, rest = np.divmod(_ticks(column), _PER_SECOND[kind.unit])
        seconds = whole + rest / _PER_SECOND[kind.unit]
        return np.where(column.is_null().to_numpy(zero_copy_only=False), np.nan, seconds)
    if pa.types.is_decimal(kind):
        column = column.cast(pa.string())  # Arrow's own conversion is off in the last bit
    if not pa.types.is_floating(kind):
        column = column.cast(pa.float64(), safe=False)
    return np.asarray(column.to_numpy(zero_copy_only=False), np.float64)


def _ticks(column: Any) -> Any:
    return column.cast(pa.int64()).fill_null(0).to_numpy()


def texts(column: Any) -> Any:
    """Each value as text that names it exactly, and null for NaN."""
    kind = column.type
    if pa.types.is_duration(kind):
        scale = 10**9 // _PER_SECOND[kind.unit]
        ticks = column.cast(pa.int64()).to_pylist()
        return pa.array([t if t is None else span_text(t * scale) for t in ticks], pa.string())
    if pa.types.is_timestamp(kind) and (kind.tz or "").startswith(("+", "-")):
        # Older Arrows know zones by name only.
        zone = kind.tz.replace(":", "").ljust(5, "0")
        minutes = int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:]))
        ticks = pc.add(column.cast(pa.int64()), 60 * minutes * _PER_SECOND[kind.unit])
        local = ticks.cast(pa.timestamp(kind.unit)).cast(pa.string())
        return pc.binary_join_element_wise(local, zone, "")
    if pa.types.is_float16(kind):
        values = column.to_numpy(zero_copy_only=False)
        return pa.array(values.astype(str), pa.string(), mask=np.isnan(values))
    if pa.types.is_floating(kind):
        column = pc.if_else(pc.is_nan(column), None, column)
    return column.cast(pa.string())


def distinct(texts: Any) -> tuple[list[Any], NDArray[Any]]:
    """The different texts, with None for null, and each row's index among them."""
    if isinstance(texts, pa.ChunkedArray):
        texts = texts.combine_chunks()
    encoded = texts.dictionary_encode(null_encoding="encode")
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def span_text(nanoseconds: int) -> str:
    """A duration as pandas writes it to CSV."""
    seconds, fraction = divmod(nanoseconds, 10**9)
    days, seconds = divmod(seconds, 86400)
    clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return f"{days} days {clock}" + (f".{fraction:09}" if fraction else "")


def pandas_index(schema: Any) -> tuple[list[str], dict[str, range]]:
    """The fields that hold a pandas index, and a named index that is stored only as a range."""
    fields, ranges = [], {}
    try:
        for level in json.loads((schema.metadata or {})[b"pandas"])["index_columns"]:
            if isinstance(level, str):
                fields.append(level)
            elif isinstance(level["name"], str) and level["name"] not in schema.names:
                ranges[level["name"]] = range(level["start"], level["stop"], level["step"])
    except (KeyError, TypeError, ValueError):  # another tool's file
        pass
    return fields, ranges
