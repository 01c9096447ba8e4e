"""What the peers tell each other of their data and wishes, before an analysis sums anything."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import msgspec
from msgspec.structs import replace

from peerd.core.errors import InputError, PublicError, disagreement
from peerd.network.collectives.group import Group
from peerd.tables import Description, merge
from peerd.tables.pooled_labels import Labels

T = TypeVar("T")


class Introduction(msgspec.Struct, frozen=True, array_like=True):
    site: int | None = None  # one that has data; None for relays alone
    description: Description | None = None
    wants_lbfgs: bool = False  # see Config.shared_settings
    counts_sites: bool = False  # some site has `min_sites`
    contents: dict[int, bytes] = {}  # each site's token for a `Comparison`

    def merged(self, other: "Introduction") -> "Introduction":
        kinds = ["an objective" if side.description is None else "rows" for side in (self, other)]
        if self.site is not None and other.site is not None and kinds[0] != kinds[1]:
            raise disagreement(self.site, other.site, "the kind of data", *kinds)
        descriptions = [side.description for side in (self, other) if side.description]
        return Introduction(
            other.site if self.site is None else self.site,
            functools.reduce(merge, descriptions) if descriptions else None,
            self.wants_lbfgs or other.wants_lbfgs,
            self.counts_sites or other.counts_sites,
            self.contents | other.contents,
        )


async def introduce(
    group: Group, own: Introduction, beside: T, combine: Callable[[T, T], T], kind: Any
) -> tuple[Introduction, T]:
    """Merge everyone's, and in the same round trip fold a value of the caller's `beside` it."""

    def merged(*sides: list[Any]) -> list[Any]:
        (ours, first), (theirs, second) = (_together(*side) for side in sides)
        try:
            both = combine(first, second)
            return _apart(ours.merged(theirs), both)
        except InputError as error:  # it quotes only what every peer is told
            raise PublicError(str(error), shared=error.shared) from error

    kinds = [tuple[Introduction, kind], tuple[dict[str, Labels], Labels | None]]
    return _together(*await group.fold_apart(_apart(own, beside), merged, kinds))


def _apart(own: Introduction, beside: object) -> list[Any]:
    """The union of levels and classes travels by itself, and names no site."""
    if (whole := own.description) is None:
        return [(own, beside), ({}, None)]
    bare = replace(own, description=replace(whole, levels={}, classes=None))
    return [(bare, beside), (whole.levels, whole.classes)]


def _together(parts: tuple[Introduction, T], labels: tuple[Any, Any]) -> tuple[Introduction, T]:
    bare = parts[0].description
    whole = bare and replace(bare, levels=labels[0], classes=labels[1])
    return replace(parts[0], description=whole), parts[1]
