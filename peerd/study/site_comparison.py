"""A site's columns beside everyone else's, whose moments are the pooled ones less its own.

It sends nothing. Sites differ in earnest, in their patients and in their classes, so each rule
asks for the signature of another unit or code and not merely for a difference.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.models.fitting.column_profile import PAIRS, ColumnProfile, Entry
from peerd.models.fitting.moments import Moments
from peerd.models.fitting.rows import SiteRows
from peerd.models.fitting.scaling import is_constant
from peerd.study.coding_signs import ADVICE, Spread, gap_code, other_pair, other_unit, pair_words
from peerd.tables import Column, Matrix, Schema
from peerd.tables.notices import Notice
from peerd.tables.readers.labels import column_key, listing, quote
from peerd.tables.schema import MISSING_LEVEL
from peerd.tables.spellings import other_spellings, shares_none

_LEAST_ROWS, _MOST_SUSPECTS, _MOST_WARNINGS = 10, 2000, 20
# A constant column is no accident below this chance. Many of them are those of sparse data, and
# then only one that varies in nearly all of the other sites' rows counts.
_CHANCE, _FEW_CONSTANT, _MEASURED = 1e-4, 3, 0.95

Flags = NDArray[np.bool_]
_Sign = tuple[int, str, str]  # a column's place, a kind of warning, and its words


class Everyone(NamedTuple):
    """The schema's columns over all sites."""

    moments: Moments  # with the weights as the files have them
    observations: float
    profile: Vector | None


def review(
    site: int | None,
    target: str,
    schema: Schema,
    every: Everyone,
    rows: SiteRows,
    known: list[Notice],
) -> list[Notice]:
    """What the totals add to the `known` notices. `rows` must not be expanded or centred yet."""
    columns = np.append(np.arange(schema.width), -1)
    own, pooled = (
        Moments(*(m[columns] for m in side)).times(every.observations / every.moments.present[-1])
        for side in (rows.moments, every.moments)
    )
    found = _nearly_constant(schema, own, pooled)
    if site is not None and len(rows.target):
        compared = _Comparer(site, schema, rows, target).notices(own, pooled, every.profile)
        coded = {column_key(n.column or "") for n in known if n.kind == "gap_code"}
        found += [n for n in compared if column_key(n.column or "") not in coded]
    return found


def _nearly_constant(schema: Schema, own: Moments, pooled: Moments) -> list[Notice]:
    mean, scatter, rows = pooled.mean[:-1], pooled.scatter[:-1], float(pooled.present[-1])
    varies = own.scatter[:-1] > 0  # the pooled scatter may be a masked sum's rounding
    if not len(at := np.flatnonzero(varies & is_constant(rows, mean, scatter))):
        return []
    names = schema.feature_names()
    text = (
        f"the values of {listing([names[index] for index in at])} differ only in their last "
        "digits, so they count as constant and get the coefficient 0"
    )
    return [Notice(text, "last_digits", names[at[0]])]


