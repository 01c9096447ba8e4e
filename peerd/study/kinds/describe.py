"""`describe`: a paper's Table 1."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from peerd.core.errors import InputError, PublicError
from peerd.core.validation import convert
from peerd.study.asking import (
    Asked,
    Narrowing,
    by_column,
    figure,
    no_groups,
    pass_guards,
    subject_of,
)
from peerd.study.column_summary import ColumnSummary, Division
from peerd.study.lanes import Job, sums_of, together
from peerd.study.question import Bench, Outcome
from peerd.study.release.head_counts import Heads
from peerd.study.release.hiding import hidden_parts
from peerd.study.release.measures import Measures, measure_in
from peerd.study.release.subject import Amount, Subject
from peerd.study.selecting import Selection
from peerd.study.wording import counted, rows_where
from peerd.tables.description import EMPTY
from peerd.tables.gaps import is_missing
from peerd.tables.readers.labels import column_key, quote
from peerd.tables.recipe import Recipe, check_number

_MOST_COLUMNS, _MOST_CELLS = 200, 2000
_HIDDEN = "an empty cell rests on few rows, or is one from which such a cell would follow"


class _Settings(Narrowing, frozen=True, kw_only=True, forbid_unknown_fields=True):
    columns: str | tuple[str, ...] | None = None
    by: str | None = None
    weights: str | None = None
    weight_kind: Literal["frequency", "sampling", "precision"] = "frequency"


class Describe(Asked):
    def __init__(self, settings: Mapping[str, Any], study: Recipe) -> None:
        self._asked = asked = convert(settings, _Settings)
        recipe, self._beside = asked.recipe(study), [*filter(None, (asked.by, asked.weights))]
        names = [asked.columns] if isinstance(asked.columns, str) else asked.columns
        if names is None:
            taken = set(map(column_key, self._beside))
            every = [*recipe.parsed.offered, *recipe.parsed.derived]
            names = [name for name in every if column_key(name) not in taken]
        self._names = list({column_key(name): name for name in names}.values())
        if not 0 < len(self._names) <= _MOST_COLUMNS:
            raise InputError(f"`columns` takes from 1 to {_MOST_COLUMNS} names")
        if asked.weight_kind != "frequency" and not asked.weights:
            raise InputError("weight_kind goes with `weights`, the name of a column")
        keys = dict.fromkeys(self._names, "columns") | {asked.by: "by", asked.weights: "weights"}
        variables = recipe.parsed.variables({name: key for name, key in keys.items() if name})
        super().__init__(asked, recipe, variables)
        self._groups = self.group_labels(asked.by) if asked.by else ("all",)
        if asked.by and "all" in self._groups:
            raise InputError(f"{quote(asked.by)} has a level 'all', which is the total's name")
        self._levels = {name: self._levels_of(name) for name in self._names}
        if asked.weights:
            check_number(variables[asked.weights], self.types[asked.weights])
        self.width += (len(self._groups) + 6) * len(variables)

    def _levels_of(self, name: str) -> tuple[str, ...] | None:
        found = self.types[name]
        if not (found.is_factor or found.kind in ("text", "truth")):
            check_number(self.variables[name], found)
            return None
        if not 0 < len(labels := found.labels() or ()) * len(self._groups) <= _MOST_CELLS:
            raise InputError(f"{quote(name)} needs levels, and at most {_MOST_CELLS:,} cells")
        return labels

    async def run(self, bench: Bench) -> tuple[Outcome, Measures]:
        compute, group, by = bench.host.compute, bench.group, self._asked.by
        selection = await compute(lambda: self.selection(bench))
        subject, division, faults = await compute(lambda: self._divide(selection))
        columns = [
            ColumnSummary(name, levels, selection, division, self._beside, bench)
            for name, levels in self._levels.items()
        ]
        guarded = await compute(lambda: [part for c in columns for part in c.guarded()])
        whole = replace(subject, groupings=[*subject.groupings, division.grouping()])
        await pass_guards(selection, [whole, *guarded], bench)
        del guarded
        own = await compute(lambda: [division.census(), division.tally(division.weights), faults])
        counts, weighted, (strays, negative, dropped) = await sums_of(own, group)
        if by and strays > 0.5:
            raise PublicError(no_groups(by))
        if negative > 0.5:
            raise PublicError("a weight is negative, and cannot be")
        heads = Heads.of(counts)
        sizes, division.hidden = heads.rows, hidden_parts(heads, bench.least)
        subject.groupings.append(division.merged(division.hidden))
        jobs: list[Job[Measures]] = [
            functools.partial(measure_in, subject, bench.keys),
            *(c.run for c in columns),
        ]
        measures, *others = await together(jobs, group, compute)
        if not measures.rows:
            return Outcome(status="failed", exit_code=2, message=EMPTY), measures
        shown = {"all": -1} | {x: at for at, x in enumerate(self._groups) if by and sizes[at]}
        totals, hidden = np.append(weighted, weighted.sum()), np.append(division.hidden, False)
        groups = {label: figure(totals[at], hidden[at]) for label, at in shown.items()}
        outcome = self._outcome(columns, shown, groups, int(sizes.sum()), round(dropped))
        return outcome, measures.including(others)

    def _divide(self, selection: Selection) -> tuple[Subject, Division, list[int]]:
        """Also the rows with no such group, with a negative weight, and with a gap in either."""
        by, values = self._asked.by, selection.computed.rows.values
        used, codes = selection.computed.selected.copy(), np.zeros(selection.table.size, np.int32)
        for name in self._beside:
            used &= ~is_missing(values[name])
        faults, weights = [0, 0, int(selection.computed.selected.sum() - used.sum())], None
        if by and (found := selection.levels(by, self._groups)):
            codes, faults[0] = found.codes, int((used & (found.codes < 0)).any())
        if name := self._asked.weights or "":
            weights = np.asarray(values[name])
            faults[1] = int((used & (weights < 0)).any())
            used &= weights > 0
        used &= codes >= 0
        repeats = self._asked.weight_kind == "frequency"
        division = Division(
            by or "",
            np.where(used, codes, -1),
            len(self._groups),
            weights,
            repeats,
            selection.computed.people,
        )
        subject = subject_of(selection, used, [name] if name else [], [by] if by else [])
        if weights is not None and by:
            apart = (np.where(codes == at, weights, np.nan) for at in range(division.count))
            subject.amounts += [Amount(name, own) for own in apart]
        return subject, division, faults

    def _outcome(
        self,
        columns: list[ColumnSummary],
        shown: Mapping[str, int],
        groups: Mapping[str, float | None],
        rows: int,
        dropped: int,
    ) -> Outcome:
        asked, pair = self._asked, list(shown.values())[1:]
        table = [row for column in columns for row in column.rows(shown)]
        statistics: dict[str, Any] = {
            "by": asked.by,
            "groups": groups,
            "labels": {name: self.label(name) for name in self.variables},
            "histograms": {c.name: c.histogram for c in columns if c.histogram},
        }
        methods = (
            f"Of {rows_where(rows, self.recipe.where)}, numbers are given as mean and standard "
            "deviation and as exact median and quartiles, and levels as counts, each among the "
            "rows that have a value."
        )
        if len(pair) == 2:
            statistics["smd"] = {column.name: column.difference(*pair) for column in columns}
            methods += " Standardised differences are absolute, after Yang and Dalton."
        if asked.weights:
            methods += f" Rows have the {asked.weight_kind} weights {asked.weights}."
        warnings = [_HIDDEN] * any(column.hides for column in columns)
        if dropped:
            lacking = " or ".join(self._beside)
            warnings.append(f"{counted(dropped, 'further row')} without {lacking} left out")
            methods += f" A missing {lacking} excluded {counted(dropped, 'further row')}."
        return Outcome(
            title="description" + (f" by {self.label(asked.by)}" if asked.by else ""),
            methods=methods,
            rows=groups["all"] if asked.weight_kind == "frequency" else rows,
            warnings=warnings,
            statistics=statistics,
            table=by_column(("column", "level", "group", "statistic", "value"), table),
        )
