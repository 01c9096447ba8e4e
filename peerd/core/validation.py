"""Settings from a file or a request as their types, with errors that name the key."""

import difflib
import re
from collections.abc import Iterator
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from peerd.core.errors import InputError
from peerd.core.text import suggestion

T = TypeVar("T")


def convert(tables: Any, kind: type[T], place: str = "") -> T:
    try:
        return msgspec.convert(tables, kind)
    except msgspec.ValidationError as error:
        raise InputError(_explain(str(error), kind, place)) from error


def _keys(kind: inspect.Type, prefix: str = "") -> Iterator[tuple[str, inspect.Type]]:
    """Every key's full name and type."""
    if isinstance(kind, inspect.VarTupleType):
        yield from _keys(kind.item_type, prefix)
    elif isinstance(kind, inspect.UnionType):
        for option in kind.types:
            yield from _keys(option, prefix)
    elif isinstance(kind, inspect.StructType):
        for field in kind.fields:
            yield prefix + field.encode_name, field.type
            yield from _keys(field.type, f"{prefix}{field.encode_name}.")


def _explain(message: str, kind: type, place: str) -> str:
    """Put one of msgspec's messages in the words of a TOML file. `place` is that of `kind`."""
    message, _, at = message.partition(" - at `$.")
    at = at.rstrip("`")
    name = re.sub(r"\[\d+\]", "", at)
    where = re.sub(r"^peer\[(\d+)\]", lambda m: f"[[peer]] number {int(m[1]) + 1}", at)
    where = ".".join(filter(None, [place, where.replace("[...]", "")]))
    keys = dict(_keys(inspect.type_info(kind)))
    if unknown := re.match(r"Object contains unknown field `(.*)`", message, re.DOTALL):
        split = [key.rpartition(".")[::2] for key in keys]
        homes = {key: table for table, key in reversed(split) if table}
        here = [key for table, key in split if table == name]
        advice = suggestion(unknown[1], here)
        near = difflib.get_close_matches(unknown[1], [*here, *homes], 1, cutoff=0.8)
        if near and near[0] not in here:
            guess = "" if near[0] == unknown[1] else f"did you mean {near[0]!r}? "
            advice = f"{guess}it belongs under [{homes[near[0]]}]"
        return f"unknown key {unknown[1]!r} in {where or 'the top level'}; {advice}"
    if missing := re.match(r"Object missing required field `(.*)`", message):
        return f"{where or 'the file'} needs {missing[1]!r}"
    if value := re.match(r"Invalid enum value '?(.*?)'?$", message, re.DOTALL):
        options = getattr(keys[name], "types", [keys[name]])
        choices = [str(v) for option in options for v in getattr(option, "values", ())]
        return f"{where}: {value[1]!r} is not valid; {suggestion(value[1], choices)}"
    message = message.replace(" | null", "").replace("`object`", "`table`")
    return f"{where}: {message[0].lower()}{message[1:]}"
