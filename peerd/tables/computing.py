"""A recipe's variables for a site's rows, as a `Source` that is read like any file."""

import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerd.tables.codebook.conversions import as_labels
from peerd.tables.codebook.entries import Entry
from peerd.tables.codebook.site_map import Flags, Rule
from peerd.tables.codebook.site_table import Rows, SiteTable, Uses
from peerd.tables.expressions.evaluation import Values, evaluate
from peerd.tables.expressions.kinds import Program, Type, date_text
from peerd.tables.formulas.variables import Variable
from peerd.tables.gaps import is_missing
from peerd.tables.loaded import Loaded
from peerd.tables.people import People
from peerd.tables.readers.batch import Batch, Coded, Selection, Source
from peerd.tables.readers.labels import canonical, column_key, fold, quote
from peerd.tables.recipe import SITE, Parsed, Work, check_number

_MEANT_NULL = {"null", "nullif", "case", "case of"}


@dataclass(frozen=True)
class Setting:
    """What one site adds to a recipe."""

    parsed: Parsed
    site: str | None = None  # its name; None where the rows are not one site's
    rules: Mapping[str, Rule] = field(default_factory=dict)
    watch: Callable[..., object] | None = None  # a `Watch`, given an expression's name first

    @property
    def identifiers(self) -> list[str]:
        return [key for key, entry in self.parsed.entries.items() if entry.identifier]

    def table(self, open: Callable[[], Source], extra: Mapping[str, Entry] = {}) -> SiteTable:
        return SiteTable(open, {**self.parsed.recipe.columns, **extra}, self.rules)

    def expected(self, names: Iterable[str]) -> list[str]:
        """The names that help to find the header of a file with these of the study's columns."""
        origins = {column_key(name): rule.origin for name, rule in self.rules.items()}
        return [str(origins.get(column_key(name)) or name) for name in names]


class Computed(NamedTuple):
    rows: Rows  # the variables, by name
    derived: dict[str, Values]
    filters: list[Any]
    selected: Flags
    complete: Flags  # whether the file has all that a row's variables and filters take
    people: People


def compute(
    setting: Setting,
    table: SiteTable | Loaded,
    work: Work,
    labelled: Collection[str],
    grouping: Collection[str],
    also: Iterable[str] | None,
) -> Iterator[Computed]:
    """The `labelled` variables are no numbers. For a fit, `also` has more columns to be checked."""
    setting.parsed.check_names(work, table.names, has_site=setting.site is not None)
    inputs = [key for key in work.inputs if key in table.names]
    uses = _uses(work, labelled, is_sure=also is None)
    for rows in table.rows(dict.fromkeys([*(also or ()), *inputs]), uses, whole=also is not None):
        count, programs = len(rows.row_numbers), setting.parsed.programs(work, rows.types, grouping)
        values = {SITE: Coded([setting.site or ""], np.zeros(count, np.int32)), **rows.values}
        complete, selected = np.ones((2, count), bool)
        for key in inputs:
            complete &= ~is_missing(values[key])
        steps = _Steps(table.source, values, count, setting.watch)
        for key, program in programs.derived.items():
            values[key] = steps.run(key, program)
        filters: list[Any] = [steps.run(None, program) for program in programs.filters]
        for passes in filters:
            selected &= passes == 1
        found = {name: steps.run(name, program) for name, program in programs.variables.items()}
        steps.warn(selected)
        types = {name: program.type for name, program in programs.variables.items()}
        derived = {k: values[k] for k, p in programs.derived.items() if p.type.kind != "date"}
        own = [rows.values[key] for key in setting.identifiers if key in rows.values]
        people = table.people if isinstance(table, Loaded) else People.of(count, own, bool(own))
        made = Rows(rows.row_numbers, found, types)
        yield Computed(made, derived, filters, selected, complete, people)


