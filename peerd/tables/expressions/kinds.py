"""The type of each step of an expression. It needs no row, so a codebook is enough to check one."""

import re
from collections.abc import Mapping, Sequence
from datetime import date
from typing import Literal, NamedTuple

from peerd.core.errors import InputError, PublicError
from peerd.core.text import suggestion
from peerd.tables.expressions.parsing import Expression, Step
from peerd.tables.expressions.tokens import Written
from peerd.tables.readers.labels import canonical, column_key, listing, quote

Kind = Literal["number", "truth", "text", "date", "null", "identifier"]
Value = float | str

WORDS = {"number": "a number", "truth": "a condition", "text": "text", "date": "a date"}
WORDS |= {"null": "NULL", "identifier": "an identifier"}
ORDERING = {"<", "<=", ">", ">=", "between", "least", "greatest"}
_ISO = re.compile(r"(\d{4})-(\d\d)-(\d\d)([T ]\d\d:\d\d.*)?")
_EPOCH = date(1970, 1, 1).toordinal()


class Type(NamedTuple):
    kind: Kind
    values: tuple[Value, ...] | None = None  # all that it may take, where the settings tell
    is_factor: bool = False  # those are a codebook's levels, in their order

    def labels(self) -> tuple[str, ...] | None:
        if self.values is None:
            return None
        return tuple(value if isinstance(value, str) else canonical(value) for value in self.values)


NUMBER, TRUTH = Type("number"), Type("truth", (0.0, 1.0))


class Program(NamedTuple):
    """Steps that are ready for `evaluate`."""

    steps: tuple[Step, ...]
    type: Type
    kinds: tuple[Kind, ...]  # of each step's value


def day_of(text: str) -> float | None:
    """The days since 1970 of an ISO date. A time of day is cut off."""
    try:
        parts = _ISO.fullmatch(text)
        return parts and float(date(*map(int, parts.groups()[:3])).toordinal() - _EPOCH)
    except ValueError:
        return None


def date_text(day: float) -> str:
    return date.fromordinal(min(max(int(day) + _EPOCH, 1), date.max.toordinal())).isoformat()


def unknown_column(written: Written, step: Step, names: Sequence[str], known: bool) -> InputError:
    """The `names` stay at the site unless they are `known` to all."""
    problem = f"there is no column {quote(step.value)}"
    advice = suggestion(column_key(step.value), map(column_key, names))
    if not advice.startswith("did"):
        advice = f"the columns are {listing(names)}"
    if written.text[step.at : step.at + 1] == '"':
        advice = f"text goes in single quotes, as in '{step.value[:40]}'. Otherwise, {advice}"
    error = written.error(step.at, f"{problem}; {advice}")
    return error if known else PublicError(str(error), shared=str(written.error(step.at, problem)))


def check(expression: Expression, types: Mapping[str, Type]) -> Program:
    """`types` has each of its columns, by key."""
    return _Checker(expression, types).program()


class _Operand(NamedTuple):
    type: Type
    last: int  # the index of its last step


