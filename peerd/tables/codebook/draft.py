"""A first codebook, guessed from one site's table, with a note on each doubtful guess."""

import json
import math
import re
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.tables.codebook.survey import Contents, number_of, survey
from peerd.tables.gap_codes import GAP_CODES, gap_codes
from peerd.tables.gaps import Names
from peerd.tables.readers.batch import Batch, Source
from peerd.tables.readers.labels import (
    MAX_CLASSES,
    column_key,
    fold,
    listing,
    names_rows,
    sort_labels,
)
from peerd.tables.readers.packages import PackageSource
from peerd.tables.readers.value_labels import NO_AMOUNT
from peerd.tables.small_cells import SmallCells

_FEW_CODES, _LARGEST_CODE, _FEW_WORDS = 10, 20, 5
_NEARLY_ALL = 0.9
_ISO_DATE = re.compile(
    r"\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])"
    r"([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?"
)
_OTHER_DATE = re.compile(
    r"(\d\d?([./-])(\d\d?|[A-Za-z]{3})\2(\d\d){1,2}|\d{4}[./]\d\d?[./]\d\d?)( \d\d?:\d\d.*)?"
)


class Guess(NamedTuple):
    keys: dict[str, Any] | None  # None for a column that is left out
    notes: Sequence[str] = ()  # these quote the table's text as it is
    missing: Sequence[float | str] = ()  # what seems to mark a gap, for the site's map


def draft(source: Source, *, case_sensitive: bool = False) -> dict[str, dict[str, Any]]:
    """`[columns]` for this table, without the columns that cannot be read."""
    notices = list(source.notices)
    try:
        found = guesses(source, case_sensitive=case_sensitive)
    finally:
        source.notices[:] = notices  # they are about readings that nobody asked for
    return {name: guess.keys for name, guess in found.items() if guess.keys is not None}


def guesses(source: Source, *, case_sensitive: bool = False) -> dict[str, Guess]:
    if source.columns is None:
        raise InputError(
            f"{source.name} has no column names, which a codebook needs. Save it in a format "
            "that has them, such as CSV with a header"
        )
    names = {index: name for index, name in enumerate(source.columns) if name}
    uses = Counter(map(column_key, names.values()))
    single = [index for index, name in names.items() if uses[column_key(name)] == 1]
    package = source if isinstance(source, PackageSource) else None
    contents = survey(source, single, filter(package.holds_labels, single) if package else ())
    errors = [found for found in contents.values() if isinstance(found, InputError)]
    if errors and len(errors) == len(contents):
        raise errors[0]
    result = {}
    for index, name in names.items():
        if index not in contents:
            result[name] = Guess(None, ["Several columns have this name. Rename all but one"])
            continue
        guess = _guess(name, contents[index], source.codebooks.get(index), case_sensitive)
        if levels := source.categories.get(index):
            numbers = [number_of(level) for level in levels]
            own = levels if None in numbers else [_plain(x or 0) for x in numbers]
            guess = Guess({"levels": own}, [])
        if package and guess.keys is not None and (label := package.variable_label(index)):
            guess = guess._replace(keys={"label": label, **guess.keys})
        result[name] = guess
    return result


def _guess(
    name: str, contents: Contents, codes: Mapping[str, str] | None, case_sensitive: bool
) -> Guess:
    if isinstance(contents, InputError):
        return Guess(None, [str(contents)])
    if not isinstance(contents, Counter):
        return _of_numbers(name, contents)
    if codes and (guess := _of_value_labels(name, contents, codes)):
        return guess
    return _of_text(name, contents, case_sensitive)


def _of_numbers(name: str, values: Vector, marks: Sequence[float | str] = ()) -> Guess:
    if not len(values):
        return Guess({}, ["It has no values here, and is taken for a number"], marks)
    gaps: list[float] = []
    while (code := _gap_code(values)) is not None:
        gaps.append(code)
        values = values[values != code]
    missing = [*marks, *map(_plain, sorted(gaps))]
    distinct = np.unique(values)
    if np.isin(distinct, (0, 1)).all():
        return Guess({"range": [0, 1]}, (), missing)
    is_whole = bool((distinct == np.floor(distinct)).all())
    # A name such as "charlson_index" or "visit_no" is not enough.
    is_varied = len(distinct) > _LARGEST_CODE or len(distinct) >= _NEARLY_ALL * len(values)
    if is_whole and names_rows(name, surely=not is_varied):
        return Guess({"identifier": True}, ["Judged by its name. If it is an amount, give a range"])
    notes = []
    if is_whole and 1 < len(distinct) <= _FEW_CODES and np.abs(distinct).max() <= _LARGEST_CODE:
        levels = json.dumps([int(value) for value in distinct])
        notes.append(f"If these are categories, replace the range with: levels = {levels}")
    return Guess({"range": _round_range(distinct[0], distinct[-1])}, notes, missing)