def _uses(work: Work, labelled: Collection[str], is_sure: bool) -> Uses:
    own = [variable.expression for variable in work.variables.values()]
    sums = [*work.derived.values(), *work.filters, *(x for x in own if x.column is None)]
    computed = {key for expression in sums for key in expression.columns()}
    bare: dict[bool, set[str]] = {True: set(), False: set()}
    for name, variable in work.variables.items():
        if (key := variable.expression.column) is not None:
            bare[name in labelled or variable.use == "factor"].add(key)
            computed |= {key} if variable.use == "number" else set()
    texts = {key for expression in sums for key in expression.beside_text()}
    return Uses(bare[True] - bare[False] - computed, texts, computed, is_sure)


class _Steps:
    """Evaluates, and notices what SQL passes over in silence."""

    def __init__(
        self,
        source: Source,
        values: Mapping[str, Values],
        count: int,
        watch: Callable[..., object] | None,
    ) -> None:
        self._source, self._values, self._count, self._watch = source, values, count, watch
        self._undefined: dict[str, Flags] = {}

    def run(self, name: str | None, program: Program) -> Values:
        watch = functools.partial(self._watch, name) if self._watch and name else None
        result = evaluate(program, self._values, self._count, watch)
        steps = program.steps
        used = {
            step.value: self._values[step.value] for step in steps if step.operation == "column"
        }
        for text in (step.value for step in steps if step.operation == "text"):
            self._doubt_case(text, used)
        is_meant = len(steps) == 1 or any(step.operation in _MEANT_NULL for step in steps)
        if name is not None and not is_meant and (lacks := is_missing(result)).any():
            for column in used.values():
                lacks &= ~is_missing(column)
            self._undefined[name] = lacks
        return result

    def _doubt_case(self, text: str, used: Mapping[str, Values]) -> None:
        for key, column in used.items():
            labels = column.levels if isinstance(column, Coded) else ()
            if other := next((x for x in labels if x != text and fold(x) == fold(text)), None):
                self._source.warn(
                    f"{self._source.name}: column {key!r} has {quote(other)}, which is not "
                    f"{quote(text)}, since expressions mind the case of text",
                    "spelling",
                    key,
                )

    def warn(self, selected: Flags) -> None:
        for name, rows in self._undefined.items():
            if (rows & selected).any():
                self._source.warn(
                    f"{self._source.name}: {quote(name)} has no finite value in some rows, as for "
                    "the logarithm of 0 or a division by 0, and counts as missing there",
                    "undefined",
                    name,
                )


class Variables(Source):
    """`parts` gives the rows of some of the variables, of which some are wanted as labels."""

    is_computed = True

    def __init__(
        self,
        table: SiteTable | Loaded,
        variables: Mapping[str, Variable],
        parts: Callable[[dict[str, Variable], set[str]], Iterable[Rows]],
    ) -> None:
        super().__init__(table.source.name)
        self.columns, self.notices = list(variables), table.source.notices
        self._table, self._variables, self._parts = table, variables, parts

    def batches(self, selection: Selection) -> Iterator[Batch]:
        numeric, labelled = (
            list(map(self.named, kind)) for kind in (selection.numeric or (), selection.categorical)
        )
        target = [] if selection.target is None else [self.named(selection.target)]
        wanted = {name: self._variables[name] for name in (*numeric, *labelled, *target)}
        for rows in self._parts(wanted, {*labelled, *target * selection.classify}):
            for index, variable in enumerate(self._variables.values()):
                own = self._table.index(variable.expression.column or "")
                if own in self._table.source.codebooks:
                    self.codebooks[index] = self._table.source.codebooks[own]
            numbers = np.empty((len(rows.row_numbers), len(numeric)), order="F")
            for place, name in enumerate(numeric):
                numbers[:, place] = self._numbers(rows, name)
            y: Values | None = None
            for name in target:
                y = _labels(rows, name) if selection.classify else self._numbers(rows, name).copy()
            yield Batch(numbers, [_labels(rows, name) for name in labelled], y, rows.row_numbers)

    def _numbers(self, rows: Rows, name: str) -> NDArray[Any]:
        check_number(self._variables[name], rows.types[name])
        values = rows.values[name]
        return np.full(len(rows.row_numbers), np.nan) if isinstance(values, Coded) else values


def _labels(rows: Rows, name: str) -> Coded:
    column = rows.values[name]
    if isinstance(column, Coded):
        return column[:]
    return as_labels(column, date_text if rows.types[name] == Type("date") else canonical)
