"""From tokens to steps in postfix order, so that nothing after this needs recursion.

sqlglot has the grammar. It sees one level of brackets at a time, with a placeholder for each
operand: so no user's word can be one of its keywords, its work is linear however deep the
brackets go, and each step knows its place in the text.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from peerd.core.limits import MAX_DEPTH
from peerd.core.text import suggestion
from peerd.tables.expressions.tokens import Token, Written
from peerd.tables.readers.labels import column_key, quote

_MANY = 10**4
# The fewest and the most arguments.
FUNCTIONS = {
    **dict.fromkeys(("abs", "ln", "log10", "exp", "sqrt", "floor", "ceil", "year"), (1, 1)),
    **dict.fromkeys(("coalesce", "least", "greatest"), (1, _MANY)),
    **{"nullif": (2, 2), "power": (2, 2), "round": (1, 2)},
}
_CONSTANTS = {"null": ("null", None), "true": ("truth", 1.0), "false": ("truth", 0.0)}
_BINARY = {"Add": "+", "Sub": "-", "Mul": "*", "Div": "/", "Pow": "power", "And": "and", "Or": "or"}
_TESTS = {"EQ": "=", "NEQ": "<>", "LT": "<", "LTE": "<=", "GT": ">", "GTE": ">="}
_INFIX = {*_TESTS.values(), "==", "!=", *"+-*/^", "and", "or", "between", "in", "is"}
_COMPARISONS = {*_TESTS.values(), "in", "between"}
_CHOICES = {"case", "case of", "coalesce", "nullif", "least", "greatest"}
_CLAUSES = {"when", "then", "else"}
_KEYWORDS = {*_CLAUSES, "and", "or", "between", "in", "is", "not", "case", "end"}
_BEFORE_NOT = {*_CLAUSES, "", "(", ",", "and", "or", "not", "case", "is"}
_UNSUPPORTED = {"select", "from", "like", "ilike", "as", "over", "exists", "cast", "interval"}


class Step(NamedTuple):
    """It takes the last `arity` values, and leaves one."""

    operation: str
    arity: int
    at: int
    value: Any = None  # a column's name, or a constant


@dataclass(frozen=True)
class Expression:
    written: Written
    steps: tuple[Step, ...]

    def columns(self) -> dict[str, Step]:
        """By key, with the first place of each."""
        found = [step for step in self.steps if step.operation == "column"]
        first = {column_key(step.value): step for step in reversed(found)}
        return {key: first[key] for key in (column_key(step.value) for step in found)}

    def beside_text(self) -> set[str]:
        """The keys of the columns that are compared with a text, or stand in for one."""
        found: set[str] = set()
        stack: list[tuple[set[str], bool]] = []  # the columns whose value it may be; or a text
        for step in self.steps:
            operands = stack[len(stack) - step.arity :]
            keys = {key for own, _ in operands for key in own}
            has_text = step.operation == "text" or any(is_text for _, is_text in operands)
            if step.operation == "case":  # whose conditions are not among its values
                keys = {key for own, _ in operands[1::2] + operands[-1:] for key in own}
            elif step.operation == "case of":
                tests = [operands[0], *operands[1:-1:2]]
                found |= {key for own, _ in tests for key in own if any(x for _, x in tests)}
                operands = operands[2::2] + operands[-1:]
                keys, has_text = (
                    {k for own, _ in operands for k in own},
                    any(x for _, x in operands),
                )
            found |= keys if has_text and step.operation in _CHOICES | _COMPARISONS else set()
            keys = {column_key(step.value)} if step.operation == "column" else keys
            passes = not step.arity or step.operation in _CHOICES
            stack[len(stack) - step.arity :] = [(keys, has_text) if passes else (set(), False)]
        return found

    @property
    def column(self) -> str | None:
        """The key of the column, if that is all it is."""
        return next(iter(self.columns()), None) if len(self.steps) == 1 else None


def of_column(key: str, name: str) -> Expression:
    return Expression(Written(key, name), (Step("column", 0, 0, name),))


@functools.lru_cache(maxsize=64)  # a request is checked more than once
def parse(key: str, text: str) -> Expression:
    written = Written(key, text)
    return parse_tokens(written, written.tokens())


@dataclass
class _Level:
    """What is open: the whole, a bracket, a function, the list of an `in`, or a `case`."""

    opener: Token
    kind: str
    words: list[str] = field(default_factory=list)
    items: list[list[Step]] = field(default_factory=list)


def parse_tokens(written: Written, tokens: Sequence[Token], *, as_in_r: bool = False) -> Expression:
    """The last token only marks the end. `log` is the natural logarithm `as_in_r`."""
    tokens = [*tokens[:-1], tokens[-1]._replace(kind="end")]
    if len(tokens) == 2 and tokens[0].kind == "word" and tokens[0].symbol in _KEYWORDS:
        tokens[0] = tokens[0]._replace(kind="name")  # such as a column `case` or `end`
    return Expression(written, tuple(_Parser(written, tokens, as_in_r).steps()))


class _Parser:
    def __init__(self, written: Written, tokens: Sequence[Token], as_in_r: bool) -> None:
        self._error, self._tokens, self._as_in_r = written.error, tokens, as_in_r
        self._levels = [_Level(tokens[0], "whole")]
        self._operands: list[list[Step]] = []
        self._prefixes = 0  # signs and `not`s in a row, which nest like brackets

    def steps(self) -> list[Step]:
        at, wants_value = 0, True
        while self._tokens[at].kind != "end" or wants_value:
            at, wants_value = self._value(at) if wants_value else self._operator(at)
            if len(self._levels) - 1 + self._prefixes > MAX_DEPTH:
                raise self._error(self._tokens[at].start, f"nested more than {MAX_DEPTH} deep")
        if (level := self._levels[-1]).kind != "whole":
            lack = "`case` has no `end`" if level.kind == "case" else "bracket is never closed"
            raise self._error(level.opener.start, f"this {lack}")
        return self._flat(level)

    def _value(self, at: int) -> tuple[int, bool]:
        """Take a value or its start. Return the next index, and whether a value is still due."""
        token, words = self._tokens[at], self._levels[-1].words
        symbol, before = token.symbol, self._tokens[at - 1].symbol if at else ""
        if token.kind == "end":
            raise self._error(token.start, "a value is missing")
        after = self._tokens[at + 1]
        if symbol in ("-", "+") or (symbol == "not" and before in _BEFORE_NOT):
            self._prefixes += 1
            words += [symbol] * (symbol != "+")
            return at + 1, True
        if (symbol, before) == ("when", "case"):
            words.append(symbol)
        elif symbol in ("(", "case"):
            kind = "in" if (before, symbol) == ("in", "(") else symbol
            self._levels.append(_Level(token, kind, ["case"] * (kind == "case")))
        elif token.kind == "sign" or symbol in _KEYWORDS:
            hint = f". If {symbol} is a column, put it in double quotes" * (token.kind == "word")
            raise self._error(token.start, f"a value is missing before `{symbol}`{hint}")
        elif token.kind == "word" and after.symbol == "(":
            self._levels.append(_Level(token, self._function(token)))
            return at + 2, True
        elif symbol == "date" and after.kind == "text":
            self._push([Step("date", 0, token.start, after.value)])
            return at + 2, False
        else:
            self._push([self._leaf(token)])
            return at + 1, False
        return at + 1, True

    def _operator(self, at: int) -> tuple[int, bool]:
        token, level = self._tokens[at], self._levels[-1]
        symbols = [token.symbol for token in self._tokens[at : at + 3]]
        symbol = symbols[0]
        for phrase in (["is", "null"], ["is", "not", "null"], ["not", "in"], ["not", "between"]):
            if symbols[: len(phrase)] == phrase:
                level.words += phrase if symbol == "is" else [symbol]
                return at + (len(phrase) if symbol == "is" else 1), False
        if symbol == "is":
            raise self._error(token.start, "write `is null` or `is not null`")
        if symbol == "in" and symbols[1] != "(":
            raise self._error(token.start, "`in` takes a list in brackets, as in x in (1, 2)")
        if symbol in _INFIX or (symbol in _CLAUSES and level.kind == "case"):
            level.words.append("=" if symbol == "==" else symbol)
        elif symbol == "," and level.kind not in ("whole", "(", "case"):
            level.items.append(self._flat(level))
        elif symbol == ("end" if level.kind == "case" else ")") and level.kind != "whole":
            self._close()
            return at + 1, False
        else:
            words = {symbol, self._tokens[at - 1].symbol, *symbols[1:2] * (symbol == "not")}
            if odd := sorted(words & _UNSUPPORTED):
                raise self._error(token.start, f"`{odd[0]}` is not allowed")
            hint = {"|": "; write `or`", "end": "", ")": "", ",": ""}.get(
                symbol, "; an operator may be missing, or double quotes around a name with spaces"
            )
            raise self._error(token.start, f"{quote(token.value)} cannot stand here{hint}")
        return at + 1, True

    def _leaf(self, token: Token) -> Step:
        if token.kind == "number":
            if not math.isfinite(number := float(token.value)):
                raise self._error(token.start, "this number is too large")
            return Step("number", 0, token.start, number)
        operation, value = _CONSTANTS.get(token.symbol, ("column", token.value))
        return Step("text" if token.kind == "text" else operation, 0, token.start, value)

    def _function(self, token: Token) -> str:
        name = {"ceiling": "ceil", "pow": "power"}.get(token.symbol, token.symbol)
        if name == "log" and not self._as_in_r:
            raise self._error(token.start, "databases differ on `log`; write ln or log10")
        if name not in FUNCTIONS and name != "log":
            problem = f"{quote(token.value)} is no function that peerd knows"
            raise self._error(token.start, f"{problem}; {suggestion(name, FUNCTIONS)}")
        return "ln" if name == "log" else name

    def _push(self, steps: list[Step]) -> None:
        self._levels[-1].words.append(f"c{len(self._operands)}")
        self._operands.append(steps)
        self._prefixes = 0

    def _close(self) -> None:
        level = self._levels.pop()
        level.words += ["end"] * (level.kind == "case")
        items = [*level.items, self._flat(level)]
        if level.kind == "in":
            words = self._levels[-1].words
            for index, item in enumerate(items):
                words.append("," if index else "(")
                self._push(item)
            words.append(")")
            return
        steps = [step for item in items for step in item]
        if level.kind in FUNCTIONS:
            least, most = FUNCTIONS[level.kind]
            if not least <= len(items) <= most:
                count = f"{least} or {most}" if least < most else least
                raise self._error(level.opener.start, f"{level.kind} takes {count} argument(s)")
            steps.append(Step(level.kind, len(items), level.opener.start))
        self._push(steps)

    def _flat(self, level: _Level) -> list[Step]:
        words, level.words = level.words, []
        if len(words) == 1:
            return self._operands[int(words[0][1:])]
        import sqlglot

        start = next(self._operands[int(w[1:])][0].at for w in words if w[1:].isdigit())
        try:
            tree = sqlglot.parse_one(" ".join(words), read="postgres")
        except (sqlglot.errors.SqlglotError, RecursionError) as error:
            raise self._error(start, "this is no valid expression") from error
        steps: list[Step] = []
        places: list[int] = []  # of the values so far
        due: list[Any] = [tree]
        while due:
            if isinstance(node := due.pop(), Step):
                places[len(places) - node.arity :] = [at := places[-node.arity]]
                steps.append(node._replace(at=at))
            elif type(node).__name__ == "Column":
                steps += (own := self._operands[int(node.name[1:])])
                places.append(own[-1].at)
            else:
                due += reversed(self._parts(node, start))
        return steps

    def _parts(self, node: Any, at: int) -> list[Any]:
        """A node's operands and then its steps. All else is refused."""
        kind, known = type(node).__name__, getattr(node, "args", {})
        operands = [known.get("this")]
        if kind == "Paren":
            return operands
        if kind in _BINARY or kind in _TESTS:
            operation, operands = (_BINARY | _TESTS)[kind], [node.this, node.expression]
        elif kind in ("Neg", "Not", "Is"):
            operation = {"Neg": "negative", "Not": "not", "Is": "is null"}[kind]
        elif kind == "In":
            operation, operands = "in", [node.this, *node.expressions]
        elif kind == "Between":
            operation, operands = "between", [node.this, known.get("low"), known.get("high")]
        elif kind == "Case" and known.get("ifs"):
            operation, operands = ("case of", operands) if node.this else ("case", [])
            operands += [part for one in known["ifs"] for part in (one.this, one.args.get("true"))]
            operands += filter(None, [known.get("default")])
        else:
            raise self._error(at, "this is no valid expression")
        inner = {type(operand).__name__ for operand in operands}
        # Databases differ on these, and mathematics from both.
        tests = {*_TESTS, "Is", "In", "Between"}
        if kind not in ("And", "Or", "Not", "Case") and inner & {*tests, "Not"}:
            raise self._error(at, "join two comparisons with `and`, or put one in brackets")
        if kind == "Pow" and type(node.this).__name__ in ("Neg", "Pow"):
            raise self._error(at, "use brackets to say what is raised to the power")
        negation = [Step("not", 1, at)] * bool(known.get("negate"))
        return [*operands, Step(operation, len(operands), at), *negation]
