"""The level of each categorical column that an unpenalised fit holds at 0."""

from collections.abc import Mapping

from peerd.data import Schema
from peerd.data.schema import MISSING_LEVEL
from peerd.errors import InputError
from peerd.readers.labels import canonical, column_key, listing, positions, quote


def reference_columns(schema: Schema, reference: Mapping[str, object]) -> list[int]:
    """Their places among the features."""
    wanted = {column_key(name): level for name, level in reference.items()}
    held, start = [], 0
    for column in schema.columns or ():
        if (levels := column.levels) is not None:
            index = int(len(levels) > 1 and levels[0] == MISSING_LEVEL)
            if (level := wanted.pop(column_key(column.name), None)) is not None:
                as_written, by_value = positions([str(level), canonical(level)], levels).tolist()
                if (index := as_written if as_written >= 0 else by_value) < 0:
                    raise InputError(
                        f"problem.reference: no site has the level {quote(str(level))} in "
                        f"{quote(column.name)}; its levels are {listing(levels)}"
                    )
            held.append(start + index)
        start += 1 if levels is None else len(levels)
    if wanted:
        raise InputError(f"problem.reference: {listing(list(wanted))} is no categorical feature")
    return held
