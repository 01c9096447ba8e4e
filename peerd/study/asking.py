"""What the kinds without a model share: their variables, the rows for them, and the guards."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from peerd.core.errors import InputError
from peerd.study.lanes import exact_sum
from peerd.study.question import Bench
from peerd.study.release.hiding import is_small
from peerd.study.release.subject import Flags, Steps, Subject
from peerd.study.selecting import Selection
from peerd.tables.codebook.entries import Entry
from peerd.tables.computing import Setting, compute
from peerd.tables.formulas.variables import Variable
from peerd.tables.readers.labels import column_key, quote
from peerd.tables.recipe import Recipe
from peerd.tables.small_cells import Finding, Numbers

MOST_GROUPS = 50


class Narrowing(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    where: str | tuple[str, ...] = ()
    derive: dict[str, str] = {}

    def recipe(self, study: Recipe, formula: str | None = None) -> Recipe:
        where = (self.where,) if isinstance(self.where, str) else self.where
        return Recipe(formula, self.derive, where, study.columns, study.sites)


class Asked:
    """Some variables of the selected rows, checked against the codebook."""

    coefficients, is_maskable = 0, True

    def __init__(self, asked: Narrowing, recipe: Recipe, variables: Mapping[str, Variable]) -> None:
        parsed, self.recipe, self.variables = recipe.parsed, recipe, variables
        every = parsed.work(variables, filters=True, spare=True)
        parsed.check_names(
            every, {column_key(name): name for name in recipe.columns}, has_site=True
        )
        types = {key: entry.type for key, entry in parsed.entries.items()}
        self.types = {n: p.type for n, p in parsed.programs(every, types, ()).variables.items()}
        self._work = work = parsed.work(variables, filters=True)
        derive = {name: x for name, x in recipe.derive.items() if column_key(name) in work.derived}
        given = msgspec.to_builtins(asked) | {"where": list(recipe.where), "derive": derive}
        self.settings: dict[str, Any] = {k: v for k, v in given.items() if v not in ({}, [], None)}
        self.columns: Sequence[str] = [key for key in work.inputs if key in parsed.entries]
        texts = [*work.derived.values(), *work.filters, *(v.expression for v in variables.values())]
        self.width = 4 * len(variables) + sum(len(text.steps) for text in texts)

    def label(self, name: str) -> str:
        return self.variables[name].label(self.recipe.parsed.labels())

    def group_labels(self, name: str) -> tuple[str, ...]:
        """A number without levels is taken to be 0 or 1, which the rows must then bear out."""
        found, own = self.types[name], self.variables[name].expression.column or ""
        entry = self.recipe.parsed.entries.get("" if own in self._work.derived else own, Entry())
        labels = found.labels() or entry.whole_values() or ("0", "1") * (found.kind == "number")
        if not 0 < len(labels) <= MOST_GROUPS:
            raise InputError(no_groups(name))
        return labels

    def selection(self, bench: Bench) -> Selection:
        """It blocks."""
        parsed, table = self.recipe.parsed, bench.table.view()
        steps = Steps(parsed.entries.keys() - set(map(column_key, parsed.derived)))
        setting = Setting(parsed, self.recipe.sites[bench.guards.peer], watch=steps)
        (whole,) = compute(setting, table, self._work, (), (), ())
        return Selection(parsed, table, self.variables, whole, steps)


def no_groups(name: str) -> str:
    return (
        f"{quote(name)} cannot make groups. That takes a column with at most {MOST_GROUPS} levels, "
        "one of 0 and 1, or `site`. Derive one with a comparison or `case`"
    )


def subject_of(
    selection: Selection, used: Flags, summed: Iterable[str], counted: Iterable[str] = ()
) -> Subject:
    """Of the `counted` variables only the levels show, so the steps to them need no check."""

    def of(names: Iterable[str]) -> Subject:
        return replace(selection, variables={n: selection.variables[n] for n in names}).subject(
            used
        )

    steps = of(summed := list(summed))
    return replace(of([*summed, *counted]), groupings=steps.groupings, amounts=steps.amounts)


async def pass_guards(selection: Selection, subjects: Sequence[Subject], bench: Bench) -> None:
    """Before any sum of these. The first one is of all the rows that take part."""
    guards, used, people = bench.guards, subjects[0].used, subjects[0].people

    def findings() -> Iterator[Finding]:
        least = guards.policy.min_count or 1
        for subject in subjects:
            own = people[subject.used]
            sides = own.count(), people.count(~subject.chosen)
            counts: list[tuple[str | None, Any]] = [(None, sides), *subject.tallies]
            for grouping in (g for g in subject.groupings if g.is_counted):
                counts.append((grouping.about, own.counts(grouping.codes[subject.used])))
            for about, found in counts:
                if (small := np.extract(is_small(np.asarray(found), least), found)).size:
                    what = "its selection" if about is None else quote(about)
                    yield Finding(about, f"{what} sets only {small[0]:g} of its {own.noun} apart")
            for amount in subject.amounts:
                if not np.isnan(values := amount.values[subject.used]).all():
                    yield from Numbers(values[:, None], [amount.about], own).too_few(least)

    is_bystander = not (used.any() or selection.computed.complete.any())
    await bench.host.compute(
        lambda: guards.check_counts(None if is_bystander else people[used], findings())
    )
    adding = await exact_sum(np.array([one.used.any() for one in subjects], float), bench.group)
    for count in filter(None, map(round, adding.tolist())):
        guards.check_sites(count)


def figure(value: Any, is_hidden: Any = False) -> int | float | None:
    """As a cell of an answer."""
    if is_hidden or value is None or not math.isfinite(value):
        return None
    return int(value) if float(value).is_integer() and abs(value) < 2**53 else float(value)


def by_column(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> dict[str, list[Any]]:
    rows = list(rows)
    return {name: [row[at] for row in rows] for at, name in enumerate(names)}
