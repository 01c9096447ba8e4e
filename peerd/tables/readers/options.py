"""The settings that say which columns to use and how a file is written."""

import json
from collections.abc import Iterable
from typing import Annotated, Literal

import msgspec

Missing = Literal["error", "drop", "mean"]
Format = Literal["csv", "parquet", "libsvm", "npz", "xlsx", "sav", "dta", "sas7bdat", "xpt"]

MISSING_VALUES = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N", "?")


class TableOptions(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """What the columns mean. All peers must agree on these."""

    target: str | None = None
    features: tuple[str, ...] | None = None  # None is all of them
    drop: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    missing: Missing = "error"


class FileOptions(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How one file is written. Whatever is left out is detected."""

    format: Format | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header_row: Annotated[int, msgspec.Meta(ge=0)] | None = None
    missing_values: tuple[str, ...] | None = None
    case_sensitive: bool | None = None
    index_base: Literal[0, 1] | None = None
    sheet: str | None = None
    value_labels: bool | None = None

    def missing_cells(self) -> frozenset[str]:
        """The spellings of a missing value; an empty cell is always one."""
        listed = MISSING_VALUES if self.missing_values is None else self.missing_values
        return frozenset(("", *(value.strip() for value in listed)))


def setting(name: str, value: str | int) -> str:
    """A file setting as a user would write it, in peers.toml and as a flag."""
    written = json.dumps(value, ensure_ascii=False)
    return f"file = {{ {name} = {written} }} (or --{name.replace('_', '-')} {written})"


def missing_setting(marks: Iterable[str]) -> str:
    """`missing_values` with all of these marks, since a list replaces the default."""
    written = json.dumps([mark for mark in dict.fromkeys(marks) if mark], ensure_ascii=False)
    return f"file = {{ missing_values = {written} }} (or --missing-values for each)"
