"""One codebook for several tables that lie on one machine."""

from collections.abc import Sequence
from typing import Any

from peerd.tables.codebook.draft import draft
from peerd.tables.readers.batch import Source
from peerd.tables.readers.labels import canonical, column_key, fold

Keys = dict[str, Any]


def draft_all(sources: Sequence[Source]) -> dict[str, Keys]:
    found: dict[str, tuple[str, list[Keys]]] = {}
    for source in sources:
        for name, keys in draft(source).items():
            found.setdefault(column_key(name), (name, []))[1].append(keys)
    return {name: _joined(each) for name, each in found.values()}


def _joined(each: Sequence[Keys]) -> Keys:
    """A table in which the column is empty says nothing of it."""
    joined: Keys = next(({"label": keys["label"]} for keys in each if "label" in keys), {})
    ranges = [keys["range"] for keys in each if "range" in keys]
    lists = [keys["levels"] for keys in each if "levels" in keys]
    for kind in ("date", "identifier")[: 1 if lists else 2]:
        if any(kind in keys for keys in each):
            return joined | {kind: True}
    if lists:
        levels = list({fold(canonical(x)): x for own in lists for x in own}.values())
        is_alike = len({isinstance(level, str) for level in levels}) == 1
        is_sorted = is_alike and all(own == sorted(own) for own in lists)
        return joined | {"levels": sorted(levels) if is_sorted else levels}
    # Other ranges would only be guesses, which no one here has looked at.
    return joined | ({"range": [0, 1]} if ranges and all(r == [0, 1] for r in ranges) else {})