def _gap_code(values: Vector) -> float | None:
    batch = Batch(values[:, None], [], None, np.arange(len(values)))
    with np.errstate(all="ignore"):
        return next((code for _, code in gap_codes(SmallCells(batch, Names([""], [])))), None)


def _round_range(least: float, most: float) -> list[float]:
    """Round figures strictly beyond these, each of which is someone's value; 0 is not crossed."""
    low, high = Decimal(repr(float(least))), Decimal(repr(float(most)))
    span = (high - low) or abs(high)
    step = Decimal(10) ** span.adjusted()
    if span < 2 * step and step != 1:
        step /= 2
    bounds = (math.ceil(low / step) - 1 if low else 0, math.floor(high / step) + 1 if high else 0)
    largest = sys.float_info.max
    return [_plain(min(max(float(count * step), -largest), largest)) for count in bounds]


def _plain(number: float) -> float:
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _repeated(counts: Mapping[str, int], numbers: Mapping[str, float]) -> Vector:
    values = np.repeat(list(numbers.values()), [counts[label] for label in numbers])
    return np.asarray(values[np.isfinite(values)], np.float64)


def _as_numbers(spelt: Mapping[str, str]) -> dict[str, float]:
    return {key: n for key, text in spelt.items() if (n := number_of(text)) is not None}


def _of_value_labels(name: str, counts: Counter[str], codes: Mapping[str, str]) -> Guess | None:
    """`codes` has the code of each value label that is not declared missing."""
    bare = [label for label in counts if label not in codes]
    numbers = _as_numbers({label: codes.get(label, label) for label in [*codes, *bare]})
    gaps = [x for x in codes if NO_AMOUNT.fullmatch(fold(x)) or numbers.get(x) in GAP_CODES]
    has_amounts = len(bare) > len(codes) or (bare and len(gaps) == len(codes))
    if has_amounts and len(numbers) == len(codes) + len(bare):
        amounts = {x: number for x, number in numbers.items() if x not in gaps}
        marks = sorted(_plain(numbers[label]) for label in gaps)
        return _of_numbers(name, _repeated(counts, amounts), marks)
    if len(bare) > max(len(codes), _FEW_CODES):
        return None
    by_code = {code: label for label, code in codes.items()} | {code: code for code in bare}
    notes = [f"The file has no label for {listing(sort_labels(bare))}"] if bare else []
    return Guess({"levels": [by_code[code] for code in sort_labels(by_code)]}, notes)


def _of_text(name: str, counts: Counter[str], case_sensitive: bool) -> Guess:
    if not counts:
        return _of_numbers(name, np.empty(0))
    if (words := _strays(counts, [x for x in counts if not _ISO_DATE.fullmatch(x)])) is not None:
        return Guess({"date": True}, [f"Not dates: {listing(words)}"] if words else [])
    if _strays(counts, [x for x in counts if not _OTHER_DATE.fullmatch(x)]) is not None:
        return Guess(None, ["It seems to hold dates. Write them as YYYY-MM-DD to use it"])
    if names_rows(name, surely=True) and len(counts) > 2:
        return Guess({"identifier": True})
    numbers = _as_numbers({label: label for label in counts})
    words = _strays(counts, [label for label in counts if label not in numbers])
    # With a digit, a word is a bound such as "<5", or one of a few grades such as "3+".
    odd = [word for word in words or () if re.search(r"\d", word)]
    if words is not None and not (odd and len(numbers) <= _FEW_CODES):
        marks = [word for word in words if word not in odd]
        guess = _of_numbers(name, _repeated(counts, numbers), marks[:_FEW_CODES])
        if odd and "identifier" not in (guess.keys or ()):
            return guess._replace(notes=[*guess.notes, f"Not numbers: {listing(odd)}"])
        return guess
    # Of the spellings of one level, the most common stands for all.
    merged: dict[str, str] = {}
    for label in sorted(counts, key=lambda label: (-counts[label], label)):
        merged.setdefault(label if case_sensitive else fold(label), label)
    size, rows = len(merged), counts.total()
    if size > 2 and size >= (_NEARLY_ALL if size <= 50 else 0.5) * rows:
        return Guess({"identifier": True})
    if size > MAX_CLASSES:
        return Guess({"identifier": True}, [f"Its {size:,} values are too many for levels"])
    return Guess({"levels": sorted(merged.values(), key=lambda label: (fold(label), label))})


def _strays(counts: Counter[str], others: list[str]) -> list[str] | None:
    """The `others`, if they are so few that the column is still of the remaining labels' kind."""
    share = sum(counts[label] for label in others) / counts.total()
    is_varied = len(counts) - len(others) > _FEW_CODES
    if share <= 0.02 or (len(others) <= _FEW_WORDS and (share < 0.5 or is_varied)):
        return sorted(others)
    return None
