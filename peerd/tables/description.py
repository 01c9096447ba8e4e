"""What a peer tells the others about its table, and how these accounts become one schema."""

import itertools
from collections.abc import Mapping, Sequence

import msgspec

from peerd.core.errors import InputError, PublicError
from peerd.core.limits import MAX_DIMENSION
from peerd.tables.pooled_labels import Given, Labels
from peerd.tables.readers.labels import (
    BOOLEANS,
    MAX_CLASSES,
    column_key,
    fold,
    is_number,
    listing,
    meaning,
    positions,
    quote,
    twins,
)
from peerd.tables.readers.options import setting
from peerd.tables.schema import MISSING_LEVEL, REVISION, Column, Schema

_BINARY = ({"0", "1"}, {"-1", "1"}, {"false", "true"}, {"no", "yes"}, {"n", "y"})
EMPTY = (
    "the selection is empty: no site has a row that passes `where` and has a value in every column "
    "that the fit needs"
)
Label = str | bool | int | float


class Extent(msgspec.Struct, frozen=True, order=True):
    """How far some peers' columns reach, and a peer at which they do."""

    size: int
    peer: int


class Description(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The table of one peer, or of several merged."""

    peer: int  # the lowest id among them, whose order and spelling `names` has
    names: tuple[str, ...] | None = None
    levels: dict[str, Labels] = {}  # by column key
    classes: Labels | None = None
    not_found: tuple[str, ...] = ()  # the names in `drop` that none of them has
    is_empty: bool = False  # it has no row, and so may not know its columns' types
    # Columns without names. An array's width is exact; a LIBSVM file shows only its highest
    # index, and its base only if that was stated or it uses index 0.
    array: Extent | None = None
    stated_zero: Extent | None = None
    stated_one: Extent | None = None
    with_zero: Extent | None = None
    without_zero: Extent | None = None


def _widest(a: Extent | None, b: Extent | None) -> Extent | None:
    return max(filter(None, (a, b)), default=None)


def _check_columns(a: Description, b: Description) -> None:
    if (a.names is None) != (b.names is None):
        named, bare = (a, b) if b.names is None else (b, a)
        raise InputError(
            f"the columns of peer {named.peer} have names and those of peer {bare.peer} have "
            "none, so they cannot be matched. Use one kind of file, or add `features` to the .npz"
        )
    if a.array and b.array and a.array.size != b.array.size:
        raise InputError(
            f"peer {a.array.peer} has {a.array.size} columns and peer {b.array.peer} "
            f"has {b.array.size}"
        )
    differences = []
    for one, other in ((a, b), (b, a)):
        keys = set(map(column_key, other.names or ()))
        if extra := [name for name in one.names or () if column_key(name) not in keys]:
            differences.append(
                f"peer {one.peer} has {listing(extra)}, which peer {other.peer} lacks"
            )
    if differences:
        raise InputError(
            f"the peers' columns differ: {'; '.join(differences)}. "
            "Rename them to match, or leave them out with `drop` or `features`"
        )
    if odd := sorted(a.levels.keys() ^ b.levels.keys()):
        raise InputError(
            f"peers {a.peer} and {b.peer} disagree on whether {listing(odd)} is `categorical`"
        )
    if (a.classes is None) != (b.classes is None):
        raise InputError(f"peers {a.peer} and {b.peer} disagree on whether the target has classes")


def merge(a: Description, b: Description) -> Description:
    """Both accounts in one. The order and grouping of merges make no difference."""
    a, b = (a, b) if a.peer <= b.peer else (b, a)
    if a.is_empty or b.is_empty:
        return a if b.is_empty else b
    _check_columns(a, b)
    return Description(
        peer=a.peer,
        names=a.names,
        levels={key: labels | b.levels[key] for key, labels in a.levels.items()},
        classes=a.classes | b.classes if a.classes and b.classes else None,
        not_found=tuple(name for name in a.not_found if name in b.not_found),
        array=_widest(a.array, b.array),
        stated_zero=_widest(a.stated_zero, b.stated_zero),
        stated_one=_widest(a.stated_one, b.stated_one),
        with_zero=_widest(a.with_zero, b.with_zero),
        without_zero=_widest(a.without_zero, b.without_zero),
    )


def _typed(classes: Sequence[str], given: Given | None) -> tuple[bool | int | float | str, ...]:
    if given == "text" or any(label != meaning(label) for label in classes):
        return tuple(classes)
    if tuple(classes) == BOOLEANS:
        return (False, True)
    if all(is_number(c) and c.lstrip("-").isdigit() and abs(int(c)) < 2**63 for c in classes):
        return tuple(map(int, classes))
    if given == "numbers" and all(is_number(c) and meaning(repr(float(c))) == c for c in classes):
        return tuple(map(float, classes))
    return tuple(classes)


def _settle_classes(labels: Labels) -> tuple[bool | int | float | str, ...]:
    classes = labels.settled()
    if len(classes) < 2:
        raise InputError(
            f"every row of every peer has the class {listing(classes)}; `logistic` needs at "
            "least two. Check `target`"
        )
    if len(classes) > MAX_CLASSES:
        raise InputError(
            f"the target has {len(classes)} distinct values, more than the {MAX_CLASSES} classes "
            'that `logistic` takes. For a continuous target use model = "ridge"'
        )
    folded = {fold(meaning(label)) for label in classes}
    if len(folded) == 4 and any(a | b == folded for a, b in itertools.combinations(_BINARY, 2)):
        raise InputError(
            f"the target has the classes {listing(classes)}, which look like two ways to write "
            "the same two. Write them the same way at all peers. For the codes of an SPSS or "
            f"Stata file in place of their labels, set {setting('value_labels', False)}"
        )
    return _typed(classes, labels.given)


def _settle_nameless(description: Description) -> tuple[int, int | None]:
    """The width and the index base."""
    zero, other = description.with_zero, description.without_zero
    if zero and other and other.size == zero.size + 1:
        raise InputError(
            f"the indices of peer {zero.peer} run from 0 to {zero.size} and those of peer "
            f"{other.peer} up to {other.size} with no 0, so they may count differently. If peer "
            f"{other.peer} counts from 1, set {setting('index_base', 1)} for that peer alone; "
            "if from 0, set 0"
        )
    unstated = 0 if zero else 1
    bases = (
        (zero, 0),
        (other, unstated),
        (description.stated_one, 1),
        (description.stated_zero, 0),
    )
    base = next((base for extent, base in bases if extent), None)
    reaches = [Extent(extent.size + 1 - base, extent.peer) for extent, base in bases if extent]
    widest = max(filter(None, (*reaches, description.array)))
    if (array := description.array) and widest.size > array.size:
        raise InputError(
            f"peer {array.peer} has {array.size} columns and peer {widest.peer} has {widest.size}"
        )
    return widest.size, base


def settle(description: Description) -> Schema:
    """The schema for the peers whose descriptions were merged into this one."""
    if description.is_empty:
        raise PublicError(EMPTY)
    if description.not_found:
        raise InputError(
            f"`drop` names {quote(description.not_found[0])}, but no peer has such a column; "
            f"the columns in use are {listing(description.names or ())}"
        )
    columns, base = None, None
    if description.names is None:
        width, base = _settle_nameless(description)
    else:
        levels = {key: tuple(labels.settled()) for key, labels in description.levels.items()}
        columns = tuple(Column(name, levels.get(column_key(name))) for name in description.names)
        width = sum(column.width for column in columns)
    if width > MAX_DIMENSION or (not width and columns is None):
        raise InputError(f"the data has {width:,} columns; peerd takes 1 to {MAX_DIMENSION:,}")
    classes = _settle_classes(description.classes) if description.classes else None
    return Schema(width=width, columns=columns, classes=classes, index_base=base, revision=REVISION)


def with_declared(
    description: Description,
    levels: Mapping[str, Sequence[Label]],
    classes: Sequence[Label],
    *,
    fills: bool,
) -> Description:
    """With the labels of peers.toml for the site's own, so that it need not say which it has."""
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
