"""For each column, how many values fit, are missing and lie outside. For the site's own eyes."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from peerd.core.errors import InputError
from peerd.tables.codebook.entries import Entry
from peerd.tables.codebook.site_map import Cells, Rule
from peerd.tables.gaps import is_missing
from peerd.tables.readers.batch import place
from peerd.tables.readers.labels import listing, quote

_MOST_PROBLEMS = 10  # in one message; `peerd check` lists all


class ColumnsError(InputError):
    def __init__(self, message: str, lines: Sequence[str]) -> None:
        super().__init__(message, shared="its data does not fit the study's columns")
        self.lines = lines


@dataclass
class _Tally:
    inside: int = 0
    missing: int = 0
    outside: int = 0
    is_excused: bool = False
    problem: str | None = None


class Tallies:
    def __init__(self, source: str, *, has_codebook: bool) -> None:
        self._source, self._has_codebook, self._tallies = source, has_codebook, dict[str, _Tally]()

    @property
    def has_problems(self) -> bool:
        return any(tally.problem for tally in self._tallies.values())

    @contextlib.contextmanager
    def noting(self, name: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self._tallies.setdefault(name, _Tally()).problem = str(error)

    def add(
        self,
        name: str,
        origins: Sequence[str],
        cells: Cells,
        row_numbers: NDArray[np.int64],
        rule: Rule,
        entry: Entry | None,
    ) -> None:
        tally, words = self._tallies.setdefault(name, _Tally()), cells.words
        rows = np.empty(0, np.intp) if words is None else np.flatnonzero(words.codes >= 0)
        lacking = int(np.count_nonzero(is_missing(cells.values)))
        tally.inside += len(row_numbers) - lacking
        tally.missing += lacking - len(rows)
        tally.outside += len(rows)
        tally.is_excused = rule.outside == "missing"
        if words is None or not len(rows) or tally.is_excused or tally.problem:
            return
        where = place(self._source, row_numbers[rows[0]], name)
        if rule.origin is not None and origins:
            where += f" (from {listing(origins)})"
        value, allowed = quote(words.levels[words.codes[rows[0]]]), (entry or Entry()).allowed()
        if rule.values:
            allowed = f"listed in map.{name}.values"
        elif entry is None and cells.kind == "date":
            allowed = "a date"
        tally.problem = f"{where}: {value} is not {allowed}"

    def lines(self, absent: Sequence[str] = ()) -> list[str]:
        width = max(map(len, ["column", *self._tallies]))
        lines = [f"{'column':{width}}   in range    missing    outside"]
        for name, tally in self._tallies.items():
            counts = (tally.inside, tally.missing, tally.outside)
            figures = "".join(f"{count:11,}" if any(counts) else f"{'-':>11}" for count in counts)
            note = "  taken as missing" * bool(tally.is_excused and tally.outside)
            lines.append(f"{name:{width}}{figures}{note}")
        lines += [f"{name}: not in the file" for name in absent]
        return lines + [f"problem: {text}" for text in self._problems()]

    def check(self) -> None:
        if not (problems := self._problems()):
            return
        if (more := len(problems) - _MOST_PROBLEMS) > 0:
            problems[_MOST_PROBLEMS:] = [f"`peerd check --offline` lists {more} more"]
        advice = (
            "Say what such values mean under [map.COLUMN] in this site's own file (--policy), with "
            "`from`, `values`, `missing`, `outside` or a date's `format`"
        )
        if not self._has_codebook:
            advice += (
                "; or list a mark for a gap in `missing_values`. For a column of categories, "
                "write C(x) in a formula or list it in `categorical`"
            )
        is_of_values = any(t.problem and t.outside for t in self._tallies.values())
        raise ColumnsError("; ".join(problems) + f". {advice}" * is_of_values, self.lines())

    def _problems(self) -> list[str]:
        return [
            tally.problem + (f", nor are {tally.outside - 1:,} more" if tally.outside > 1 else "")
            for tally in self._tallies.values()
            if tally.problem
        ]
