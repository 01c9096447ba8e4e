"""What an answer rests on at one site. Its shape follows from the request, and is alike at all."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.study.release.rules import Objection
from peerd.tables.expressions.kinds import Program
from peerd.tables.people import People

Flags = NDArray[np.bool_]
# With what its groups are compared for nearness: nothing, the sets of the same selection, or all.
Reach = Literal["none", "selection", "study"]

_LOGIC = ("and", "or", "not")


class Grouping(NamedTuple):
    about: str
    codes: NDArray[Any]  # for each of the site's rows, from 0; negative for none
    levels: int
    reach: Reach
    is_counted: bool = True  # each group must have enough people, or none


class Amount(NamedTuple):
    about: str
    values: Vector  # for each of the site's rows
    beside: int | None = None  # the amount that it is added to


class Clusters(NamedTuple):
    about: str
    sizes: NDArray[np.intp]  # the people in each of the site's own
    is_by_site: bool


@dataclass
class Subject:
    chosen: Flags  # by the analyst, whether or not the file has their values
    used: Flags  # those of them that it has
    others: Flags  # that the filters turn down
    people: People
    groupings: list[Grouping] = field(default_factory=list)
    amounts: list[Amount] = field(default_factory=list)
    tallies: list[tuple[str, Any]] = field(default_factory=list)  # more counts of people
    clusters: list[Clusters] = field(default_factory=list)
    concerns: list[Objection] = field(default_factory=list)  # that need no sum
    # The amounts that a released quantile is made of, with its name and its distance from an end.
    quantiles: list[tuple[str, float, Sequence[int]]] = field(default_factory=list)


class Steps:
    """Watches expressions being evaluated, for every step that could set a few rows apart."""

    def __init__(self, raw: Collection[str]) -> None:
        """The `raw` columns' gaps are the file's, and no choice of the analyst's."""
        self.groupings: dict[str, list[Grouping]] = {}  # by the expression's name
        self.amounts: dict[str, list[Amount]] = {}
        self.addends: dict[str, list[tuple[Vector, Vector]]] = {}
        self._raw = raw

    def __call__(
        self, name: str, program: Program, at: int, sources: Sequence[int], values: Sequence[Any]
    ) -> None:
        """`values` has the results of the steps `sources`, and last that of step `at`."""
        *operands, result = values
        operation, kinds = program.steps[at].operation, program.kinds
        groupings, amounts = self.groupings.setdefault(name, []), self.amounts.setdefault(name, [])
        if not np.ndim(result):  # a constant
            return

        def note(codes: Any, levels: int = 2, *, is_counted: bool = True) -> None:
            codes = np.broadcast_to(codes, result.shape)
            groupings.append(
                Grouping(name, codes.astype(np.int16), levels, "selection", is_counted)
            )

        if operation in ("case", "case of"):
            tests = operands[operation != "case" : -1 : 2]
            passes = [test == (1 if operation == "case" else operands[0]) for test in tests]
            note(_first([*passes, True], result.shape), len(passes) + 1)
        elif operation in ("least", "greatest"):
            for operand in operands:
                note(result != operand)
        elif operation == "coalesce":
            first = program.steps[sources[0]]
            if not (first.operation == "column" and first.value in self._raw and len(sources) == 2):
                note(_first([~np.isnan(x) for x in operands], result.shape), len(operands))
        elif operation == "abs":
            note(operands[0] < 0)
        elif operation in ("floor", "ceil", "round"):
            # Its cuts are too many to list, but a row that crosses one turns from odd to even.
            note(_parity(result, *operands[1:]), is_counted=False)
        if operation not in (*_LOGIC, "case"):
            for source, operand in zip(sources, operands, strict=True):
                if kinds[source] == "truth" and np.ndim(operand) and program.steps[source].arity:
                    note(operand == 1)
        if at == len(kinds) - 1 and kinds[at] == "truth":
            note(np.nan_to_num(result, nan=-1))
        elif kinds[at] in ("number", "date"):
            amounts.append(Amount(name, result))
        if operation in "+-" and all(map(np.ndim, operands)):
            self.addends.setdefault(name, []).append((operands[0], operands[1]))


def _first(flags: Sequence[Any], shape: tuple[int, ...]) -> NDArray[np.int16]:
    found = np.zeros(shape, np.int16)
    for index, flag in reversed(list(enumerate(flags))):
        found[np.broadcast_to(flag, shape)] = index
    return found


def _parity(rounded: Vector, digits: Any = 0.0) -> Any:
    """Of the last digit that is kept; negative for a gap."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.rint(rounded * 10.0 ** np.trunc(digits)) % 2, nan=-1)
