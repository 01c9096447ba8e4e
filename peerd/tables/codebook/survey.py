"""Reading every column of a table whose types nobody has stated: as numbers, or else as labels.

Labels cost a call for each distinct value, so numbers are tried first. A reader stops at its first
bad cell, so a group of columns that fails is halved until the culprits stand alone.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import TypeAlias

import numpy as np

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.tables.readers.batch import Selection, Source
from peerd.tables.readers.labels import BOOLEANS, WRITTEN, by_value, is_number, spelling

# A column's finite numbers, how often it has each label, or why it cannot be read.
Contents: TypeAlias = Vector | Counter[str] | InputError


def survey(source: Source, indices: Sequence[int], labelled: Iterable[int]) -> dict[int, Contents]:
    """The contents of these columns, of which the `labelled` are known not to be plain numbers."""
    declared = set(labelled)
    others = [index for index in indices if index not in declared]
    first = _halving(lambda group: _numbers(source, group, batches=1), others)
    likely = [index for index in others if not isinstance(first.pop(index), InputError)]
    found = _halving(lambda group: _numbers(source, group), likely)
    numeric = [index for index in likely if not isinstance(found[index], InputError)]
    rest = sorted({*indices} - {*numeric})
    found |= _halving(lambda group: _labels(source, group), rest)
    # Alone, 1.234 may be unclear, though another column shows the file's decimal mark.
    unclear = [index for index in rest if index not in declared and _all_numbers(found[index])]
    if unclear:
        again = _halving(lambda group: _numbers(source, group), [*numeric, *unclear])
        found |= {index: again[index] for index in unclear}
    return found


def number_of(label: str) -> float | None:
    if is_number(label):
        return float(label)
    if label in BOOLEANS:
        return float(BOOLEANS.index(label))
    if any(pattern.match(label) for pattern in WRITTEN.values()):
        plain = by_value(spelling(label, ".,"))
        return float(plain) if is_number(plain) else None
    return None


def _all_numbers(contents: Contents) -> bool:
    if not isinstance(contents, Counter) or not contents:
        return False
    return all(number_of(label) is not None for label in contents)


def _halving(
    read: Callable[[list[int]], Sequence[Contents]], indices: list[int]
) -> dict[int, Contents]:
    found: dict[int, Contents] = {}
    groups, causes = [indices] if indices else [], set[str]()
    while groups:
        group = groups.pop()
        try:
            found.update(zip(group, read(group), strict=True))
        except InputError as error:
            if len(group) > 1:
                groups += [group[len(group) // 2 :], group[: len(group) // 2]]
                continue
            if str(error) in causes:  # so it names no column, and the fault is the file's
                raise
            causes.add(str(error))
            found[group[0]] = error.with_traceback(None)  # whose frames hold the rows
    return found


def _numbers(source: Source, group: list[int], batches: int | None = None) -> list[Vector]:
    parts: list[list[Vector]] = [[np.empty(0)] for _ in group]
    for batch in islice(source.batches(Selection(group, [], None, False)), batches):
        numbers = batch.numbers
        dense = numbers if isinstance(numbers, np.ndarray) else numbers.toarray()
        for column, values in zip(parts, dense.T, strict=True):
            column.append(values[np.isfinite(values)])
    return [np.concatenate(parts.pop(0)) for _ in group]


def _labels(source: Source, group: list[int]) -> list[Counter[str]]:
    tallies = [Counter[str]() for _ in group]
    for batch in source.batches(Selection([], group, None, False)):
        for tally, column in zip(tallies, batch.categories, strict=True):
            counts = np.bincount(column.codes + 1, minlength=len(column.levels) + 1)[1:].tolist()
            tally.update({x: n for x, n in zip(column.levels, counts, strict=True) if n})
    return tallies
