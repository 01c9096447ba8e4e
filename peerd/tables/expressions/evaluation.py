"""Working off a program's steps over whole columns.

Every value is a float64, and NULL is NaN: a truth value is 1 or 0, a date its days since 1970, and
a text its place among all the texts in play. So one set of operations serves every type.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from peerd.core.vectors import Vector
from peerd.tables.expressions.kinds import Program
from peerd.tables.expressions.parsing import Step
from peerd.tables.readers.batch import Coded

Values = Coded | Vector
# Is shown each step over all rows: its index, its operands' indices, and their values and its own.
Watch = Callable[[Program, int, Sequence[int], Sequence[Any]], object]

_BLOCK_ROWS, _MOST_CELLS = 2**15, 2**23
_YEARS = (-719_162, 2_932_896)  # the days of the years 1 to 9999


def _test(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _and(a: Any, b: Any) -> Any:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _or(a: Any, b: Any) -> Any:
    return np.where((a == 1) | (b == 1), 1.0, a + b)


def _case(*parts: Any) -> Any:
    result = parts[-1] if len(parts) % 2 else np.nan
    for at in reversed(range(0, len(parts) - 1, 2)):
        result = np.where(parts[at] == 1, parts[at + 1], result)
    return result


def _case_of(subject: Any, *parts: Any) -> Any:
    ends = len(parts) - 1
    return _case(*(x if at % 2 or at == ends else subject == x for at, x in enumerate(parts)))


def _round(x: Any, digits: Any = 0.0) -> Any:
    """Halves go away from 0, as in SQL, and not to the even neighbour."""
    digits = np.clip(np.trunc(digits), -300, 300)
    scale = 10.0 ** np.abs(digits)
    size = np.where(digits < 0, np.abs(x) / scale, np.abs(x) * scale)
    whole = np.floor(size)
    whole = whole + (size - whole >= 0.5)
    rounded = np.copysign(np.where(digits < 0, whole * scale, whole / scale), x) + 0.0
    return np.where(size >= 2.0**52, x, rounded)


def _year(days: Any) -> Any:
    is_real = (days >= _YEARS[0]) & (days <= _YEARS[1])
    whole = np.floor(np.where(is_real, days, 0)).astype(np.int64).astype("datetime64[D]")
    return np.where(is_real, whole.astype("datetime64[Y]").astype(np.int64) + 1970, np.nan)


_EQUAL, _AT_MOST = _test(np.equal), _test(np.less_equal)
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "negative": np.negative,
    "power": _test(np.power),  # NumPy's is 1 for NaN to the power 0
    "=": _EQUAL,
    "<>": _test(np.not_equal),
    "<": _test(np.less),
    "<=": _AT_MOST,
    ">": _test(np.greater),
    ">=": _test(np.greater_equal),
    "and": _and,
    "or": _or,
    "not": lambda a: 1 - a,
    "is null": lambda a: np.isnan(a) * 1.0,
    "in": lambda a, *items: functools.reduce(_or, (_EQUAL(a, item) for item in items)),
    "between": lambda a, low, high: _and(_AT_MOST(low, a), _AT_MOST(a, high)),
    "case": _case,
    "case of": _case_of,
    "coalesce": lambda *x: functools.reduce(lambda a, b: np.where(np.isnan(a), b, a), x),
    "nullif": lambda a, b: np.where(a == b, np.nan, a),
    "least": lambda *x: functools.reduce(np.minimum, x),
    "greatest": lambda *x: functools.reduce(np.maximum, x),
    "abs": np.abs,
    "ln": np.log,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "round": _round,
    "year": _year,
}
_UNBOUNDED = {"+", "-", "*", "/", "power", "ln", "log10", "exp", "round"}


def evaluate(
    program: Program, columns: Mapping[str, Values], rows: int, watch: Watch | None = None
) -> Values:
    """The result may be one of the `columns` itself, whose numbers must be finite or NaN."""
    steps = program.steps
    if len(steps) == 1 and steps[0].operation == "column":
        return columns[steps[0].value]
    used = {step.value: columns[step.value] for step in steps if step.operation == "column"}
    coded = {key: column for key, column in used.items() if isinstance(column, Coded)}
    constants = (step.value for step in steps if step.operation == "text")
    texts = sorted({*constants, *itertools.chain(*(c.levels for c in coded.values()))})
    places = {text: float(place) for place, text in enumerate(texts)}
    # The code of a missing label is −1, and so finds the last entry.
    tables = {key: np.array([*map(places.get, c.levels), np.nan]) for key, c in coded.items()}

    def leaf(step: Step, block: slice) -> Any:
        if step.operation != "column":
            return np.float64(places[step.value] if step.operation == "text" else step.value)
        column = used[step.value]
        is_coded = isinstance(column, Coded)
        return tables[step.value][coded[step.value].codes[block]] if is_coded else column[block]

    result = np.empty(rows)
    tallest = max(itertools.accumulate(1 - step.arity for step in steps))
    height = max(rows, 1) if watch else min(_BLOCK_ROWS, _MOST_CELLS // tallest)
    with np.errstate(all="ignore"):
        for block in (slice(first, first + height) for first in range(0, rows, height)):
            stack: list[Any] = []
            sources: list[int] = []
            for at, step in enumerate(steps):
                operands = stack[(start := len(stack) - step.arity) :]
                value = _apply(step, operands, places) if operands else leaf(step, block)
                if watch and operands:
                    watch(program, at, sources[start:], [*operands, value])
                stack[start:], sources[start:] = [value], [at]
            result[block] = stack[0]
    if program.type.kind != "text":
        return result
    return Coded(texts, np.nan_to_num(result, nan=-1).astype(np.int32))


def _apply(step: Step, operands: Sequence[Any], places: Mapping[str, float]) -> Any:
    operation = _OPERATIONS[step.operation]
    if (order := step.value) is not None:  # a codebook's levels, which are not alphabetical
        ranks = {level: rank for rank, level in enumerate(order)}
        forth, back = [ranks.get(text) for text in places], [places.get(text) for text in order]
        result = operation(*(_look_up(forth, operand) for operand in operands))
        return _look_up(back, result) if step.operation in ("least", "greatest") else result
    result = operation(*operands)
    if step.operation in _UNBOUNDED and np.isinf(result).any():
        return np.where(np.isinf(result), np.nan, result)
    return result


def _look_up(table: Sequence[float | None], indices: Any) -> Any:
    return np.array([*table, None], float)[np.nan_to_num(indices, nan=-1).astype(np.intp)]
