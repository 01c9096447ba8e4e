"""A site's data, read once and held to the codebook, for any number of requests."""

import copy
from collections.abc import Callable, Collection, Iterator

from peerd.core.errors import InputError
from peerd.tables.codebook.site_table import Rows, SiteTable, Uses
from peerd.tables.readers.batch import Batch, Selection, Source


class _Origin(Source):
    def batches(self, selection: Selection) -> Iterator[Batch]:
        raise NotImplementedError("its rows are in memory")


class Loaded:
    """It has what `compute` needs of a `SiteTable`."""

    def __init__(self, site: SiteTable, is_allowed: Callable[[str], bool]) -> None:
        self.names, self.unasked, self.tallies = site.names, site.unasked, site.tallies
        keys = [key for key in site.names if site.has(key) and is_allowed(key)]
        if not keys:
            raise InputError(f"{site.source.name} has none of the codebook's columns")
        if not (found := list(site.rows(keys, Uses(), whole=True))):
            raise InputError(f"{site.source.name} has no rows")
        self._rows, self.notices = found[0], site.source.notices
        self.values, self.size = self._rows.values, len(self._rows.row_numbers)
        self.source: Source = _Origin(site.source.name)

    def view(self) -> "Loaded":
        """The same rows, with no warnings yet."""
        other = copy.copy(self)
        other.source = _Origin(self.source.name)
        return other

    def has(self, key: str) -> bool:
        return key in self.values

    def index(self, key: str) -> int | None:
        return None

    def rows(self, keys: Collection[str], uses: Uses, *, whole: bool) -> Iterator[Rows]:
        yield self._rows
