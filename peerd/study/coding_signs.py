"""The signs that one column is in another unit or code than at the other sites."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from peerd.core.vectors import Vector
from peerd.models.fitting.column_profile import PAIRS
from peerd.tables.gap_codes import GAP_CODES

ADVICE = "If these are the same, write them the same way at every site"
# Ratios from which no further sign is needed: for one column, and for one of many or the target.
_FAR, _VERY_FAR = 9.0, 70.0


class Spread(NamedTuple):
    rows: float
    mean: float
    deviation: float

    def __str__(self) -> str:
        return f"{self.mean:.4g} ± {self.deviation:.3g}"


def pair_words(ours: Sequence[float], theirs: Sequence[float]) -> str:
    return (
        f"has the values {ours[0]:g} and {ours[1]:g} where the other sites have "
        f"{theirs[0]:g} and {theirs[1]:g}. {ADVICE}"
    )


def other_unit(values: Vector, here: Spread, there: Spread, is_lone: bool) -> str | None:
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


def other_pair(values: Vector, there: Spread) -> str | None:
    own = float(values.min()), float(values.max())
    for pair in PAIRS if own in PAIRS and np.isin(values, own).all() else ():
        # Of all columns between two values, only one without a third has this variance.
        variance = (there.mean - pair[0]) * (pair[1] - there.mean)
        if pair != own and variance > 1e-9 > abs(variance - there.deviation**2):
            return pair_words(own, pair)
    return None


def gap_code(values: Vector, there: Spread) -> str | None:
    for code in (float(values.min()), float(values.max())):
        if (
            code not in GAP_CODES
            or code == 9
            or not abs(code - there.mean) > 8 * there.deviation > 0
        ):
            continue
        if np.all(abs(values[values != code] - there.mean) < abs(code - there.mean) / 2):
            return (
                f"has the value {code:g}, far from the other sites' {there}. "
                "If it marks a missing value, empty those cells"
            )
    return None
