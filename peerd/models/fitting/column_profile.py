"""What the sites sum about their columns, beside the moments, so that each can compare its own.

Pooled moments cannot tell a column that varies within the other sites from one that varies only
between them, nor which two values they hold. A few counts can.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.models.fitting.moments import Moments
from peerd.tables import Matrix, Schema
from peerd.tables.readers.labels import by_value
from peerd.tables.schema import MISSING_LEVEL

PAIRS = ((0.0, 1.0), (1.0, 2.0), (-1.0, 1.0))
# Of a wider table only the target and the roles are profiled, since this costs bytes.
_MOST_FEATURES, _SAMPLE_ROWS = 64, 2000
_SITES = 2**11  # above their number, so that one float holds several counts of sites
_OTHER = float(_SITES ** len(PAIRS))


class Entry(NamedTuple):
    """One column, at one site or summed over several."""

    varied: float  # the rows that lack their own site's commonest value
    codings: float  # in base _SITES: the sites with each of PAIRS, and then with other values

    def sites(self) -> list[int]:
        return [int(self.codings) // _SITES**place % _SITES for place in range(len(PAIRS) + 1)]


class ColumnProfile(NamedTuple):
    rows: float
    entries: dict[int, Entry]  # by the place of a column's first feature; the target's is the width
    roles: Moments  # unweighted, for the entries after the target's

    def pack(self) -> Vector:
        present, mean, scatter = self.roles
        sums = [present * mean, scatter + present * mean**2]
        return np.concatenate([[self.rows], np.ravel(list(self.entries.values())), *sums])

    def others(self, total: Vector) -> "ColumnProfile":
        """All other sites', from the `total` of every site's `pack`."""
        rest = total - self.pack()
        rows, (pairs, sums, squares) = (
            rest[0],
            np.split(rest[1:], np.cumsum([2 * len(self.entries), len(self.roles.mean)])),
        )
        entries = dict(zip(self.entries, map(Entry._make, pairs.reshape(-1, 2)), strict=True))
        scatter = np.maximum(squares - sums**2 / rows, 0)
        return ColumnProfile(rows, entries, Moments(np.full(len(sums), rows), sums / rows, scatter))


def profile_of(
    schema: Schema, matrix: Matrix, target: Vector, roles: Mapping[str, Vector]
) -> ColumnProfile:
    """`matrix` must not have been centred."""
    rows, entries = len(target), {}
    spans = [(column.levels, span) for column, span in schema.spans()]
    spans = spans or [
        (None, slice(at, at + 1)) for at in range(min(schema.width, _MOST_FEATURES + 1))
    ]
    for levels, span in spans if len(spans) <= _MOST_FEATURES else ():
        block = matrix[:, span]
        if levels is None:
            values = block if isinstance(block, np.ndarray) else block.toarray()
            entries[span.start] = _of_numbers(values.reshape(-1))
        else:
            entries[span.start] = _of_labels(levels, np.asarray(block.sum(axis=0)).reshape(-1))
    if (classes := schema.labels()) != []:
        entry = _of_labels(classes, np.bincount(target.astype(np.intp), minlength=len(classes)))
        # Beside a site with one class, sites with 0 and 1 and with 1 and 2 only lack classes too.
        entries[schema.width] = entry._replace(codings=entry.codings or _OTHER * bool(rows))
    else:
        entries[schema.width] = _of_numbers(target)
    entries |= dict(enumerate(map(_of_numbers, roles.values()), schema.width + 1))
    means = np.array([values.mean() if rows else 0.0 for values in roles.values()])
    scatters = np.array([values.var() * rows if rows else 0.0 for values in roles.values()])
    return ColumnProfile(rows, entries, Moments(np.full(len(roles), float(rows)), means, scatters))


def _of_numbers(values: Vector) -> Entry:
    sample = values[:: max(1, len(values) // _SAMPLE_ROWS)]
    distinct, counts = np.unique(sample[~np.isnan(sample)], return_counts=True)
    if len(distinct) <= 2:  # the sample may have missed a value
        sample = values
        distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    varied = (counts.sum() - counts.max(initial=0)) * len(values) // max(len(sample), 1)
    return Entry(float(varied), _coding([f"{value:g}" for value in distinct[:3]]))


def _of_labels(levels: Sequence[str], counts: NDArray[Any]) -> Entry:
    counts = counts * np.not_equal(levels, MISSING_LEVEL)
    here = [by_value(level) for level, count in zip(levels, counts, strict=True) if count]
    return Entry(float(counts.sum() - counts.max(initial=0)), _coding(here))


def _coding(values: Sequence[str]) -> float:
    pairs = [{f"{value:g}" for value in pair} for pair in PAIRS]
    place = pairs.index(set(values)) if set(values) in pairs else len(PAIRS)
    return float(_SITES**place) * (len(values) > 1)
