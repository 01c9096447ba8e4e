"""From a formula's text to its variables and terms."""

import functools
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from peerd.core.errors import PublicError
from peerd.core.limits import MAX_DEPTH
from peerd.tables.expressions.tokens import Token, Written
from peerd.tables.formulas.algebra import Algebra
from peerd.tables.formulas.variables import Tokens, Variable, added, arguments, computed, of_call
from peerd.tables.readers.labels import column_key, quote

_UNSUPPORTED = {
    "|": "mixed models, as with (1 | g), are not supported",
    "/": "`/` is not supported; write a + a:b, or I(a / b) to divide",
    "~": "a formula has only one `~`",
    ")": "this bracket was never opened",
}


@dataclass(frozen=True)
class Formula:
    """No two of its variables have one name."""

    target: Variable
    event: Variable | None
    offset: Variable | None
    strata: tuple[Variable, ...]
    features: tuple[Variable, ...]
    terms: tuple[tuple[int, ...], ...]  # as indices of `features`, the shortest first
    has_intercept: bool

    @property
    def variables(self) -> list[Variable]:
        roles = (self.target, self.event, self.offset, *self.strata)
        return [*self.features, *filter(None, roles)]


@functools.lru_cache(maxsize=16)
def parse_formula(text: str) -> Formula:
    return _Parser(Written("problem.formula", text)).formula()


