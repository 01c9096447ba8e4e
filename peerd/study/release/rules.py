"""[release] in a site's own file, and what a site may hold against an answer."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from peerd.tables.readers.labels import quote

Count = Annotated[int, Meta(ge=0, le=10**9)]
Check = Literal[
    "rows", "count", "leverage", "dominance", "quantile", "nearness", "by_site", "holds"
]

# The analyst hears these, so none has a number.
_REASONS: dict[str, str] = {
    "rows": "too few rows or people are selected. Widen `where`, or leave out columns with "
    "many gaps",
    "count": "{} has a group with too few rows or people. Merge its levels, move its cut, or "
    "leave it out",
    "leverage": "the model's columns single out a row or person. Use fewer terms, or coarser ones",
    "dominance": "a few rows or people make up nearly all of {}. Take its logarithm, or leave "
    "it out",
    "quantile": "a quantile of {} would show too much of one row. List the knots, or use more rows",
    "nearness": "the rows of {} are nearly those of the earlier request {}. Take just the "
    "same rows "
    "as there, or clearly others",
    "by_site": "{} shows one site's own result. Leave out `site`, or ask the sites for "
    "by_site = true",
    "holds": "so many of this analyst's requests were held or failed today that all wait "
    "for a person",
}


class Rules(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    min_rows: Count = 10
    min_count: Count = 5
    max_leverage: Annotated[float, Meta(gt=0, le=1)] = 0.9
    by_site: bool = False
    strict: bool = False
    approve: Literal["held", "all"] = "held"
    analysts: tuple[str | int, ...] | None = None
    max_holds: Count = 20


class Objection(msgspec.Struct, frozen=True, array_like=True):
    check: Check
    about: str | None = None  # a term; None is the selection
    earlier: str = ""

    def __str__(self) -> str:
        what = "the selection" if self.about is None else quote(self.about)
        return f"{self.check}: {_REASONS[self.check].format(what, self.earlier)}"