class _Checker:
    def __init__(self, expression: Expression, types: Mapping[str, Type]) -> None:
        self._steps, self._types = list(expression.steps), types
        self._written = expression.written

    def program(self) -> Program:
        stack: list[_Operand] = []
        kinds: list[Kind] = []
        for index, step in enumerate(self._steps):
            operands = stack[len(stack) - step.arity :]
            found = self._apply(index, operands) if operands else self._leaf(index)
            stack[len(stack) - step.arity :] = [_Operand(found, index)]
            kinds.append(found.kind)
        return Program(tuple(self._steps), stack[0].type, tuple(kinds))

    def _error(self, operand: _Operand, problem: str) -> InputError:
        return self._written.error(self._steps[operand.last].at, problem)

    def _described(self, operand: _Operand) -> str:
        step, words = self._steps[operand.last], WORDS[operand.type.kind]
        return f"{quote(step.value)}, which is {words}," if step.operation == "column" else words

    def _leaf(self, index: int) -> Type:
        operation, _, at, value = step = self._steps[index]
        if operation == "column":
            self._steps[index] = step._replace(value=column_key(value))
            if (found := self._types[column_key(value)]).kind == "identifier":
                problem = f"{quote(value)} is an identifier, which may only group rows"
                raise self._written.error(at, problem)
            return found
        if operation == "date":
            return self._as_date(index)
        kinds = {"truth": TRUTH, "null": Type("null", ()), "text": Type("text", (value,))}
        return kinds.get(operation, Type("number", (value,)))

    def _as_date(self, index: int) -> Type:
        step = self._steps[index]
        if (day := day_of(step.value)) is None or len(step.value) > len("2024-01-31"):
            raise self._written.error(step.at, "write a date as '2024-01-31'")
        self._steps[index] = step._replace(operation="number", value=day)
        return Type("date")

    def _apply(self, index: int, operands: list[_Operand]) -> Type:
        operation = self._steps[index].operation
        if operation in ("and", "or", "not"):
            self._expect(operands, "truth")
        elif operation in ("=", "<>", "in", "nullif"):
            self._compare(operands)
        elif operation in ORDERING:
            common = self._common(operands)
            levels = next((o.type for o in operands if o.type.is_factor), None)
            if common.kind == "text" and levels is not None:
                self._compare(operands)
                if common != levels:
                    raise self._error(operands[0], "these have different levels, and so no order")
                self._steps[index] = self._steps[index]._replace(value=levels.values)
            return common if operation in ("least", "greatest") else TRUTH
        elif operation == "coalesce":
            return self._common(operands)
        elif operation in ("case", "case of"):
            subject, rest = operands[: operation != "case"], operands[operation != "case" :]
            tests = rest[: len(rest) // 2 * 2 : 2]
            self._compare([*subject, *tests]) if subject else self._expect(tests, "truth")
            return self._common(rest[1::2] + rest[2 * len(tests) :])
        elif operation != "is null":
            return self._arithmetic(operation, operands)
        return operands[0].type if operation == "nullif" else TRUTH

    def _arithmetic(self, operation: str, operands: list[_Operand]) -> Type:
        if operation == "-" and any(operand.type.kind == "date" for operand in operands):
            operands = self._with_dates(operands)
        dates = [operand.type.kind == "date" for operand in operands]
        if operation == "year" or (operation == "-" and all(dates)):
            self._expect(self._with_dates(operands), "date")
            return NUMBER
        if (operation == "+" and sum(dates) == 1) or (operation == "-" and dates[0]):
            self._expect([operands[dates.index(False)]], "number")
            return Type("date")
        self._expect(operands, "number")
        if operation == "negative" and (values := operands[0].type.values) is not None:
            return Type("number", tuple(sorted(-float(value) for value in values)))
        return NUMBER

    def _expect(self, operands: Sequence[_Operand], kind: str) -> None:
        for operand in operands:
            found = operand.type.kind
            if found not in (kind, "null") and (kind, found) != ("number", "truth"):
                problem = f"{self._described(operand)} stands where {WORDS[kind]} must"
                raise self._error(operand, f"mixed types: {problem}")

    def _with_dates(self, operands: Sequence[_Operand]) -> list[_Operand]:
        return [
            _Operand(self._as_date(o.last), o.last)
            if self._steps[o.last].operation == "text"
            else o
            for o in operands
        ]

    def _common(self, operands: Sequence[_Operand]) -> Type:
        if any(operand.type.kind == "date" for operand in operands):
            operands = self._with_dates(operands)
        real = [operand for operand in operands if operand.type.kind != "null"]
        for operand in real:
            if len(pair := {operand.type.kind, real[0].type.kind}) > 1 and pair - {
                "number",
                "truth",
            }:
                problem = f"{self._described(operand)} meets {self._described(real[0])}"
                raise self._error(operand, f"mixed types: {problem.rstrip(',')}")
        types = [operand.type for operand in real or operands]
        kind: Kind = "number" if len({one.kind for one in types}) > 1 else types[0].kind
        if any(one.values is None for one in types):
            return Type(kind)
        first = next((one for one in types if one.is_factor), Type(kind, ()))
        others = {value for one in types for value in one.values or ()} - {*(first.values or ())}
        values = (*(first.values or ()), *sorted(others))
        return Type(kind, values, first.is_factor and (kind == "text" or not others))

    def _compare(self, operands: Sequence[_Operand]) -> None:
        """A constant that is none of a column's levels is a slip, and would select nothing."""
        factor = next((operand.type for operand in operands if operand.type.is_factor), NUMBER)
        levels, named = dict(zip(factor.labels() or (), factor.values or (), strict=True)), []
        for operand in operands:
            step = self._steps[operand.last]
            if levels and step.operation in ("text", "number"):
                label = step.value if step.operation == "text" else canonical(step.value)
                if label not in levels:
                    problem = f"{quote(label)} is not one of the levels, {listing(list(levels))}"
                    is_mixed = (step.operation == "text") != (factor.kind == "text")
                    problem = "mixed types: " * is_mixed + problem
                    raise self._error(operand, problem)
                kind: Kind = "text" if factor.kind == "text" else "number"  # 2 may stand for '2'
                self._steps[operand.last] = step._replace(operation=kind, value=levels[label])
                operand = _Operand(Type(kind, (levels[label],)), operand.last)
            named.append(operand)
        self._common(named)
