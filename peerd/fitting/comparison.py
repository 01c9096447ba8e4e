"""A site's columns beside everyone else's, whose moments are the pooled ones less its own.

It sends nothing. Sites differ in earnest, in their patients and in their classes, so each rule
asks for the signature of another unit or code and not merely for a difference.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerd.data import Column, Matrix, Schema
from peerd.data.schema import MISSING_LEVEL
from peerd.data.spellings import other_spellings, shares_none
from peerd.objectives.moments import Moments
from peerd.readers.labels import quote
from peerd.vectors import Vector

_ADVICE = "If these are the same, write them the same way at every site"
_TWO_VALUES = ((0.0, 1.0), (1.0, 2.0), (-1.0, 1.0))
_GAP_CODES = (-9999.0, -999.0, -99.0, -9.0, -1.0, 99.0, 999.0, 9999.0, 99999.0)
_LEAST_ROWS, _MOST_SUSPECTS, _MOST_WARNINGS = 10, 2000, 20
# Ratios from which no further sign is needed: for one column, and for one of many or the target.
_FAR, _VERY_FAR = 9.0, 70.0


class _Spread(NamedTuple):
    rows: float
    mean: float
    deviation: float

    def __str__(self) -> str:
        return f"{self.mean:.4g} ± {self.deviation:.3g}"


def compare_classes(peer: int, schema: Schema, indices: Vector) -> list[str]:
    classes = [str(label) for label in schema.classes or ()]
    own = [classes[index] for index in np.unique(indices)]
    if (sign := other_spellings(own, classes)) is None:
        return []
    return [f"peer {peer}'s target {sign}, and all are fitted as separate classes. {_ADVICE}"]


def compare_columns(
    peer: int, schema: Schema, matrix: Matrix, target: Vector | None, own: Moments, pooled: Moments
) -> list[str]:
    """The moments end with the target's. `matrix` must not have been centred."""
    with np.errstate(all="ignore"):
        others = pooled.without(own)
        if not others.present[-1] > 0:
            return []
        is_number = np.append(np.ones(schema.width, bool), target is not None)
        found, start = [], 0
        for column in schema.columns or ():
            span = slice(start, start := start + len(column.levels or "1"))
            if column.levels is not None:
                is_number[span] = False
                counts = [moments.present[span] * moments.mean[span] for moments in (own, others)]
                found += [f"column {quote(column.name)} {x}" for x in _levels(column, *counts)]
        names = None
        for index, sign in _numbers(matrix, target, own, others, is_number):
            names = names or schema.feature_names()
            what = "target" if index == schema.width else f"column {quote(names[index])}"
            found.append(f"{what} {sign}")
    if len(found) > _MOST_WARNINGS:
        found[_MOST_WARNINGS:] = [f"data has {len(found) - _MOST_WARNINGS} more such columns"]
    return [f"peer {peer}'s {text}" for text in found]


def _levels(column: Column, own: Vector, others: Vector) -> Iterator[str]:
    levels, least = column.levels or (), 1e-10 * (own + others).sum()
    here, there, everywhere = (
        [x for x, count in zip(levels, counts, strict=True) if count > least and x != MISSING_LEVEL]
        for counts in (own, others, own + others)
    )
    if not here:
        yield f"is empty, so all its rows get the level {MISSING_LEVEL}"
    elif sign := shares_none(here, there) or other_spellings(here, everywhere):
        yield f"{sign}. {_ADVICE}"


