"""[columns]: the codebook, which says what values each of a study's columns may have."""

import math
from collections.abc import Mapping
from datetime import date
from typing import Annotated

import msgspec
from msgspec import Meta

from peerd.core.errors import InputError
from peerd.tables.expressions.kinds import NUMBER, Type, date_text, day_of
from peerd.tables.readers.labels import (
    canonical,
    column_key,
    listing,
    quote,
    spelling,
    tidy,
)

Level = str | bool | int | float
Bound = int | float | date

_MOST_WHOLE_VALUES = 1000


class Entry(msgspec.Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    label: str | None = None
    unit: str | None = None
    range: tuple[Bound, Bound] | None = None
    levels: Annotated[tuple[Level, ...], Meta(min_length=1)] | None = None
    identifier: bool = False
    date: bool = False

    @property
    def type(self) -> Type:
        if self.identifier or self.date:
            return Type("identifier" if self.identifier else "date")
        if self.levels is None:
            return NUMBER
        if any(isinstance(level, str) for level in self.levels):
            return Type("text", tuple(map(label_of, self.levels)), True)
        values = tuple(map(float, self.levels))
        return Type("truth" if {*values} <= {0, 1} else "number", values, True)

    @property
    def bounds(self) -> tuple[float, float]:
        low, high = (
            bound if isinstance(bound, int | float) else day_of(bound.isoformat()) or 0.0
            for bound in self.range or (-math.inf, math.inf)
        )
        return low, high

    def whole_values(self) -> tuple[str, ...] | None:
        """The levels of a number that is used as a factor, if its range has few."""
        low, high = self.bounds
        if self.date or not high - low < _MOST_WHOLE_VALUES:
            return None
        return tuple(map(str, range(math.ceil(low), math.floor(high) + 1)))

    def allowed(self) -> str:
        """In words, for a value that is not."""
        if self.levels is not None:
            return f"one of {listing(list(map(str, self.levels)))}"
        what = "a date" if self.date else "a number"
        if self.range is None:
            return what
        low, high = (date_text(x) if self.date else f"{x:.10g}" for x in self.bounds)
        return f"{what} from {low} to {high}"


def label_of(level: Level) -> str:
    """As a reader gives it."""
    return spelling(tidy(level)) if isinstance(level, str) else canonical(level)


def check_codebook(codebook: Mapping[str, Entry]) -> None:
    check_names("columns", codebook)
    for name, entry in codebook.items():
        if problem := _problem(entry):
            raise InputError(f"the codebook's column {quote(name)} {problem}")


def check_names(key: str, table: Mapping[str, object]) -> None:
    seen: dict[str, str] = {}
    for name in table:
        if not column_key(name):
            raise InputError(f"{key} has an empty name")
        if (other := seen.setdefault(column_key(name), name)) != name:
            raise InputError(f"{key} has {quote(other)} and {quote(name)}, which are one name")


def _problem(entry: Entry) -> str | None:
    kinds = [key for key in ("levels", "identifier", "date") if getattr(entry, key)]
    kinds += ["range"] * (entry.range is not None and not entry.date)
    if len(kinds) > 1:
        return f"has both `{kinds[0]}` and `{kinds[1]}`; keep one"
    if any(isinstance(bound, date) != entry.date for bound in entry.range or ()):
        return "needs dates in its range if it has date = true, and numbers if not"
    if not entry.bounds[0] <= entry.bounds[1]:
        return "needs a range that is [lowest, highest]"
    labels = [label_of(level) for level in entry.levels or ()]
    if any(isinstance(x, float) and not math.isfinite(x) for x in entry.levels or ()):
        return "has a level that is not finite"
    if "" in labels:
        return "has an empty level, and an empty cell is always missing"
    if len(set(entry.type.values or ())) < len(labels):
        return "has a level twice"
    return None
