"""One spelling for each column name, class and categorical level, however a tool wrote it."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

MAX_CLASSES = 1000
BOOLEANS = ("False", "True")

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_INDEX = re.compile(r"unnamed: 0(\.\d+)?|__index_level_\d+__")
_NUMBER = re.compile(r"[+-]?([0-9]{1,40}(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]{1,2})?")


def tidy(text: str) -> str:
    """Text without the differences that a reader cannot see."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def fold(text: str) -> str:
    """Text without its case, or the width of its letters."""
    return unicodedata.normalize("NFKC", text).casefold()


def column_key(name: str) -> str:
    """What two names have in common if they mean the same column."""
    # NumPy's savetxt writes "# " before the header.
    return fold(tidy(name)).removeprefix("# ")


def is_index(name: str) -> bool:
    """Whether this is a name that pandas makes up for its index."""
    return _INDEX.fullmatch(column_key(name)) is not None


def is_number(label: str) -> bool:
    return _NUMBER.fullmatch(label) is not None


def canonical(value: object) -> str:
    """The label that 1, 1.0, "+1" and " 1 " share; likewise True and "TRUE"."""
    text = tidy(value.decode(errors="replace") if isinstance(value, bytes) else str(value))
    signed = text.replace("−", "-")
    if is_number(signed):
        # Decimal, since long identifiers that differ may round to one float.
        number = Decimal(signed)
        return str(int(number)) if number == int(number) else repr(float(number))
    return text.capitalize() if text.capitalize() in BOOLEANS else text


def sort_labels(labels: Iterable[str]) -> list[str]:
    """Numbers by value and text by code point, as scikit-learn sorts them."""
    ordered = sorted(labels)
    return sorted(ordered, key=Decimal) if all(map(is_number, ordered)) else ordered


def positions(labels: Sequence[str], among: Sequence[str]) -> NDArray[np.int32]:
    """Where each label is in `among`, or −1. Case counts only where it tells two apart."""
    exact = {label: index for index, label in enumerate(among)}
    folded: dict[str, int] = {}
    if not exact.keys() >= set(labels):
        for index, key in enumerate(map(fold, among)):
            folded[key] = -1 if key in folded else index
    found = [exact.get(label, folded.get(fold(label), -1)) for label in labels]
    return np.array(found, dtype=np.int32)


def quote(text: str) -> str:
    """A cell or name for a message: short, and with no control character."""
    return repr(text if len(text) <= 40 else text[:40] + "…")


def listing(names: Sequence[str]) -> str:
    shown = ", ".join(map(quote, names[:8]))
    return shown if len(names) <= 8 else f"{shown} and {len(names) - 8} more"