def _numbers(
    matrix: Matrix,
    target: Vector | None,
    own: Moments,
    others: Moments,
    is_number: NDArray[np.bool_],
) -> Iterator[tuple[int, str]]:
    for index in np.flatnonzero(is_number & (own.present == 0)).tolist():
        yield index, f"is empty, so all {own.present[-1]:,.0f} of its rows get the mean"
    ours, theirs = (np.sqrt(m.scatter / m.present) for m in (own, others))
    gap = np.abs(own.mean - others.mean) / np.maximum(ours, theirs)
    enough = is_number & (np.minimum(own.present, others.present) >= _LEAST_ROWS) & (ours > 0)
    # Other patients move many columns at once, and another unit only its own.
    is_lone = int(np.count_nonzero((enough & (gap > 1))[:-1])) <= 2
    suspects = np.flatnonzero(enough & ((gap > 0.5) | (ours > 3 * theirs) | (theirs > 3 * ours)))
    # Of very many, those with few zeros, which are the likeliest to be measurements.
    suspects = suspects[np.argsort(-np.abs(own.mean / ours)[suspects])[:_MOST_SUSPECTS]]
    columns = np.sort(suspects[suspects < own.mean.size - 1])
    picked: Matrix = matrix if isinstance(matrix, np.ndarray) else matrix[:, columns].tocsc()
    for place, index in enumerate(sorted(suspects.tolist())):
        here = _Spread(own.present[index], own.mean[index], ours[index])
        there = _Spread(others.present[index], others.mean[index], theirs[index])
        if target is not None and index == own.mean.size - 1:
            sign = _other_unit(target, here, there, is_lone=False)
        else:
            values = matrix[:, index] if picked is matrix else _filled_out(picked, place)
            values = values[~np.isnan(values)]
            sign = _other_code(values, there) or _other_unit(values, here, there, is_lone)
        if sign is not None:
            yield index, sign


def _filled_out(columns: Matrix, place: int) -> Vector:
    """A sparse column's values, with no more of its zeros than make them the majority."""
    stored = columns.data[columns.indptr[place] : columns.indptr[place + 1]]
    return np.append(stored, np.zeros(min(columns.shape[0] - stored.size, stored.size + 1)))


def _other_unit(values: Vector, here: _Spread, there: _Spread, is_lone: bool) -> str | None:
    """Another unit multiplies the mean and the deviation alike."""
    if 2 * np.count_nonzero(values) < len(values) or not there.deviation > 0:
        return None
    sizes = [np.hypot(side.mean, side.deviation) for side in (here, there)]
    ratio, shares = sizes[0] / sizes[1], (here.mean / sizes[0], there.mean / sizes[1])
    factor, spread = max(ratio, 1 / ratio), here.deviation / there.deviation
    if factor >= (_FAR if is_lone else _VERY_FAR):
        centred = max(map(abs, shares)) < 0.1 + 3 / np.sqrt(min(here.rows, there.rows))
        alike = centred or 2 / 3 < shares[0] / shares[1] < 3 / 2
    else:
        apart = abs(here.mean - there.mean) >= 2 * max(here.deviation, there.deviation)
        narrow = min(shares) > 0.94
        alike = is_lone and factor >= 1.7 and apart and narrow and 0.6 < spread / ratio < 1 / 0.6
    if not alike:
        return None
    power = 10.0 ** round(np.log10(factor))
    times = f"{power if 0.75 < factor / power < 1.33 else float(f'{factor:.2g}'):g} times"
    return (
        f"is about {times} {'larger' if ratio > 1 else 'smaller'} than at the other sites "
        f"together: {here} against {there}. Check that all sites use the same unit"
    )


def _other_code(values: Vector, there: _Spread) -> str | None:
    low, high = float(values.min()), float(values.max())
    if (low, high) in _TWO_VALUES and np.all((values == low) | (values == high)):
        for pair in _TWO_VALUES:
            # Of all columns between two values, only one without a third has this variance.
            variance = (there.mean - pair[0]) * (pair[1] - there.mean)
            if pair != (low, high) and variance > 1e-9 > abs(variance - there.deviation**2):
                return (
                    f"has the values {low:g} and {high:g} where the other sites have "
                    f"{pair[0]:g} and {pair[1]:g}. {_ADVICE}"
                )
    for code in (low, high):
        if code not in _GAP_CODES or not abs(code - there.mean) > 8 * there.deviation > 0:
            continue
        if np.all(abs(values[values != code] - there.mean) < abs(code - there.mean) / 2):
            return (
                f"has the value {code:g}, far from the other sites' {there}. "
                "If it marks a missing value, empty those cells"
            )
    return None
