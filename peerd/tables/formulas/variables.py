"""What a formula's names and calls stand for: `age`, `log(chol)`, `C(cp)`, `spline(age, 4)`."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from peerd.core.text import suggestion
from peerd.tables.expressions.parsing import FUNCTIONS, Expression, Step, parse_tokens
from peerd.tables.expressions.tokens import Token, Written
from peerd.tables.formulas.splines import KNOT_COUNTS, MOST_KNOTS
from peerd.tables.readers.labels import column_key, quote

Use = Literal["either", "factor", "number"]  # "either" follows the column's type
Tokens = Sequence[Token]

_CALLS = ("C", "I", "log", "spline", "offset", "strata", "Surv", *FUNCTIONS)
_INSTEAD = {
    **dict.fromkeys(("ns", "bs", "rcs", "s", "pspline"), "write spline(x, 4)"),
    "log2": "write I(ln(x) / ln(2))",
    "poly": "write x + I(x^2)",
    "cbind": "give one row for each outcome, with its count in `weights`",
    "scale": "write I((x - 50) / 10), with numbers that all sites share",
    "cluster": "set problem.cluster",
    "frailty": "a Cox model with random effects is not supported; set problem.cluster",
    "relevel": "set problem.reference",
    "ifelse": "write I(case when … then … else … end)",
    "cut": "write I(case when … then … else … end)",
}


@dataclass(frozen=True)
class Variable:
    name: str
    expression: Expression
    use: Use = "either"
    knots: int | tuple[float, ...] | None = None  # of a spline, or their number
    pieces: tuple[str, ...] = ()  # of its text, with a column's name at each odd place

    @property
    def columns(self) -> int:
        """Of a number."""
        return (len(self.knots) if isinstance(self.knots, tuple) else self.knots or 2) - 1

    def label(self, labels: Mapping[str, str]) -> str:
        """Its name, with the columns' labels for theirs."""
        pieces = enumerate(self.pieces)
        return "".join(labels.get(column_key(x), x) if at % 2 else x for at, x in pieces)

    @property
    def steps(self) -> object:
        """What it computes, however that is spelt."""
        return tuple(
            (s.operation, s.arity, column_key(s.value) if s.operation == "column" else s.value)
            for s in self.expression.steps
        )

    @property
    def identity(self) -> object:
        return self.steps, self.use, self.knots


def arguments(call: Tokens) -> list[Tokens]:
    """Those of `name ( … )`, each with the comma or bracket after it."""
    found, start, depth = [], 2, 0
    for at in range(2, len(call)):
        depth += (call[at].symbol in ("(", "[")) - (call[at].symbol in (")", "]"))
        if at == len(call) - 1 or (call[at].symbol == "," and not depth):
            found.append(call[start : at + 1])
            start = at + 1
    return found


def computed(written: Written, tokens: Tokens, shown: Tokens | None = None) -> Variable:
    """An expression, whose last token only ends it. It is named as `shown`, or else as written."""
    expression = parse_tokens(written, tokens, as_in_r=True)
    shown = shown or tokens[:-1]
    columns = {step.at for step in expression.steps if step.operation == "column"}
    pieces = [""]
    for before, token in itertools.pairwise([shown[0], *shown]):
        pieces[-1] += " " * (token.start > before.end)
        if token.start in columns:
            pieces += [token.value, ""]
        else:
            pieces[-1] += written.text[token.start : token.end]
    return Variable("".join(pieces), expression, "either", None, tuple(pieces))


def of_call(written: Written, call: Tokens) -> Variable:
    function, start, given = call[0].symbol, call[0].start, arguments(call)
    if function == "spline":
        if len(given) != 2:
            raise written.error(start, "write spline(x, 4), or spline(x, [40, 55, 70])")
        knots = _knots(written, given[1])
        return replace(computed(written, given[0], call), use="number", knots=knots)
    if function in ("c", "factor", "as.factor", "i", "offset"):
        if len(given) != 1:
            raise written.error(start, f"{call[0].value} takes one argument")
        if function in ("i", "offset"):
            found = computed(written, given[0], call)
            return replace(found, use="number") if found.expression.column else found
        return replace(computed(written, given[0]), use="factor")
    if function not in FUNCTIONS and function != "log":
        advice = _INSTEAD.get(function) or suggestion(function, _CALLS)
        raise written.error(start, f"{quote(call[0].value)} cannot stand here; {advice}")
    return computed(written, [*call, call[-1]])


def of_survival(written: Written, call: Tokens) -> tuple[Variable | None, Variable, Variable]:
    """The start, the time and the event."""
    if len(given := arguments(call)) not in (2, 3):
        raise written.error(0, "write Surv(time, event), or Surv(start, stop, event)")
    keys = ["time", *["time2"] * (len(given) == 3), "event"]
    if [[token.symbol for token in own[:2]] for own in given] == [[key, "="] for key in keys]:
        given = [own[2:] for own in given]  # as R lets them be named
    if (last := given[-1])[0].symbol == "type" and last[1].symbol == "=":
        raise written.error(last[0].start, "only censoring on the right is supported")
    *start, target, event = (computed(written, own) for own in given)
    return start[0] if start else None, target, event


def namer() -> Callable[[Variable], Variable]:
    """Columns are found by name whatever its case, and C(x) is named as x is."""
    taken: set[str] = set()

    def named(variable: Variable) -> Variable:
        numbered = (f"{variable.name} ({count})" for count in itertools.count(2))
        names = itertools.chain([variable.name], numbered)
        name = next(name for name in names if column_key(name) not in taken)
        taken.add(column_key(name))
        return replace(variable, name=name)

    return named


def added(a: Variable, b: Variable) -> Variable:
    steps = (*a.expression.steps, *b.expression.steps, Step("+", 2, a.expression.steps[0].at))
    return Variable(f"{a.name} + {b.name}", replace(a.expression, steps=steps))


def _knots(written: Written, tokens: Tokens) -> int | tuple[float, ...]:
    start, text = tokens[0].start, "".join(token.value + " " for token in tokens[:-1])
    try:
        if any(token.kind not in ("number", "sign") for token in tokens):
            raise ValueError(text)
        if not (text.startswith("[") and text.endswith("] ")):
            return KNOT_COUNTS[KNOT_COUNTS.index(int(text))]
        knots = tuple(float(item.replace("- ", "-")) for item in text[1:-2].split(","))
    except ValueError:
        counts = f"{KNOT_COUNTS[0]} to {KNOT_COUNTS[-1]}"
        problem = f"give a number of knots from {counts}, or a list such as [40, 55, 70]"
        raise written.error(start, problem) from None
    rises = all(a < b for a, b in itertools.pairwise([-1e100, *knots, 1e100]))
    if not (rises and KNOT_COUNTS[0] <= len(knots) <= MOST_KNOTS):
        raise written.error(start, f"a spline takes 3 to {MOST_KNOTS} knots, in rising order")
    return knots
