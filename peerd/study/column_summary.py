"""One column of a Table 1, in each group and overall. In all arrays the overall figure is last."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.study.asking import figure, subject_of
from peerd.study.histograms import histogram
from peerd.study.lanes import Lane, exact_sum, sums_of
from peerd.study.quantiles import Sorted, Wanted, quantiles
from peerd.study.question import Bench
from peerd.study.release.head_counts import Heads, census
from peerd.study.release.hiding import hidden_cells, hidden_parts
from peerd.study.release.measures import LARGEST, Measures, heavy_rows, is_dominated, measure_in
from peerd.study.release.subject import Amount, Flags, Grouping, Subject
from peerd.study.selecting import Selection, cells
from peerd.tables.gaps import is_missing
from peerd.tables.people import People

_QUARTILES = {"q25": 0.25, "median": 0.5, "q75": 0.75}
_FLAG = ("0", "1")


@dataclass
class Division:
    about: str
    codes: NDArray[Any]  # negative for a row that takes no part
    count: int
    weights: Vector | None
    repeats: bool  # whether a row of weight w is w rows
    people: People
    hidden: Flags = field(init=False)  # the groups whose size is

    def tally(self, values: Vector | None = None, rows: Flags | bool = True) -> Vector:
        at = (self.codes >= 0) & rows
        each = None if values is None else values[at]
        return np.bincount(self.codes[at], each, self.count).astype(np.float64)

    def census(self, rows: Flags | bool = True) -> Vector:
        return census(self.people, np.where(rows, self.codes, -1), self.count)

    def grouping(self) -> Grouping:
        return Grouping(self.about, self.codes, self.count, "none")

    def merged(self, hidden: Flags) -> Grouping:
        """The hidden groups are one, since their total follows from the rest."""
        places = np.append(np.where(hidden, np.argmax(hidden), np.arange(self.count)), -1)
        return Grouping(self.about, places[self.codes], self.count, "study", False)


class ColumnSummary:
    """A number has no `levels`. If it proves to be 0 or 1 throughout, it is counted too."""

    def __init__(
        self,
        name: str,
        levels: Sequence[str] | None,
        selection: Selection,
        division: Division,
        beside: Sequence[str],
        bench: Bench,
    ) -> None:
        self.name, self._levels, self._is_number = name, levels or _FLAG, levels is None
        self._selection, self._division, self._beside, self._bench = (
            selection,
            division,
            beside,
            bench,
        )
        self._values: Any = selection.computed.rows.values[name]
        self._figures: dict[tuple[str, str], Vector] = {}  # by statistic and level; NaN is empty
        self.histogram: dict[str, Any] | None = None
        self.hides = False

    def _subject(self) -> tuple[Subject, Grouping]:
        used = (self._division.codes >= 0) & ~is_missing(self._values)
        own = self._selection.levels(self.name, self._levels)
        assert own is not None
        summed = [self.name] * self._is_number
        return subject_of(self._selection, used, summed, [self.name, *self._beside]), own

    def guarded(self) -> list[Subject]:
        """All that this site sums apart."""
        (subject, own), groups = self._subject(), self._division.grouping()
        parts = [*subject.groupings, *[own] * (not self._is_number)]
        crossed = (cells([groups, part], "none") for part in parts if part.is_counted)
        subject.groupings = [groups, *filter(None, crossed)]
        for at in range(groups.levels * self._is_number):
            subject.amounts.append(
                Amount(self.name, np.where(groups.codes == at, self._values, np.nan))
            )
        return [subject]

    async def run(self, lane: Lane) -> Measures:
        (subject, own), division, bench = self._subject(), self._division, self._bench
        heads, present, weighted = await self._count(subject.used, own, lane)
        counts, people = heads.rows, np.append(present.people, present.union().people)
        sizes, is_counted = counts[:-1].sum(axis=0), not (self._is_number and counts[-2].any())
        is_counted &= not self._is_number or bool(sizes.any())
        hidden = hidden_parts(present, bench.least, division.hidden)
        is_few = 0 < people[-1] < max(bench.least, *(rules.min_rows for rules in bench.rules))
        blank = np.append(hidden, False) | is_few
        self._put("n", weighted[:-1].sum(axis=0), blank & (is_few or sizes[hidden].any()))
        self._put("missing", weighted[-1], blank & (is_few or counts[-1, hidden].any()))
        if is_counted and not (is_few and self._is_number):
            unshown = _hidden_counts(heads[:-2], hidden, bench.least) | is_few
            for level, row, flags in zip(self._levels, weighted, unshown, strict=False):
                self._put("count", row, flags, level)
            places = np.append(np.where(unshown[:, -1], -1, np.arange(own.levels)), -1)
            subject.groupings = [own._replace(codes=places[own.codes], is_counted=False)]
            subject.amounts, blank = [], blank | unshown.any(axis=0)
        for statistic in ("mean", "sd", *_QUARTILES) * self._is_number:
            self._put(statistic, np.full(len(blank), np.nan), False)
        if is_few or not sizes.any():
            return Measures(0, [])
        groups = division.merged(hidden)
        if is_counted and division.weights is not None:  # each cell shows a sum of weights
            both = cells([groups, subject.groupings[0]], "study")
            subject.groupings += [both._replace(is_counted=False)] if both else []
        elif not is_counted:
            self._cross_steps(subject, groups)
        subject.groupings.append(groups)
        measures = await measure_in(subject, bench.keys, lane)
        if self._is_number:
            is_coded = any(concern.check == "quantile" for concern in measures.concerns)
            measures.concerns = [c for c in measures.concerns if c.check != "quantile"]
            sizes, totals = _with_total(sizes), weighted[:-1].sum(axis=0)
            moments = await self._moments(subject.used, sizes, totals, blank, is_counted, lane)
            # With fewer, the five figures could be solved for the least and the greatest.
            blank |= (is_coded or people < 2 * bench.least) & (bench.least > 1)
            await self._order(subject.used, sizes, totals, moments, blank, lane)
            if not is_counted:
                mean, deviation = moments[:, -1]
                own_rows = self._values[subject.used], self._weights()[subject.used]
                theirs = division.people[subject.used]
                self.histogram = await histogram(*own_rows, theirs, mean, deviation, bench, lane)
        return measures

    async def _count(self, used: Flags, own: Grouping, lane: Lane) -> tuple[Heads, Heads, Vector]:
        """The cells, the groups' rows that have a value, and the cells' weights."""
        division = self._division
        # After the levels come any other values, and then the gaps.
        codes = np.where(used, np.where(own.codes < 0, own.levels, own.codes), own.levels + 1)
        rows, shape = division.codes >= 0, (own.levels + 2, division.count)
        places, people = (codes * division.count + division.codes)[rows], division.people[rows]
        weights = np.bincount(places, self._weights()[rows], math.prod(shape)).reshape(shape)
        parts = [census(people.apart(used[rows]), places, *shape), weights]
        parts += [division.census(used)] if people.is_declared else []
        counts, weighted, *groups = await sums_of(parts, lane)
        heads = Heads.of(counts)
        present = Heads.of(groups[0]) if groups else heads[:-1].union(axis=0)
        return heads, present, _with_total(weighted)

    def _cross_steps(self, subject: Subject, groups: Grouping) -> None:
        """A sum over a step's rows shows in each group, and can be taken from another answer's."""
        steps, subject.groupings = subject.groupings, []
        for step in steps:
            subject.groupings.append(step._replace(reach="study"))
            if groups.levels > 1 and (both := cells([groups, step], "study")):
                subject.groupings.append(both._replace(is_counted=step.is_counted))
        self._selection.quantile(subject, self.name, 0.25)

    def _weights(self) -> Vector:
        weights = self._division.weights
        return np.ones(len(self._division.codes)) if weights is None else weights

    async def _moments(
        self, used: Flags, sizes: Vector, totals: Vector, blank: Flags, is_flag: bool, lane: Lane
    ) -> Vector:
        division, weights = self._division, self._weights()
        values = np.where(np.abs(self._values) < LARGEST, self._values, np.inf)
        with np.errstate(all="ignore"):
            own = division.tally(weights * values, used)
            sums, wild = await sums_of([np.nan_to_num(own, posinf=0), ~np.isfinite(own)], lane)
            means = _with_total(np.where(wild > 0.5, np.nan, sums)) / totals
            away = np.nan_to_num(values - means[division.codes], posinf=0)
            within = await exact_sum(division.tally(weights * away**2, used), lane)
            between = np.nansum(totals[:-1] * (means[:-1] - means[-1]) ** 2)
            variances = np.append(within, within.sum() + between) + 0 * means
            count = totals if division.repeats else sizes
            deviations = np.sqrt(variances / totals * count / (count - 1))
        if not is_flag and self._bench.least > 1 and division.count > 1:
            blank = np.append(await self._unsafe(used, sizes[:-1], means, blank[:-1], lane), False)
        self._put("mean", means, blank)
        self._put("sd", deviations, blank)
        return np.array([means, deviations])

    async def _unsafe(
        self, used: Flags, sizes: Vector, means: Vector, hidden: Flags, lane: Lane
    ) -> Flags:
        """The groups whose mean is nearly one row's, and enough others that their total is not."""
        singles = np.eye(len(sizes), dtype=bool)
        hidden = hidden | (await self._dominated(singles, used, sizes, means[:-1], lane))
        for at in np.argsort(sizes, kind="stable"):
            if hidden[at] or not sizes[at]:
                continue
            if not sizes[hidden].any() or (
                hidden.sum() > 1
                and not await self._dominated(hidden[None], used, sizes, means[:-1], lane)
            ):
                break
            hidden[at] = True
        return hidden

    async def _dominated(
        self, unions: Flags, used: Flags, sizes: Vector, means: Vector, lane: Lane
    ) -> Flags:
        """For each union of groups, whether a few people make up nearly all of its sum."""
        codes, values, weights = (
            self._division.codes[used],
            self._values[used],
            self._weights()[used],
        )
        centres = [
            math.fsum(np.nan_to_num(means * sizes)[u]) / (sizes[u].sum() or 1) for u in unions
        ]
        people, squares = self._division.people[used], []
        for union, centre in zip(unions, centres, strict=True):
            rows = union[codes]
            away = np.fmin(np.abs(weights * (values - centre))[rows], LARGEST)
            squares.append(people[rows].sums(np.square(away)))
        wholes = await exact_sum(np.array([own.sum() for own in squares]), lane)
        parts = [heavy_rows(own / (whole or 1)) for own, whole in zip(squares, wholes, strict=True)]
        found = await sums_of(parts, lane)
        return np.array([is_dominated(round(n), share, self._bench.least) for n, share in found])

    async def _order(
        self, used: Flags, sizes: Vector, totals: Vector, moments: Vector, blank: Flags, lane: Lane
    ) -> None:
        division, wanted = self._division, {}
        for at in np.flatnonzero(~blank & (sizes > 0))[division.count == 1 :]:
            rows = used & ((division.codes == at) | (at == division.count))
            weights = None if division.weights is None else division.weights[rows]
            if weights is not None and not division.repeats:
                weights = weights * (sizes[at] / totals[at])
            guide = np.nan_to_num(moments[:, at]).tolist()
            wanted[at] = Wanted(Sorted(self._values[rows], weights), [*_QUARTILES.values()], *guide)
        found = np.full((len(sizes), len(_QUARTILES)), np.nan)
        for at, row in zip(
            wanted, await quantiles([*wanted.values()], lane, lane.compute), strict=True
        ):
            found[at] = row
        for statistic, values in zip(_QUARTILES, found.T, strict=True):
            self._put(statistic, values, blank & (sizes > 0))

    def _put(self, statistic: str, values: Vector, hidden: Flags | bool, level: str = "") -> None:
        self._figures[statistic, level] = np.where(hidden, np.nan, values)
        self.hides |= bool(np.any(hidden))

    def rows(self, groups: Mapping[str, int]) -> Iterator[tuple[Any, ...]]:
        for (statistic, level), values in self._figures.items():
            for label, at in groups.items():
                yield self.name, level, label, statistic, figure(values[at])

    def difference(self, first: int, second: int) -> float | None:
        """From what is shown, so it tells no more. For levels, it is Mahalanobis's distance."""
        pair, figures = [first, second], self._figures
        with np.errstate(all="ignore"):
            if not (counts := [x[pair] for (name, _), x in figures.items() if name == "count"]):
                means, deviations = figures["mean", ""][pair], figures["sd", ""][pair]
                return figure(abs(means[1] - means[0]) / np.sqrt(np.mean(deviations**2)))
            shares = (np.array(counts) / figures["n", ""][pair]).T
        if not np.isfinite(shares).all():
            return None
        gap, spread = shares[1] - shares[0], sum(np.diag(p) - np.outer(p, p) for p in shares) / 2
        solved = np.linalg.pinv(spread, 1e-12, hermitian=True) @ gap
        return figure(math.sqrt(max(gap @ solved, 0)), not np.allclose(spread @ solved, gap))


def _with_total(values: Vector) -> Vector:
    return np.concatenate([values, values.sum(axis=-1, keepdims=True)], axis=-1)


def _hidden_counts(heads: Heads, hidden: Flags, least: int) -> Flags:
    """The `hidden` groups stand as one, whose cells are as good as shown."""
    counts, rest = heads.rows, heads[:, hidden].union(axis=1)
    found, flags = np.ones((len(counts), len(hidden) + 1), bool), np.append(hidden, False)
    merged = hidden_cells(Heads.joined(np.column_stack, [rest, heads[:, ~hidden]]), least)
    found[:, ~flags] = merged[:, 1:]
    found[:, flags] = (merged[:, 0] | (rest.rows > 0))[:, None]
    return np.asarray(found & (_with_total(counts.sum(axis=0) + hidden * rest.rows.sum()) > 0))
