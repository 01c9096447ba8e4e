"""Matching column names, classes and categorical levels, however a tool wrote them.

A label keeps its spelling until the peers have met. Labels with one meaning, as 1 and 1.0 have,
then become one, unless they are twins: spellings that some file holds side by side.
"""

import contextlib
import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

MAX_CLASSES = 1000
BOOLEANS = ("False", "True")

_IDENTIFIERS = {"id", "mrn", "patient", "pid", "record", "subject", "uid"}
_COUNTERS = {*"idx index row rowid rowname rownames no nr obs case key".split()}  # noqa: SIM905
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u00ad"))
_INDEX = re.compile(r"unnamed: 0(\.\d+)?|__index_level_\d+__")
_NUMBER = re.compile(r"[+-]?([0-9]{1,40}(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]{1,2})?")
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d(:?\d\d)?)?")
_SPAN = re.compile(r"(-?\d+ days \+?)?(\d\d:\d\d:\d\d)(\.\d+)?")

SPACES = " '’\u00a0\u202f\u2009"  # between groups of digits
OTHER_MARK = {".": ",", ",": "."}
_SWAP_MARKS = str.maketrans(OTHER_MARK)
_GROUPING = dict.fromkeys(map(ord, "," + SPACES))


def _written(decimal: str) -> re.Pattern[str]:
    """Numbers with this decimal mark, their digits grouped by threes or in India's way."""
    mark = f"[{OTHER_MARK[decimal]}{SPACES}]"
    grouped = f"[1-9][0-9]{{0,2}}({mark}[0-9]{{3}})+|[1-9][0-9]?({mark}[0-9]{{2}})+{mark}[0-9]{{3}}"
    return re.compile(
        f"^[+-]?(([0-9]+|{grouped})([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][+-]?[0-9]+)?$"
    )


WRITTEN = {decimal: _written(decimal) for decimal in ".,"}


def tidy(text: str) -> str:
    """Text without the differences that a reader cannot see."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())


def fold(text: str) -> str:
    """Text without its case, or the width of its letters."""
    return unicodedata.normalize("NFKC", text).casefold()


def unquoted(name: str) -> str:
    """A name without the single quotes around it."""
    return name[1:-1].strip() if len(name) > 2 and name[0] == name[-1] == "'" else name


@functools.lru_cache(maxsize=512)
def column_key(name: str) -> str:
    """What two names have in common if they mean the same column."""
    # NumPy's savetxt writes "# " before the header.
    return unquoted(fold(tidy(name)).removeprefix("# "))


def is_index(name: str) -> bool:
    """Whether this is a name that pandas makes up for its index."""
    return _INDEX.fullmatch(column_key(name)) is not None


def names_rows(name: str, *, surely: bool = False) -> bool:
    """Whether a column of this name is likely to identify rows."""
    words = re.findall(r"[^\W_]+", fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", name)))
    return bool(words) and words[-1] in (_IDENTIFIERS if surely else _IDENTIFIERS | _COUNTERS)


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


def spelling(cell: str, marks: str = ".") -> str:
    """A file's tidy cell as a label. A number keeps its digits, and gets a decimal point.

    `marks` holds the decimal marks that the cell may have.
    """
    cell = cell.replace("−", "-") if is_number(cell.replace("−", "-")) else cell
    mark = next((mark for mark in marks if WRITTEN[mark].match(cell)), None)
    if mark == ",":
        return cell.translate(_SWAP_MARKS)
    return cell.capitalize() if cell.capitalize() in BOOLEANS else cell


def by_value(label: str) -> str:
    """`canonical`, without the grouping of a number's digits. Fingerprints rest on this."""
    return canonical(label.translate(_GROUPING) if WRITTEN["."].match(label) else label)


def meaning(label: str) -> str:
    """What all spellings of one number, truth value, moment or duration have in common."""
    label = by_value(label)
    if _MOMENT.fullmatch(label):
        with contextlib.suppress(ValueError, OverflowError):
            moment = datetime.fromisoformat(label)
            # The digits are copied, since a datetime has no nanoseconds.
            fraction = "".join(re.findall(r"\.\d+", label)).rstrip("0").rstrip(".")
            if moment.tzinfo is not None:
                return f"{moment.astimezone(UTC):%Y-%m-%d %H:%M:%S}{fraction}Z"
            return f"{moment:%Y-%m-%d %H:%M:%S}{fraction}".removesuffix(" 00:00:00")
    elif span := _SPAN.fullmatch(label):
        days, clock, fraction = span.groups("")
        label = f"{days}{clock}{fraction.rstrip('0').rstrip('.')}".removeprefix("0 days ")
        return label.replace("+", "").removesuffix(" 00:00:00")
    return "00:00:00" if label == "0 days" else label


def twins(labels: Iterable[str]) -> dict[str, list[str]]:
    """The meanings that several of these labels share, such as that of "0420" and "420"."""
    found: dict[str, list[str]] = {}
    for label in labels:
        found.setdefault(meaning(label), []).append(label)
    return {value: texts for value, texts in found.items() if len(texts) > 1}


def without_point(label: str) -> str:
    """A whole number without the ".0" that it gets from a tool that holds it as a float."""
    return label.removesuffix(".0") if label == meaning(label) + ".0" else label


def sort_labels(labels: Iterable[str]) -> list[str]:
    """Numbers by value and text by code point, as scikit-learn sorts them."""
    ordered = sorted(labels)
    return sorted(ordered, key=Decimal) if all(map(is_number, ordered)) else ordered


def positions(labels: Sequence[str], among: Sequence[str]) -> NDArray[np.int32]:
    """Where each label is in `among`, or −1.

    Spelling and case count only where they tell two of `among` apart.
    """
    exact = {label: index for index, label in enumerate(among)}
    meant: dict[str, int] = {}
    folded: dict[str, int] = {}
    if not exact.keys() >= set(labels):
        for index, value in enumerate(map(meaning, among)):
            meant[value] = -1 if value in meant else index
            folded[fold(value)] = -1 if fold(value) in folded else index

    def find(label: str) -> int:
        if label in exact or (label := without_point(label)) in exact:
            return exact[label]
        value = meaning(label)
        return meant.get(value, folded.get(fold(value), -1))

    return np.array([find(label) for label in labels], dtype=np.int32)


def quote(text: str) -> str:
    """A cell or name for a message: short, and with no control character."""
    return repr(text if len(text) <= 40 else text[:40] + "…")


def listing(names: Sequence[str]) -> str:
    shown = ", ".join(map(quote, names[:8]))
    return shown if len(names) <= 8 else f"{shown} and {len(names) - 8} more"
