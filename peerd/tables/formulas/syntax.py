"""From a formula's text to its variables and terms."""

import functools
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from peerd.core.errors import PublicError
from peerd.core.limits import MAX_DEPTH, MAX_EFFECTS
from peerd.tables.expressions.tokens import Token, Written
from peerd.tables.formulas.algebra import Algebra
from peerd.tables.formulas.variables import (
    Tokens,
    Variable,
    added,
    arguments,
    computed,
    namer,
    of_call,
    of_survival,
)
from peerd.tables.readers.labels import quote

_UNSUPPORTED = {
    "|": "a random effect goes in brackets and is added to the other terms: x + (1 | g)",
    "/": "`/` is not supported; write a + a:b, or I(a / b) to divide",
    "~": "a formula has only one `~`",
    ")": "this bracket was never opened",
}


_NO_PART = "a random effect can only be added to the other terms, as in x + (1 | g)"
_NO_GROUP = "after `|` stands a column, or a:b, or a/b. For anything else, `derive` a column"


@dataclass(frozen=True)
class Effect:
    """One (terms | group)."""

    group: tuple[str, ...]  # names among the formula's `groups`
    terms: tuple[tuple[int, ...], ...]
    has_intercept: bool

    @property
    def name(self) -> str:
        return ":".join(self.group)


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
    start: Variable | None = None
    groups: tuple[Variable, ...] = ()
    effects: tuple[Effect, ...] = ()  # a feature may be in these alone

    @property
    def all_terms(self) -> list[tuple[int, ...]]:
        """With those that have only a random slope."""
        return list(dict.fromkeys([*self.terms, *(t for x in self.effects for t in x.terms)]))

    @property
    def variables(self) -> list[Variable]:
        roles = (self.target, self.event, self.start, self.offset, *self.strata, *self.groups)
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
        self._effects: list[tuple[list[int], list[int], bool]] = []  # as `Effect`, in bits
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
        start, target, event = self._left(self._tokens[: (tilde := symbols.index("~")) + 1])
        self._at = tilde + 1
        terms = sorted(self._sum(), key=int.bit_count)
        if self._next.kind != "end":
            raise self._unexpected()
        members = list(map(_members, terms))
        random = [bits for groups, slopes, _ in self._effects for bits in (*groups, *slopes)]
        roles: dict[str, list[Variable]] = {"": [], "offset": [], "strata": [], "group": []}
        places = {}
        for at in sorted({at for term in (*terms, *random) for at in _members(term)}):
            variable, role = self._variables[at]
            places[at], place = len(roles[role]), variable.expression.steps[0].at
            roles[role].append(variable)
            if role and any(len(term) > 1 for term in members if at in term):
                raise self._written.error(place, f"{role}() cannot be part of an interaction")
            if variable.expression.column and replace(variable, use="either").identity in (
                replace(one, use="either").identity for one in filter(None, (target, event))
            ):
                raise self._written.error(place, f"{quote(variable.name)} is on both sides of `~`")
        named = namer()
        features = tuple(map(named, roles[""]))
        offsets = roles["offset"]

        def placed(each: list[int]) -> tuple[tuple[int, ...], ...]:
            every = map(_members, sorted(each, key=int.bit_count))
            return tuple(tuple(map(places.__getitem__, t)) for t in every if self._is_term(t))

        fixed = Formula(
            named(target),
            event and named(event),
            named(functools.reduce(added, offsets)) if offsets else None,
            tuple(map(named, roles["strata"])),
            features,
            placed(terms),
            self._has_intercept,
            start and named(start),
            tuple(map(named, roles["group"])),
        )
        names = {1 << at: fixed.groups[to].name for at, to in places.items() if self._is_group(at)}
        effects = (
            Effect(tuple(map(names.__getitem__, groups)), placed(slopes), has_intercept)
            for groups, slopes, has_intercept in self._effects
        )
        return replace(fixed, effects=tuple(dict.fromkeys(effects)))

    def _is_group(self, at: int) -> bool:
        return self._variables[at][1] == "group"

    def _is_term(self, members: list[int]) -> bool:
        return not self._variables[members[0]][1]

    def _left(self, tokens: Tokens) -> tuple[Variable | None, Variable, Variable | None]:
        """The start, the target and the event."""
        is_call = tokens[0].kind == "word" and tokens[1].symbol == "("
        if not is_call or (call := self._call()) != tokens[:-1]:
            return None, computed(self._written, tokens), None
        if call[0].symbol != "surv":
            if (target := of_call(self._written, call)).knots or call[0].symbol == "offset":
                raise self._written.error(0, f"{call[0].symbol}() cannot be the target")
            return None, target, None
        return of_survival(self._written, call)

    def _sum(self) -> list[int]:
        terms: list[int] = []
        was_removing, operator = self._is_removing, self._take("+", "-") or "+"
        while operator:
            self._is_removing = was_removing != (operator == "-")
            if self._is_effect():
                self._effect()
            else:
                terms = self._algebra.apply(operator, terms, self._chain("*", self._interaction))
            operator = self._take("+", "-")
        self._is_removing = was_removing
        return terms

    def _is_effect(self) -> bool:
        """Whether a bracket opens here with a `|` of its own."""
        depth = 0
        for token in itertools.islice(self._tokens, self._at, None):
            depth += (token.symbol == "(") - (token.symbol == ")")
            if not depth or (depth == 1 and token.symbol == "|"):
                break
        return depth == 1 and token.symbol == "|"

    def _effect(self) -> None:
        if self._depth or self._is_removing:
            raise self._error(_NO_PART)
        fixed, self._has_intercept, self._depth = self._has_intercept, True, 1
        self._take("(")
        slopes, groups = self._sum(), list[int]()
        if not (slopes or self._has_intercept):
            raise self._error("this random effect has no term, and no intercept either")
        if not all(self._is_term([at]) for term in slopes for at in _members(term)):
            raise self._error("offset() and strata() cannot be part of a random effect")
        if not (joint := self._take("|")):
            raise self._unexpected()
        while joint != ")":
            if (token := self._next).kind not in ("word", "name"):
                raise self._error(_NO_GROUP)
            column = computed(self._written, [token._replace(kind="name"), token])
            groups = [*groups, self._bit(replace(column, use="factor"), "group")]
            self._at += 1
            if not (joint := self._take(":", "/", ")")):
                raise self._error(_NO_GROUP)
            if joint != ":":
                self._effects.append((groups, slopes, self._has_intercept))
        if len(self._effects) > MAX_EFFECTS:
            raise self._error(f"a formula takes at most {MAX_EFFECTS} random effects")
        if self._next.symbol in ("*", ":", "^"):
            raise self._error(_NO_PART)
        self._has_intercept, self._depth = fixed, 0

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
        if self._is_effect():
            raise self._error(_NO_PART)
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


def _members(term: int) -> list[int]:
    return [at for at in range(term.bit_length()) if term >> at & 1]
