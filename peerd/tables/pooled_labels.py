"""How the labels of all peers become the levels of a column, or the classes of the target."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, Self

import msgspec

from peerd.core.errors import InputError
from peerd.tables.readers.batch import Coded
from peerd.tables.readers.labels import (
    fold,
    listing,
    meaning,
    positions,
    quote,
    sort_labels,
    twins,
    without_point,
)
from peerd.tables.readers.options import setting

Given = Literal["text", "numbers"]


class Labels(msgspec.Struct, frozen=True, omit_defaults=True):
    """The classes of a target, or the levels of a categorical column, as they are spelt."""

    values: tuple[str, ...]
    # Unless some peer says so, "Yes" here and "yes" there are two spellings of one label.
    case_sensitive: bool
    twins: tuple[str, ...] = ()  # the labels that one file keeps apart from others of their value
    given: Given | None = None  # the type of the classes, if all peers gave the same from memory
    is_listed: bool = False  # the values are the levels as they stand

    @classmethod
    def listed(cls, levels: Iterable[str], given: Given | None = None) -> Self:
        return cls(tuple(levels), True, (), given, True)

    def __or__(self, other: Self) -> "Labels":
        return Labels(
            tuple(sorted({*self.values, *other.values})),
            self.case_sensitive or other.case_sensitive,
            tuple(sorted({*self.twins, *other.twins})),
            self.given if self.given == other.given else None,
        )

    def settled(self) -> list[str]:
        if self.is_listed:
            return list(self.values)
        _check_code_pages(self.values)
        spellings: dict[str, set[str]] = {}
        for label in self.values:
            spellings.setdefault(meaning(label), set()).add(label)
        kept = set(self.twins)
        split = set(map(meaning, kept))
        names: dict[str, set[str]] = {}
        for value, texts in sorted(spellings.items(), reverse=True):
            if value in split:
                name = {t for t in texts if t in kept or without_point(t) not in texts - {t}}
            elif self.given == "text" or (kept and len(texts) == 1):
                name = {min(texts)}  # a column with twins holds codes, whose spelling matters
            else:
                name = {value}
            names[value if self.case_sensitive else fold(value)] = name
        return (sorted if self.given == "text" else sort_labels)(itertools.chain(*names.values()))


def _check_code_pages(labels: Sequence[str]) -> None:
    """Notice a file that passed for Windows-1252, by another peer's spelling of its labels."""
    foreign = {label for label in labels if not label.isascii()}
    for label, encoding in itertools.product(sorted(foreign), ("cp1250", "cp1251", "cp1254")):
        meant = label.encode("cp1252", "replace").decode(encoding, "replace")
        if meant != label and meant in foreign:
            raise InputError(
                f"the label {quote(meant)} also appears as {quote(label)}, so a file is being "
                f"read in the wrong code page. For that peer set {setting('encoding', encoding)}"
            )


def doubts(column: Coded, levels: Sequence[str], split: dict[str, list[str]]) -> Iterator[str]:
    """Where a column's labels may land on the wrong one of `levels`, whose twins are `split`."""
    found = positions(column.levels, levels).tolist()
    for at, count in Counter(found).items():
        if at >= 0 and count > 1:
            sharing = [x for x, place in zip(column.levels, found, strict=True) if place == at]
            if twins(sharing):
                yield f"has {listing(sharing)}, which the fit takes for one label"
    for label, at in zip(column.levels, found, strict=True) if split else ():
        pair = split.get(meaning(label))
        if pair and column.typed:
            yield (
                f"holds the number {label}, which cannot show which of the codes {listing(pair)} "
                f"it is; it is taken for {quote(levels[at]) if at >= 0 else 'none'}. Keep the "
                "column as text"
            )
        elif pair and label not in pair:
            taken = quote(levels[at]) if at >= 0 else "none"
            yield f"has {quote(label)}, which is taken for {taken} of the codes {listing(pair)}"
        elif at >= 0 and not column.typed:
            if fold(levels[at]) in (fold(label), without_point(label)):
                continue
            yield f"holds codes, and its {quote(label)} is taken for {quote(levels[at])}"
