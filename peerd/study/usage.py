"""What became of a site's rows."""

from collections import Counter
from collections.abc import Mapping, Sequence

import msgspec

from peerd.tables.readers.labels import quote

_MOST_COLUMNS = 8


class Usage(msgspec.Struct, frozen=True):
    """`data` in result.json. A row that lacks two values counts under both columns."""

    rows_used: int
    rows_dropped: int
    dropped: dict[str, int]
    filled: dict[str, int]

    @classmethod
    def total(cls, sites: Sequence["Usage"]) -> "Usage":
        return cls(
            sum(site.rows_used for site in sites),
            sum(site.rows_dropped for site in sites),
            dict(sum((Counter(site.dropped) for site in sites), Counter[str]())),
            dict(sum((Counter(site.filled) for site in sites), Counter[str]())),
        )

    def __str__(self) -> str:
        dropped = f"{self.rows_dropped:,} dropped{_by_column(self.dropped)}"
        filled = f"{sum(self.filled.values()):,} cells filled{_by_column(self.filled)}"
        return f"{self.rows_used:,} used, {dropped}, {filled}"


def _by_column(counts: Mapping[str, int]) -> str:
    most = Counter(counts).most_common(_MOST_COLUMNS)
    parts = [f"{count:,} missing in {quote(name)}" for name, count in most]
    if len(counts) > len(most):
        parts.append(f"{len(counts) - len(most)} more columns")
    return f" ({', '.join(parts)})" if parts else ""
