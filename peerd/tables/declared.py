"""Classes and levels that peers.toml lists, so that no site has to say which it has."""

import itertools
from collections.abc import Mapping, Sequence

import msgspec

from peerd.core.errors import InputError
from peerd.tables.description import Description
from peerd.tables.pooled_labels import Labels
from peerd.tables.readers.labels import column_key, is_number, meaning, positions, quote, twins
from peerd.tables.schema import MISSING_LEVEL

Label = str | bool | int | float


def with_declared(
    description: Description,
    levels: Mapping[str, Sequence[Label]],
    classes: Sequence[Label],
    *,
    fills: bool,
) -> Description:
    """The site's description with the declared labels for its own, which must be among them."""
    known, own_classes = dict(description.levels), description.classes
    for name, declared in levels.items():
        if (own := known.get(key := column_key(name))) is not None:
            known[key] = _stand_in(own, [*declared, *[MISSING_LEVEL] * fills], f"levels.{name}")
    if classes and own_classes is not None:
        own_classes = _stand_in(own_classes, classes, "classes")
    return msgspec.structs.replace(description, levels=known, classes=own_classes)


def _stand_in(own: Labels, declared: Sequence[Label], key: str) -> Labels:
    texts = sorted(set(map(str, declared)))
    if (found := positions(own.values, texts)).min(initial=0) < 0:
        problem = f"that problem.{key} does not list"
        raise InputError(
            f"the data has the value {quote(own.values[int(found.argmin())])}, one {problem}. "
            "Add it there at every site, or correct the data",
            shared=f"the data has a value {problem}",
        )
    is_text = all(isinstance(label, str) and label == meaning(label) for label in declared)
    is_text &= not all(map(is_number, texts))  # flags have only text to give
    kept = tuple(sorted(itertools.chain(*twins(texts).values())))
    return Labels(tuple(texts), True, kept, "text" if is_text and key == "classes" else None)
