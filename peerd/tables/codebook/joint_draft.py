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
    if kind := next((k for k in ("date", "identifier") if any(k in keys for keys in each)), None):
        if kind == "date" or not any("levels" in keys for keys in each):
            return joined | {kind: True}
    if lists := [keys["levels"] for keys in each if "levels" in keys]:
        levels = list({fold(canonical(x)): x for own in lists for x in own}.values())
        is_sorted = all(own == sorted(own) for own in lists) and len({*map(type, levels)} - {int}) < 2
        return joined | {"levels": sorted(levels) if is_sorted else levels}
    # Other ranges would only be guesses, which no one here has looked at.
    return joined | ({"range": [0, 1]} if ranges and all(r == [0, 1] for r in ranges) else {})
