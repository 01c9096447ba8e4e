"""A column as numbers, labels or dates, and the cells that are none."""

import contextlib
import math
import re
from collections.abc import Callable, Sequence
from datetime import date, datetime

import numpy as np

from peerd.core.vectors import Vector
from peerd.tables.expressions.evaluation import Values
from peerd.tables.expressions.kinds import Kind, date_text, day_of
from peerd.tables.readers.batch import Coded
from peerd.tables.readers.labels import BOOLEANS, by_value, canonical, is_number


def number_of(label: str) -> float | None:
    if (value := by_value(label)) in BOOLEANS:
        return float(BOOLEANS.index(value))
    return float(value) if is_number(value) else None


def is_date_format(format: str) -> bool:
    fields = re.findall("%(.?)", format, re.DOTALL)
    parts = ("dj", "mbBj", "Yy")
    is_known = len({*fields}) == len(fields) and all(x and x in "djmbBYyHIMSfpzZaA" for x in fields)
    return is_known and all({*part} & {*fields} for part in parts)


def day_in(format: str | None, latest: float) -> Callable[[str], float | None]:
    """A reader of dates in this format of `strptime`, or in ISO's.

    A year of two digits is the last one up to the day `latest`, or up to today.
    """
    last = date.fromisoformat(date_text(latest)) if math.isfinite(latest) else date.today()

    def read(label: str) -> float | None:
        with contextlib.suppress(ValueError):
            if format is not None:
                found = datetime.strptime(label, format).date()
                if "%y" in format:
                    found = found.replace(year=last.year - (last.year - found.year) % 100)
                    found = found.replace(year=found.year - 100 * (found > last))
                return day_of(found.isoformat())
        return day_of(label)

    return read


def kind_of(labels: Sequence[str]) -> Kind:
    """Words among numbers are more likely gaps or slips than categories, which would travel."""
    if not labels:
        return "null"
    if any(number_of(label) is not None for label in labels):
        return "number"
    return "date" if all(day_of(label) is not None for label in labels) else "text"


def as_labels(column: Values, text: Callable[[float], str] = canonical) -> Coded:
    if isinstance(column, Coded):
        return column
    low, high = np.fmin.reduce(column, initial=np.inf), np.fmax.reduce(column, initial=-np.inf)
    if 0 <= float(high) - float(low) < 2**16:  # whole numbers need no sorting
        steps = np.nan_to_num(column - low, nan=-1)
        if ((codes := steps.astype(np.int32)) == steps).all() and low == round(low):
            counts = np.bincount(codes + 1)[1:].tolist()
            labels = [text(low + at) if count else None for at, count in enumerate(counts)]
            return Coded.of([*labels, None], codes, True)
    values, indices = np.unique(column, return_inverse=True)
    return Coded.of([None if x != x else text(x) for x in values.tolist()], indices, True)


def as_numbers(
    column: Coded, read: Callable[[str], float | None] = number_of
) -> tuple[Vector, Coded | None]:
    """Also the labels that `read` finds no number in, if there are any."""
    found = [read(label) for label in column.levels]
    numbers: Vector = np.array([*found, None], float)[column.codes]
    if None not in found:
        return numbers, None
    words = [label if x is None else None for label, x in zip(column.levels, found, strict=True)]
    return numbers, Coded.of([*words, None], column.codes)