class _Parser:
    def __init__(self, written: Written) -> None:
        self._written, self._tokens, self._at = written, written.tokens(), 0
        self._algebra = Algebra(self._error)
        self._variables: list[tuple[Variable, str]] = []  # each with its role, if it has one
        self._bits: dict[object, int] = {}
        self._depth, self._constants = 0, 0
        self._has_intercept, self._is_removing = True, False

    @property
    def _next(self) -> Token:
        return self._tokens[self._at]

    def _error(self, problem: str) -> PublicError:
        return self._written.error(self._next.start, problem)

    def _take(self, *symbols: str) -> str:
        is_there = (symbol := self._next.symbol) in symbols
        self._at += is_there
        return symbol * is_there

    def formula(self) -> Formula:
        symbols = [token.symbol for token in self._tokens]
        if "~" not in symbols[1:]:
            raise self._error("write the target, `~` and the terms, as in y ~ x + z")
        target, event = self._left(self._tokens[: (tilde := symbols.index("~")) + 1])
        self._at = tilde + 1
        terms = sorted(self._sum(), key=int.bit_count)
        if self._next.kind != "end":
            raise self._unexpected()
        members = [[at for at in range(t.bit_length()) if t >> at & 1] for t in terms]
        roles: dict[str, list[Variable]] = {"": [], "offset": [], "strata": []}
        places = {}
        for at in sorted({at for term in members for at in term}):
            variable, role = self._variables[at]
            places[at], start = len(roles[role]), variable.expression.steps[0].at
            roles[role].append(variable)
            if role and any(len(term) > 1 for term in members if at in term):
                raise self._written.error(start, f"{role}() cannot be part of an interaction")
            if variable.expression.column and replace(variable, use="either").identity in (
                replace(one, use="either").identity for one in filter(None, (target, event))
            ):
                raise self._written.error(start, f"{quote(variable.name)} is on both sides of `~`")
        named = _namer()
        features = tuple(map(named, roles[""]))
        offsets = roles["offset"]
        return Formula(
            named(target),
            event and named(event),
            named(functools.reduce(added, offsets)) if offsets else None,
            tuple(map(named, roles["strata"])),
            features,
            tuple(tuple(map(places.__getitem__, t)) for t in members if self._is_term(t)),
            self._has_intercept,
        )

    def _is_term(self, members: list[int]) -> bool:
        return not self._variables[members[0]][1]

    def _left(self, tokens: Tokens) -> tuple[Variable, Variable | None]:
        is_call = tokens[0].kind == "word" and tokens[1].symbol == "("
        if not is_call or (call := self._call()) != tokens[:-1]:
            return computed(self._written, tokens), None
        if call[0].symbol != "surv":
            if (target := of_call(self._written, call)).knots or call[0].symbol == "offset":
                raise self._written.error(0, f"{call[0].symbol}() cannot be the target")
            return target, None
        if len(given := arguments(call)) != 2:
            delayed = "Surv(start, stop, event) is not supported; " * (len(given) == 3)
            raise self._written.error(0, f"{delayed}write Surv(time, event)")
        if [[token.symbol for token in own[:2]] for own in given] == [
            ["time", "="],
            ["event", "="],
        ]:
            given = [own[2:] for own in given]  # as R lets them be named
        return computed(self._written, given[0]), computed(self._written, given[1])

    def _sum(self) -> list[int]:
        terms: list[int] = []
        was_removing, operator = self._is_removing, self._take("+", "-") or "+"
        while operator:
            self._is_removing = was_removing != (operator == "-")
            terms = self._algebra.apply(operator, terms, self._chain("*", self._interaction))
            operator = self._take("+", "-")
        self._is_removing = was_removing
        return terms

    def _interaction(self) -> list[int]:
        return self._chain(":", self._power)

    def _chain(self, operator: str, operand: Callable[[], list[int]]) -> list[int]:
        constants, terms = self._constants, operand()
        while self._take(operator):
            terms = self._algebra.apply(operator, terms, operand())
            if self._constants > constants:
                raise self._error(f"0 and 1 can only be added or removed, not used with {operator}")
        return terms

    def _power(self) -> list[int]:
        terms = self._atom()
        if self._take("^"):
            if len(terms) == 1:  # R would leave it as it is, without a word
                raise self._error("`^` crosses terms, as in (a + b)^2; for a square write I(x^2)")
            if self._next.kind != "number" or not re.fullmatch("[1-9][0-9]{0,3}", self._next.value):
                raise self._error("`^` takes a whole number from 1")
            terms = self._algebra.power(terms, int(self._next.value))
            self._at += 1
        return terms

    def _atom(self) -> list[int]:
        token = self._next
        if self._take("("):
            self._depth += 1
            if self._depth > MAX_DEPTH:
                raise self._error(f"nested more than {MAX_DEPTH} deep")
            terms = self._sum()
            self._depth -= 1
            if not self._take(")"):
                raise self._unexpected()
            return terms
        if token.kind == "number":
            if token.value not in ("0", "1"):
                raise self._error("only 0 and 1 stand alone; put arithmetic in I(…)")
            self._has_intercept = (token.value == "1") != self._is_removing
            self._at, self._constants = self._at + 1, self._constants + 1
            return []
        if token.kind not in ("word", "name"):
            raise self._error(_UNSUPPORTED.get(token.symbol, "a term is missing"))
        if token.kind == "name" or self._tokens[self._at + 1].symbol != "(":
            self._at += 1
            return [self._bit(computed(self._written, [token._replace(kind="name"), token]))]
        call = self._call()
        if token.symbol == "strata":
            every = (computed(self._written, given) for given in arguments(call))
            return [self._bit(replace(one, use="factor"), "strata") for one in every]
        return [self._bit(of_call(self._written, call), "offset" * (token.symbol == "offset"))]

    def _call(self) -> Tokens:
        start, depth = self._at, 0
        for at in range(start + 1, len(self._tokens)):
            depth += (self._tokens[at].symbol == "(") - (self._tokens[at].symbol == ")")
            if not depth:
                self._at = at + 1
                return self._tokens[start : self._at]
        raise self._written.error(self._tokens[start + 1].start, "this bracket is never closed")

    def _bit(self, variable: Variable, role: str = "") -> int:
        at = self._bits.setdefault((variable.identity, role), len(self._bits))
        if at == len(self._variables):
            self._variables.append((variable, role))
        return 1 << at

    def _unexpected(self) -> PublicError:
        if self._next.kind == "end":
            return self._error("a bracket is never closed")
        advice = "join terms with `+`, put arithmetic in I(…), and a name with spaces in backticks"
        problem = f"{quote(self._next.value)} cannot stand here; {advice}"
        return self._error(_UNSUPPORTED.get(self._next.symbol, problem))


def _namer() -> Callable[[Variable], Variable]:
    """Columns are found by name whatever its case, and C(x) is named as x is."""
    taken: set[str] = set()

    def named(variable: Variable) -> Variable:
        numbered = (f"{variable.name} ({count})" for count in itertools.count(2))
        names = itertools.chain([variable.name], numbered)
        name = next(name for name in names if column_key(name) not in taken)
        taken.add(column_key(name))
        return replace(variable, name=name)

    return named
