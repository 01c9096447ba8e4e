"""A site's warnings, and what of them the other peers may hear."""

from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from peerd.core.text import peer_called

# What another peer is told in place of a warning's text, which may quote a cell.
KINDS = {
    "header": "may have its header in another place than was read",
    "index_base": "may count its columns from another index than was read",
    "encoding": "may be in another encoding than was read",
    "decimal": "may have another decimal mark than was read",
    "gap_mark": "has a label that may mark a missing value",
    "durations": "holds durations, which are read as numbers",
    "periods": "holds periods, which are read as their count",
    "codes": "has value labels, but its codes are used",
    "class_order": "has value labels that reverse the order of its codes",
    "formulas": "has formulas that may never have been calculated",
    "merged": "has merged cells",
    "spelling": "has labels that may be other spellings of each other, or of another site's",
    "amounts": "is read as categories, but may hold amounts",
    "identifier": "may only identify rows",
    "repeats": "may identify records, and repeats, so the rows may not be independent",
    "unused": "is not used, though it may be meant to be",
    "totals": "has a row that may hold the totals of other rows",
    "empty": "is empty",
    "order": "has categories whose order is not kept without a codebook",
    "no_rows": "has no row that the fit can use, so that site adds nothing",
    "undefined": "has no finite value in some rows, which count as missing",
    "constant": "is constant there, and not at the other sites",
    "last_digits": "varies only in its last digits, and counts as constant",
    "gap_code": "has a value that looks like a code for a missing one",
    "unit": "may be in another unit than at the other sites",
    "coding": "has two values that differ from the other sites' two",
    "fractional": "has fractional weights, which are counted as rows; see `weight_kind`",
    "privacy": "would fail the usual privacy guards",
    "settings": "is read by the site's own file settings, and not by those of peers.toml",
    "more": "has more columns that differ from the other sites'",
}


class Notice(msgspec.Struct, frozen=True):
    text: str  # for this site alone
    kind: str  # one of KINDS
    column: str | None = None


class Remark(msgspec.Struct, frozen=True, omit_defaults=True):
    """A notice as the other peers hear it."""

    site: int
    column: str | None
    kind: str
    name: str | None = None  # the site's

    def __str__(self) -> str:
        what = "data" if self.column is None else f"column {self.column[:100]!r}"
        meaning = KINDS.get(self.kind, "has a warning")
        return f"{peer_called(self.site, self.name)}'s {what} {meaning}; that site's log says more"


class Pooled(msgspec.Struct, frozen=True):
    """`pooled` in result.json."""

    rows_dropped: int
    cells_filled: int
    warnings: tuple[Remark, ...]

    def __str__(self) -> str:
        return f"{self.rows_dropped:,} rows dropped, {self.cells_filled:,} cells filled"


def in_full(warnings: Iterable[str], pooled: Mapping[str, Any] | None) -> list[str]:
    """A result's warnings less the remarks, for a reader who has every site's own words."""
    remarks = {str(Remark(**remark)) for remark in pooled["warnings"]} if pooled else set()
    return [text for text in warnings if text not in remarks]
