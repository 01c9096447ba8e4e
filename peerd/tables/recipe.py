"""A fit's formula, derived columns, filters and codebook: parsed, checked, and applied to rows."""

import functools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import msgspec

from peerd.core.errors import InputError
from peerd.core.limits import MAX_ALL_CHARS, MAX_EXPRESSIONS
from peerd.tables.codebook.entries import Entry, check_codebook, check_names
from peerd.tables.expressions.kinds import WORDS, Program, Type, check, unknown_column
from peerd.tables.expressions.parsing import Expression, of_column, parse
from peerd.tables.formulas.syntax import Formula, parse_formula
from peerd.tables.formulas.variables import Variable
from peerd.tables.readers.labels import column_key, quote, tidy
from peerd.tables.readers.options import TableOptions
from peerd.tables.roles import Roles

SITE = "site"  # the site's name, unless a column has that one
AS_CLUSTER = " (cluster)"  # after the name of a column that is also a variable of the formula


class Recipe(msgspec.Struct, frozen=True, omit_defaults=True, dict=True):
    """As the settings have it, and as a model saves it."""

    formula: str | None = None
    derive: dict[str, str] = {}
    where: tuple[str, ...] = ()
    columns: dict[str, Entry] = {}
    sites: dict[int, str] = {}  # their names

    @property
    def computes(self) -> bool:
        """Whether the model's columns are others than the file's."""
        return self.formula is not None or bool(self.derive)

    @property
    def is_plain(self) -> bool:
        return not (self.computes or self.where or self.columns)

    @functools.cached_property
    def parsed(self) -> "Parsed":
        texts = [self.formula or "", *self.derive.values(), *self.where]
        if max(len(self.derive), len(self.where)) > MAX_EXPRESSIONS:
            raise InputError(
                f"`derive` and `where` each take at most {MAX_EXPRESSIONS} expressions"
            )
        if sum(map(len, texts)) > MAX_ALL_CHARS:
            raise InputError(f"all expressions together may have {MAX_ALL_CHARS:,} characters")
        check_codebook(self.columns)
        check_names("problem.derive", self.derive)
        return Parsed(
            self,
            None if self.formula is None else parse_formula(self.formula),
            {tidy(name): parse(f"problem.derive.{name}", x) for name, x in self.derive.items()},
            tuple(parse("problem.where", text) for text in self.where),
        )


PLAIN = Recipe()


class Work(NamedTuple):
    """What some variables take: the study's columns by key, then derived ones, in their order."""

    inputs: dict[str, Expression]  # each with an expression that names it
    derived: dict[str, Expression]
    filters: tuple[Expression, ...]
    variables: dict[str, Variable]


class Programs(NamedTuple):
    derived: dict[str, Program]
    filters: list[Program]
    variables: dict[str, Program]


