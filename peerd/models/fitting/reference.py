"""The level of each categorical column that an unpenalised fit holds at 0."""

from collections.abc import Mapping

import numpy as np

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.tables import Schema
from peerd.tables.readers.labels import canonical, column_key, listing, positions, quote
from peerd.tables.schema import MISSING_LEVEL


def reference_columns(schema: Schema, reference: Mapping[str, object], shares: Vector) -> list[int]:
    """Their places among the features, which have these `shares` of all rows."""
    wanted = {column_key(name): level for name, level in reference.items()}
    held, start = [], 0
    for column in schema.columns or ():
        if (levels := column.levels) is not None:
            is_real = (shares[start : start + len(levels)] > 0) & np.not_equal(
                levels, MISSING_LEVEL
            )
            index = int(np.argmax(is_real))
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
