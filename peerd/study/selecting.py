"""A request's variables at a standing site, and the `Subject` that they make."""

import functools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from peerd.study.release.rules import Objection
from peerd.study.release.subject import Amount, Flags, Grouping, Reach, Steps, Subject
from peerd.tables.codebook.entries import Entry
from peerd.tables.computing import Computed
from peerd.tables.expressions.parsing import Expression
from peerd.tables.formulas.variables import Variable
from peerd.tables.gaps import is_missing
from peerd.tables.loaded import Loaded
from peerd.tables.readers.batch import Coded
from peerd.tables.readers.labels import positions
from peerd.tables.recipe import SITE, Parsed, Work

_MOST_CELLS = 10**5
_MOST_COLUMNS = 2  # of which a quantile is made: one of more could hold a whole row


@dataclass
class Selection:
    parsed: Parsed
    table: Loaded
    variables: Mapping[str, Variable]
    computed: Computed
    steps: Steps  # which has watched the computing

    def subject(self, used: Flags, *, unshown: Collection[str] = ()) -> Subject:
        """The `unshown` variables only divide the rows, and have no result of their own."""
        computed, work = self.computed, self.parsed.work(self.variables)
        required, filtered = _required(self.parsed)
        # A gap in a column that a filter looks at is the analyst's to pick out.
        is_files = self._gaps(work.inputs.keys() - filtered, used)
        chosen = used | (computed.selected & is_files)
        if required:
            passes = np.logical_and.reduce(
                [
                    np.ones_like(used),
                    *(x == 1 for at, x in enumerate(computed.filters) if at not in required),
                ]
            )
            chosen |= passes & self._gaps(set(required.values()) - filtered, used)
        others = np.logical_or.reduce(
            [
                np.zeros_like(used),
                *(x == 0 for at, x in enumerate(computed.filters) if at not in required),
            ]
        )
        subject = Subject(chosen, used, others, computed.people)
        for name in self._names(work):
            subject.groupings += self.steps.groupings.get(name, [])
            subject.amounts += self.steps.amounts.get(name, [])
        shown = {name: v for name, v in self.variables.items() if name not in unshown}
        if SITE not in self.parsed.entries and SITE in self.parsed.work(shown, filters=True).inputs:
            subject.concerns.append(Objection("by_site", SITE))
        return subject

    def cuts(self, names: Iterable[str]) -> list[Grouping]:
        """The comparisons and branches on the way to these variables."""
        work = self.parsed.work({name: self.variables[name] for name in names})
        found = (step for name in self._names(work) for step in self.steps.groupings.get(name, []))
        return [step for step in found if step.is_counted]

    def levels(self, name: str, declared: Sequence[str] | None = None) -> Grouping | None:
        """Of a factor, or a number that is 0 or 1. Its gaps are a last level."""
        values, found = self.computed.rows.values[name], self.computed.rows.types[name]
        own = self.variables[name].expression.column
        entry = self.parsed.entries.get(own or "", Entry())
        is_flag = found.kind == "truth" or (
            entry.bounds == (0, 1) and own not in self.computed.derived
        )
        if (labels := declared or (("0", "1") if is_flag else None)) is None:
            return None
        if isinstance(values, Coded):
            codes = values.recode(positions(values.levels, labels))
        else:
            codes = np.full(len(values), -1, np.int32)
            numbers = np.array([_number(label) for label in labels])
            order = np.argsort(numbers)
            places = order[np.minimum(np.searchsorted(numbers[order], values), len(order) - 1)]
            codes = np.where(numbers[places] == values, places, codes)
        is_made = own is None or own in self.computed.derived
        return Grouping(name, codes, len(labels), "selection" if is_made else "none")

    def emptied(self, name: str, used: Flags) -> Flags:
        """The used rows in which its expression, and not the file, leaves this variable a gap."""
        is_gap = is_missing(self.computed.rows.values[name])
        inputs = self.parsed.work({name: self.variables[name]}).inputs
        return used & is_gap & ~self._gaps(inputs, used & ~is_gap)

    def quantile(self, subject: Subject, name: str, share: float) -> None:
        """Note that a quantile of this variable is released, this far from an end."""
        work, start = self.parsed.work({name: self.variables[name]}), len(subject.amounts)
        if len(work.inputs) > _MOST_COLUMNS:
            subject.concerns.append(Objection("quantile", name))
        for a, b in (pair for own in self._names(work) for pair in self.steps.addends.get(own, [])):
            at = len(subject.amounts)
            subject.amounts += [Amount(name, a, at + 1), Amount(name, b, at)]
        subject.quantiles.append((name, share, range(start, len(subject.amounts))))

    def _names(self, work: Work) -> list[str]:
        return list(dict.fromkeys([*work.derived, *work.variables]))

    def _gaps(self, keys: Iterable[str], kept: Flags) -> Flags:
        """The rows that the file's gaps keep out of `kept`.

        If a row is kept despite its gap, that column explains no loss: the analyst picked the rows.
        """
        gaps = (is_missing(self.table.values[key]) for key in keys if key in self.table.values)
        fatal = (rows for rows in gaps if not (rows & kept).any())
        return functools.reduce(np.logical_or, fatal, np.zeros(self.table.size, bool))


def cells(parts: Sequence[Grouping], reach: Reach) -> Grouping | None:
    if (count := math.prod(part.levels for part in parts)) > _MOST_CELLS:
        return None
    codes = np.zeros(len(parts[0].codes), np.int32)
    for part in parts:
        codes = np.where((codes < 0) | (part.codes < 0), -1, codes * part.levels + part.codes)
    return Grouping(":".join(part.about for part in parts), codes, count, reach)


def _number(label: str) -> float:
    try:
        return float(label)
    except ValueError:
        return math.inf


def _required(parsed: Parsed) -> tuple[dict[int, str], set[str]]:
    """The filters that only say `x is not null`, with their columns; and the others' columns."""
    required = {
        at: key for at, text in enumerate(parsed.filters) if (key := _only_needs(text, parsed))
    }
    others = {str(at): Variable("", x) for at, x in enumerate(parsed.filters) if at not in required}
    return required, set(parsed.work(others).inputs)


def _only_needs(text: Expression, parsed: Parsed) -> str | None:
    if [step.operation for step in text.steps] != ["column", "is null", "not"]:
        return None
    (key,) = text.columns()
    return key if not parsed.work({"": Variable("", text)}).derived else None