@dataclass(frozen=True)
class Parsed:
    recipe: Recipe
    formula: Formula | None
    derived: dict[str, Expression]
    filters: tuple[Expression, ...]

    @functools.cached_property
    def entries(self) -> dict[str, Entry]:
        return {column_key(name): entry for name, entry in self.recipe.columns.items()}

    @property
    def offered(self) -> list[str]:
        """The codebook's columns that a fit takes if it names no features."""
        return [name for name, e in self.recipe.columns.items() if not (e.identifier or e.date)]

    @property
    def site_type(self) -> Type:
        return Type("text", tuple(self.recipe.sites.values()), True)

    def variables(self, named: Mapping[str, str]) -> dict[str, Variable]:
        """For each name the formula's variable, or else the column. `named` has its setting."""
        own = {v.name: v for v in self.formula.variables} if self.formula else {}
        columns = {name: name.removesuffix(AS_CLUSTER * bool(own)) for name in named}
        return {
            name: own.get(name)
            or Variable(name, of_column(key, columns[name]), pieces=("", name, ""))
            for name, key in named.items()
        }

    def chosen(
        self, table: TableOptions, roles: Roles, offered: Iterable[str]
    ) -> dict[str, Variable]:
        """All of a fit's variables. With no `features`, it takes the `offered` and derived ones."""
        others = {
            name: f"problem.{role}" for name, role in (roles.numeric() | roles.labelled()).items()
        }
        others |= {} if table.target is None else {table.target: "problem.target"}
        features = [*offered, *self.derived] if table.features is None else table.features
        taken = set(map(column_key, [*table.drop, *others]))
        names = {column_key(name): name for name in features if column_key(name) not in taken}
        found = self.variables(dict.fromkeys(names.values(), "problem.features") | others)
        factors = set(map(column_key, table.categorical))
        for name in table.categorical if self.formula is None else ():
            if column_key(name) not in {*names, *taken, *map(column_key, offered)}:
                found |= self.variables({name: "problem.categorical"})  # for its error
        return {
            name: replace(variable, use="factor") if column_key(name) in factors else variable
            for name, variable in found.items()
        }

    def work(
        self, variables: Mapping[str, Variable], *, filters: bool = False, spare: bool = False
    ) -> Work:
        """With `spare`, also the derived columns that nothing uses."""
        conditions, derived = self.filters if filters else (), {}
        due = [*(variable.expression for variable in variables.values()), *conditions]
        inputs = {key: expression for expression in due for key in expression.columns()}
        for name, expression in reversed(self.derived.items()):
            if inputs.pop(key := column_key(name), None) or spare:
                derived[key] = expression
                inputs |= dict.fromkeys(expression.columns(), expression)
        return Work(inputs, dict(reversed(derived.items())), conditions, dict(variables))

    def named(self, table: TableOptions, roles: Roles) -> list[str]:
        """The study's columns that a fit's settings name, in an expression or otherwise."""
        variables = self.chosen(table, roles, table.categorical)
        inputs = self.work(variables, filters=True, spare=True).inputs
        return [expression.columns()[key].value for key, expression in inputs.items()]

    def check_names(self, work: Work, names: Mapping[str, str], *, has_site: bool) -> None:
        """`names` are the study's columns, by key."""
        for key, expression in work.inputs.items():
            if key not in names and not (key == SITE and has_site):
                step, known = expression.columns()[key], bool(self.entries)
                if key in map(column_key, self.derived):
                    raise expression.written.error(step.at, f"{quote(step.value)} is derived later")
                choices = [*names.values(), *self.derived]
                raise unknown_column(expression.written, step, choices, known)

    def programs(
        self, work: Work, types: Mapping[str, Type], grouping: Collection[str]
    ) -> Programs:
        known, derived = {SITE: self.site_type, **types}, {}
        for key, expression in work.derived.items():
            program, declared = check(expression, known), self.entries.get(key, Entry()).type
            values = program.type.values
            if declared.is_factor and values and {*values} <= {*(declared.values or ())}:
                program = program._replace(type=declared)  # which puts the levels in order
            derived[key], known[key] = program, program.type
        filters = [check(expression, known) for expression in work.filters]
        for expression, program in zip(work.filters, filters, strict=True):
            if (kind := program.type.kind) not in ("truth", "null"):
                problem = f"mixed types: this is {WORDS[kind]}, and a filter is a condition"
                raise expression.written.error(0, problem)
        labels = {k: Type("text") if t.kind == "identifier" else t for k, t in known.items()}
        variables = {
            name: check(v.expression, labels if name in grouping and v.expression.column else known)
            for name, v in work.variables.items()
        }
        return Programs(derived, filters, variables)

    def is_factor(self, variable: Variable, found: Type) -> bool:
        """Without a formula, text is no factor unless asked for, lest a column of names travel."""
        if variable.use != "either":
            return variable.use == "factor"
        is_chosen = self.formula is not None or found.values is not None
        return found.is_factor or (found.kind == "text" and is_chosen)

    def labels(self) -> dict[str, str]:
        """The codebook's, with their units. A column that is derived from itself loses its own."""
        changed = {k for name, x in self.derived.items() if (k := column_key(name)) in x.columns()}
        return {
            key: (entry.label or name) + (f" ({entry.unit})" if entry.unit else "")
            for name, entry in self.recipe.columns.items()
            if (key := column_key(name)) not in changed and (entry.label or entry.unit)
        }


def check_number(variable: Variable, found: Type) -> None:
    if found.kind in ("text", "date"):
        advice = {
            "text": "As a feature, list it in `categorical` or `drop`",
            "date": "Take the days from another date, or year(…)",
        }
        problem = f"{quote(variable.name)} is {WORDS[found.kind]}, and a number is needed"
        at = variable.expression.steps[-1].at
        raise variable.expression.written.error(at, f"mixed types: {problem}. {advice[found.kind]}")
