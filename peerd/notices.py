"""A site's warnings, and what of them the other peers may hear."""

import msgspec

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
    "constant": "is constant there, and not at the other sites",
    "last_digits": "varies only in its last digits, and counts as constant",
    "gap_code": "has a value that looks like a code for a missing one",
    "unit": "may be in another unit than at the other sites",
    "coding": "has two values that differ from the other sites' two",
    "fractional": "has fractional weights, which are counted as rows; see `weight_kind`",
    "privacy": "would fail the usual privacy guards",
}


class Notice(msgspec.Struct, frozen=True):
    text: str  # for this site alone
    kind: str  # one of KINDS
    column: str | None = None
