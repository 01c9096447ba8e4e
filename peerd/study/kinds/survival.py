"""`survival`: Kaplan-Meier curves at some times, their medians, and the log-rank test."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from peerd.core.errors import InputError, PublicError
from peerd.core.validation import convert
from peerd.core.vectors import Vector
from peerd.study.asking import (
    MOST_GROUPS,
    Asked,
    Narrowing,
    by_column,
    figure,
    no_groups,
    pass_guards,
    subject_of,
)
from peerd.study.histograms import round_steps
from peerd.study.kaplan_meier import Curves, event_times, places
from peerd.study.lanes import Job, sums_of, together
from peerd.study.question import Bench, Outcome
from peerd.study.release.curve_steps import Spans
from peerd.study.release.hiding import is_small
from peerd.study.release.measures import Measures, measure
from peerd.study.release.subject import Flags, Grouping, Subject
from peerd.study.selecting import Selection, cells
from peerd.study.wording import counted, joined, rows_where
from peerd.tables.description import EMPTY
from peerd.tables.gaps import is_missing
from peerd.tables.readers.batch import Coded
from peerd.tables.readers.labels import quote
from peerd.tables.recipe import Recipe, check_number
from peerd.tables.roles import event_of

Time = Annotated[float, Meta(ge=0, le=1e100)]

_COLUMNS = ("group", "time", "at_risk", "events", "survival", "conf_low", "conf_high")
_MOST_TIMES, _ROUND_TIMES = 2000, 20
_MOST_SETS = 60  # of the times, for nearness


class _Settings(Narrowing, frozen=True, kw_only=True, forbid_unknown_fields=True):
    formula: str
    times: Time | Annotated[tuple[Time, ...], Meta(min_length=1, max_length=_MOST_TIMES)] | None = (
        None
    )


class Survival(Asked):
    def __init__(self, settings: Mapping[str, Any], study: Recipe) -> None:
        asked = convert(settings, _Settings)
        formula = (recipe := asked.recipe(study, asked.formula)).parsed.formula
        assert formula is not None
        if (
            not formula.event
            or formula.offset
            or formula.strata
            or formula.start
            or formula.effects
            or any(v.knots for v in formula.features)
        ):
            raise InputError(
                "`survival` takes Surv(time, event) ~ 1, or ~ the columns of its groups. A start, "
                "strata, splines, offsets and random effects are not supported"
            )
        super().__init__(asked, recipe, {v.name: v for v in formula.variables})
        self._time, self._event = formula.target.name, formula.event.name
        self._times = None if asked.times is None else np.unique(asked.times)
        check_number(formula.target, self.types[self._time])
        found = self.types[self._event]
        if found.kind == "date" or -1 in map(event_of, found.labels() or ()):
            raise InputError(self._no_event())
        self._by = {v.name: self.group_labels(v.name) for v in formula.features}
        if math.prod(map(len, self._by.values())) > MOST_GROUPS:
            raise InputError(f"`survival` takes at most {MOST_GROUPS} groups")
        named = ([f"{n}=" * (len(self._by) > 1) + x for x in own] for n, own in self._by.items())
        self._groups = [", ".join(parts) or "all" for parts in itertools.product(*named)]
        self.width += _MOST_SETS // 4

    def _no_event(self) -> str:
        advice = "as in Surv(time, status = 2)"
        return f"{quote(self._event)} must be 1 for an event and 0 otherwise, {advice}"

    def _rows(self, selection: Selection) -> tuple[Subject, Grouping, Flags, list[int]]:
        """Also the faults in its time, event and each group's column, and the rows with gaps."""
        values, selected = selection.computed.rows.values, selection.computed.selected
        used = selected & ~np.logical_or.reduce([is_missing(column) for column in values.values()])
        events: Any = values[self._event]
        if isinstance(events, Coded):
            events = events.recode(np.array(list(map(event_of, events.levels)), np.int32))
        parts = list(filter(None, itertools.starmap(selection.levels, self._by.items())))
        faults = [np.asarray(values[self._time]) < 0, (events != 0) & (events != 1)]
        faults += [part.codes < 0 for part in parts]
        groups = Grouping(self._time, np.zeros(len(used), np.int32), 1, "none")
        groups = cells(parts, "study") or groups if parts else groups
        counts = [*(int((used & rows).any()) for rows in faults), int((selected & ~used).sum())]
        subject = subject_of(
            selection, used & (groups.codes >= 0), [self._time, self._event], self._by
        )
        subject.groupings.append(groups)
        selection.quantile(subject, self._time, 0.5)
        return subject, groups, events == 1, counts

    async def run(self, bench: Bench) -> tuple[Outcome, Measures]:
        compute, group = bench.host.compute, bench.group
        selection = await compute(lambda: self.selection(bench))
        subject, groups, died, own_faults = await compute(lambda: self._rows(selection))
        times, used = np.asarray(selection.computed.rows.values[self._time]), subject.used
        own = times[used], died[used], groups.codes[used].astype(np.intp), None
        people, moments = subject.people[used], np.unique(own[0][own[1]], return_inverse=True)[1]
        tied = np.unique(moments * groups.levels + own[2][own[1]], return_inverse=True)[1]
        ties = people[own[1]].counts(tied)
        await pass_guards(
            selection, [replace(subject, tallies=[("the events at one time", ties)])], bench
        )
        faults, sizes = await sums_of([own_faults, np.bincount(own[2], None, groups.levels)], group)
        problems = [f"{quote(self._time)} is negative, and a time cannot be", self._no_event()]
        for problem in itertools.compress([*problems, *map(no_groups, self._by)], faults > 0.5):
            raise PublicError(problem)
        found = await event_times(own[0][own[1]], groups.levels, group, compute)
        wanted = self._times
        if wanted is None:
            wanted = round_steps(0, found[-1], _ROUND_TIMES) if found.any() else np.zeros(1)
        marks, sizes = np.union1d(found, wanted), np.rint(sizes)
        at, reached = places(marks, wanted) - 1, places(marks, times)
        jobs: list[Job[Any]] = [
            lambda lane: Curves.of(marks, own, groups.levels, lane, lane.compute),
            lambda lane: Spans.of(at, reached[used], *own[1:3], groups.levels, people, lane),
        ]
        curves, spans = await together(jobs, group, compute)
        kept = spans.releasable(bench.least) if self._times is None else list(range(len(at)))
        wanted, at, (steps, later) = wanted[kept], at[kept], spans.between(kept)
        for place in at[:_MOST_SETS]:  # so that no two answers differ by one row's time
            for rows in (reached > place, died & (reached <= place + 1)):
                codes = np.where(rows, groups.codes, -1).astype(np.int8)
                subject.groupings.append(
                    Grouping(self._time, codes, groups.levels, "selection", False)
                )
        subject.tallies.append((self._event, people.count(own[1])))
        measures = await measure(subject, bench.keys, group, compute)
        if not measures.rows:
            return Outcome(status="failed", exit_code=2, message=EMPTY), measures
        measures.counts.append(("times", steps.ravel()))
        measures.counts.append((self._event, spans.events.union(axis=1).people))
        outcome = self._outcome(curves, wanted, at, sizes, later, round(faults[-1]), bench.least)
        return outcome, measures

    def _outcome(
        self,
        curves: Curves,
        times: Vector,
        at: Any,
        sizes: Vector,
        later: Vector,
        dropped: int,
        least: int,
    ) -> Outcome:
        estimates, at_risk = curves.estimates(), np.rint(curves.at_risk[:, at])
        events = np.rint(np.diff(np.cumsum(curves.events, axis=1)[:, at], prepend=0))
        rows, groups, totals = [], {}, np.rint(curves.events.sum(axis=1))
        is_told = ~is_small(later, least)  # who have an event after the last time
        for own in np.flatnonzero(sizes):
            figures = times, at_risk[own], events[own], *(x[own, at] for x in estimates)
            rows += [(self._groups[own], *map(figure, row)) for row in zip(*figures, strict=True)]
            known = {"rows": figure(sizes[own]), "events": figure(totals[own], not is_told[own])}
            for name, curve in zip(("median", "conf_low", "conf_high"), estimates, strict=True):
                time, risks = curves.half_way(curve[own]), np.append(curves.at_risk[own], 0)
                first, end = (np.searchsorted(curves.times, time, x) for x in ("left", "right"))
                last = risks[first] <= curves.events[own, first:end].sum()
                known[name] = figure(time, least > 1 and (risks[first] == sizes[own] or last))
            groups[self._groups[own]] = known
        total = figure(totals.sum(), not is_told.all())
        statistics: dict[str, Any] = {"events": total, "groups": groups}
        statistics["median"] = {name: known["median"] for name, known in groups.items()}
        statistics["labels"] = {"time": self.label(self._time), "event": self.label(self._event)}
        methods = (
            f"Survival was estimated by the Kaplan-Meier method from "
            f"{rows_where(sizes.sum(), self.recipe.where)}"
            f"{'' if total is None else ', with ' + counted(total, 'event')}, pooled over "
            "all sites. "
            "The 95% intervals are Greenwood's, on the log scale."
        )
        if test := curves.log_rank():
            statistics["log_rank"] = test
            methods += " Groups were compared by the log-rank test, without strata."
        if dropped:
            methods += f" Missing values excluded {counted(dropped, 'further row')}."
        by = joined(list(map(self.label, self._by)))
        return Outcome(
            title="survival" + f" by {by}" * bool(by),
            methods=methods,
            rows=int(sizes.sum()),
            warnings=["no round time has enough events in every group"] * (not times.any()),
            statistics=statistics | {"rows_dropped": dropped},
            table=by_column(_COLUMNS, rows),
        )
