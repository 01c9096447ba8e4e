"""A site's data, read once and held to the codebook, for any number of requests."""

import copy
from collections.abc import Callable, Collection, Iterator

from peerd.core.errors import InputError
from peerd.tables.codebook.site_table import Rows, SiteTable, Uses
from peerd.tables.people import People
from peerd.tables.readers.batch import Batch, Selection, Source


class _Origin(Source):
    def batches(self, selection: Selection) -> Iterator[Batch]:
        raise NotImplementedError("its rows are in memory")


class Loaded:
    """It has what `compute` needs of a `SiteTable`."""

    def __init__(
        self, site: SiteTable, is_allowed: Callable[[str], bool], identifiers: Collection[str]
    ) -> None:
        """An identifier that is not allowed still tells the `people`, since no request sees it."""
        self.names, self.unasked, self.tallies = site.names, site.unasked, site.tallies
        keys = [key for key in site.names if site.has(key) and is_allowed(key)]
        if not keys:
            raise InputError(f"{site.source.name} has none of the codebook's columns")
        own = [key for key in identifiers if site.has(key)]
        if not (found := list(site.rows(dict.fromkeys([*keys, *own]), Uses(), whole=True))):
            raise InputError(f"{site.source.name} has no rows")
        (numbers, values, types), self.notices = found[0], site.source.notices
        self.values, self.size = {key: values[key] for key in keys}, len(numbers)
        self._rows = Rows(numbers, self.values, {key: types[key] for key in keys})
        self.people = People.of(self.size, (values[key] for key in own), bool(identifiers))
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