@dataclass(frozen=True)
class _Comparer:
    """Places run over the features, the target and the roles."""

    peer: int
    schema: Schema
    rows: SiteRows
    target: str

    def notices(self, own: Moments, pooled: Moments, total: Vector | None) -> list[Notice]:
        """The moments end with the target's. `total` is the sum of the sites' profiles."""
        width, profile = self.schema.width, self.rows.profile
        with np.errstate(all="ignore"):
            others = pooled.without(own)
            if not others.present[-1] > 0:
                return []
            theirs = None if total is None else profile.others(total)
            if theirs is not None:
                own, others = (
                    Moments(*map(np.concatenate, zip(moments, side.roles, strict=True)))
                    for moments, side in ((own, profile), (others, theirs))
                )
            is_number, names = np.ones(own.mean.size, bool), {}
            is_number[width] = self.schema.classes is None
            signs = list(self._classes())
            for column, span in self.schema.spans():
                names[span.start] = column.name
                if column.levels is not None:
                    is_number[span] = False
                    counts = [side.present[span] * side.mean[span] for side in (own, others)]
                    signs += [(span.start, *sign) for sign in _levels(column, *counts)]
            signs += _codings(profile, theirs) if theirs else []
            signs += self._numbers(own, others, is_number, theirs.entries if theirs else {})
            signs += self._constants(own, others, is_number, theirs)
        names |= dict(enumerate([self.target, *self.rows.roles], width))
        found: dict[int, Notice] = {}
        for at, kind, words in signs:  # the first sign of each column says most
            name = names.get(at, f"x{at}")
            what = "target" if at == width else f"column {quote(name)}"
            found.setdefault(at, Notice(f"peer {self.peer}'s {what} {words}", kind, name))
        notices = list(found.values())
        if (more := len(notices) - _MOST_WARNINGS) > 0:
            text = f"peer {self.peer}'s data has {more} more such columns"
            notices[_MOST_WARNINGS:] = [Notice(text, "more")]
        return notices

    def _classes(self) -> Iterator[_Sign]:
        if classes := self.schema.labels():
            own = [classes[index] for index in np.unique(self.rows.target)]
            if sign := other_spellings(own, classes):
                words = f"{sign}, and all are fitted as separate classes. {ADVICE}"
                yield self.schema.width, "spelling", words

    def _numbers(
        self, own: Moments, others: Moments, is_number: Flags, profiled: dict[int, Entry]
    ) -> Iterator[_Sign]:
        width, matrix = self.schema.width, self.rows.matrix
        for at in np.flatnonzero(is_number & (own.present == 0)).tolist():
            yield (
                at,
                "empty",
                f"is empty, so all {own.present[width]:,.0f} of its rows get the mean",
            )
        ours, theirs = (np.sqrt(m.scatter / m.present) for m in (own, others))
        gap = np.abs(own.mean - others.mean) / np.maximum(ours, theirs)
        enough = is_number & (np.minimum(own.present, others.present) >= _LEAST_ROWS) & (ours > 0)
        # Other patients move many columns at once, and another unit only its own.
        is_lone = int(np.count_nonzero((enough & (gap > 1))[:width])) <= 2
        suspects = np.flatnonzero(
            enough & ((gap > 0.5) | (ours > 3 * theirs) | (theirs > 3 * ours))
        )
        # Of very many, those with few zeros, which are the likeliest to be measurements.
        suspects = np.sort(
            suspects[np.argsort(-np.abs(own.mean / ours)[suspects])[:_MOST_SUSPECTS]]
        )
        is_dense = isinstance(matrix, np.ndarray)
        picked: Matrix = matrix if is_dense else matrix[:, suspects[suspects < width]].tocsc()
        beside = [self.rows.target, *self.rows.roles.values()]
        for place, at in enumerate(suspects.tolist()):
            here = Spread(own.present[at], own.mean[at], ours[at])
            there = Spread(others.present[at], others.mean[at], theirs[at])
            if at >= width:
                values = beside[at - width]
            else:
                values = matrix[:, at] if is_dense else _filled_out(picked, place)
                values = values[~np.isnan(values)]
            if at not in profiled and (words := other_pair(values, there)):
                yield at, "coding", words
            elif words := gap_code(values, there):
                yield at, "gap_code", words
            elif words := other_unit(values, here, there, is_lone and at < width):
                yield at, "unit", words

    def _constants(
        self, own: Moments, others: Moments, is_number: Flags, theirs: ColumnProfile | None
    ) -> Iterator[_Sign]:
        """Sites may well have only some of the classes, so a classifier's target is left out."""
        profile, width = self.rows.profile, self.schema.width
        is_constant = is_number & (own.present > 0) & (own.scatter == 0)
        # Without a profile: at least this share of the others' rows differ from the value here.
        squared = (own.mean - others.mean) ** 2
        shares = np.nan_to_num(squared / (squared + others.scatter / others.present))
        shares *= others.scatter > 1e-9 * squared * others.present
        for at, entry in theirs.entries.items() if theirs else ():
            is_constant[at] = not profile.entries[at].varied and (at != width or is_number[at])
            shares[at] = entry.varied / theirs.rows if theirs else 0.0
        is_few = np.count_nonzero(is_constant[:width]) <= _FEW_CONSTANT
        is_odd = profile.rows * np.log1p(-np.minimum(shares, 1)) < math.log(_CHANCE)
        is_odd &= (
            (shares > _MEASURED) | ((shares > 0.1) & is_few) | (np.arange(len(shares)) >= width)
        )
        for at in np.flatnonzero(is_constant & is_odd & (profile.rows >= _LEAST_ROWS)).tolist():
            value = f"is {own.mean[at]:g}" if is_number[at] else "has one level"
            yield (
                at,
                "constant",
                (
                    f"{value} throughout, and varies within the other sites. If it was not "
                    "recorded here, empty its cells or leave it out"
                ),
            )


def _levels(column: Column, own: Vector, others: Vector) -> Iterator[tuple[str, str]]:
    levels, least = column.levels or (), 1e-10 * (own + others).sum()
    here, there, everywhere = (
        [x for x, count in zip(levels, counts, strict=True) if count > least and x != MISSING_LEVEL]
        for counts in (own, others, own + others)
    )
    if not here:
        yield "empty", f"is empty, so all its rows get the level {MISSING_LEVEL}"
    elif sign := shares_none(here, there) or other_spellings(here, everywhere):
        yield "spelling", f"{sign}. {ADVICE}"


def _codings(own: ColumnProfile, others: ColumnProfile) -> Iterator[_Sign]:
    """Where no site has a third value, those with the rarer pair of values are told."""
    for at, entry in own.entries.items():
        (*here, _), (*there, varied) = entry.sites(), others.entries[at].sites()
        if any(here) and not varied and own.rows >= _LEAST_ROWS:
            ours, alike, there[here.index(1)] = PAIRS[here.index(1)], there[here.index(1)], 0
            if max(there) > alike:
                yield at, "coding", pair_words(ours, PAIRS[there.index(max(there))])


def _filled_out(columns: Matrix, place: int) -> Vector:
    """A sparse column's values, with no more of its zeros than make them the majority."""
    stored = columns.data[columns.indptr[place] : columns.indptr[place + 1]]
    return np.append(stored, np.zeros(min(columns.shape[0] - stored.size, stored.size + 1)))
