"""[map]: from the cells of a site's own file to the values of the study's columns."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from peerd.core.errors import InputError
from peerd.core.text import suggestion
from peerd.tables.codebook.conversions import (
    as_labels,
    as_numbers,
    day_in,
    is_date_format,
    kind_of,
    number_of,
)
from peerd.tables.codebook.entries import Entry, Level, check_names, label_of
from peerd.tables.expressions.evaluation import Values
from peerd.tables.expressions.kinds import Kind, date_text, day_of
from peerd.tables.gaps import is_missing
from peerd.tables.readers.batch import Coded
from peerd.tables.readers.labels import (
    BOOLEANS,
    canonical,
    column_key,
    fold,
    meaning,
    positions,
    quote,
)

Flags = NDArray[np.bool_]


class Rule(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    origin: str | int | None = msgspec.field(default=None, name="from")
    values: dict[str, Level] = {}
    missing: tuple[Level, ...] = ()
    outside: Literal["error", "missing"] = "error"
    format: str | None = None  # of dates


class Cells(NamedTuple):
    values: Values
    kind: Kind
    words: Coded | None = None  # the cells that `values` lacks, since they do not fit


def check_map(rules: Mapping[str, Rule], codebook: Mapping[str, Entry]) -> None:
    check_names("map", rules)
    entries = {column_key(name): entry for name, entry in codebook.items()}
    for name, rule in rules.items():
        if rule.format is not None and not is_date_format(rule.format):
            raise InputError(f'map.{name}.format needs a day, a month and a year, as in "%d.%m.%Y"')
        numbers = [
            {number_of(label_of(x)) for x in side} for side in (rule.missing, rule.values.values())
        ]
        if both := numbers[0] & numbers[1] - {None}:
            raise InputError(
                f"map.{name}.missing is of the result, and `values` gives {both.pop():g} "
                "too. Map the "
                'code for a gap to a word, as in values = { 0 = "gap" } and missing = ["gap"]'
            )
    for name, rule in rules.items() if codebook else ():
        if (entry := entries.get(column_key(name))) is None:
            advice = suggestion(name, entries)
            raise InputError(f"map has {quote(name)}, which the codebook does not; {advice}")
        if rule.format is not None and not entry.date:
            raise InputError(f"map.{name}.format is for dates, and the codebook has no date there")
        results = [label_of(value) for value in rule.values.values()]
        cells = Cells(Coded.of(results, np.arange(len(results))), "text")
        if (odd := _fitted(_without(cells, rule.missing), entry, rule).words) is not None:
            problem = f"{quote(odd.levels[0])}, which is not {entry.allowed()}"
            raise InputError(f"map.{name}.values gives {problem}")


def mapped(cells: Cells, rule: Rule, entry: Entry | None, *, keeps_labels: bool) -> Cells:
    """With no `entry`, labels become what they look like, unless it `keeps_labels`."""
    if rule.values:
        cells = _recoded(cells, rule, entry)
    cells = _without(cells, rule.missing)
    if entry is not None:
        return _fitted(cells, entry, rule)
    if isinstance(cells.values, Coded) and not keeps_labels:
        kind = "date" if rule.format else kind_of(cells.values.levels)
        if kind == "text":
            return cells._replace(kind=kind)
        return _fitted(cells, Entry(date=kind == "date"), rule)._replace(kind=kind)
    return cells if isinstance(cells.values, Coded) else _refusing(cells, np.isinf(cells.values))


def unmatched_mark(inputs: Sequence[Cells], result: Cells, rule: Rule) -> float | None:
    """A mark for a gap that `from` has turned into an ordinary value."""
    if len(inputs) != 1 or isinstance(before := inputs[0].values, Coded):
        return None
    marks = [x for x in map(number_of, map(label_of, rule.missing)) if x]
    is_kept = marks and ~is_missing(_without(result, rule.missing).values)
    return next((mark for mark in marks if ((before == mark) & is_kept).any()), None)


def places_among(labels: Sequence[str], among: Sequence[str]) -> NDArray[np.int32]:
    """As `positions`, with true and false for 1 and 0 where only one side has them."""
    found = positions(labels, among)
    swapped = dict(zip((*BOOLEANS, "0", "1"), ("0", "1", *BOOLEANS), strict=True))
    others = positions([swapped.get(canonical(label), label) for label in labels], among)
    return np.where(found < 0, others, found)


def _labels(cells: Cells) -> Coded:
    own = as_labels(cells.values, date_text if cells.kind == "date" else canonical)
    return own if cells.words is None else merged(own, cells.words)


def merged(first: Coded, second: Coded | None) -> Coded:
    """The second's labels where it has any."""
    if second is None:
        return first
    codes = np.where(second.codes < 0, first.codes, second.codes + len(first.levels))
    return Coded.of([*first.levels, *second.levels, None], codes, first.typed)


def _recoded(cells: Cells, rule: Rule, entry: Entry | None) -> Cells:
    column = _labels(cells)
    keys, results = (list(map(label_of, side)) for side in (rule.values, rule.values.values()))
    found = places_among(column.levels, keys).tolist()
    labels = [x if at < 0 else results[at] for x, at in zip(column.levels, found, strict=True)]
    levels = (entry.type.labels() or entry.whole_values() or ()) if entry else ()
    before, after = places_among(keys, levels), places_among(results, levels)
    is_shifted = len(levels) <= 2 * len(keys) and ((before >= 0) & (before != after)).any()
    again = places_among(results, keys)  # a new value that is also an old one, of another meaning
    if not (
        is_shifted
        or any(at >= 0 and results[at] != new for at, new in zip(again, results, strict=True))
    ):
        return Cells(column.renamed(labels), "text")
    # As with 1 = 0 and 2 = 1: a code that is not listed cannot be taken to mean the codebook's.
    listed = [None if at < 0 else label for label, at in zip(labels, found, strict=True)]
    others = [label if at < 0 else None for label, at in zip(labels, found, strict=True)]
    values, words = (Coded.of([*side, None], column.codes) for side in (listed, others))
    return Cells(values, "text", words if words.levels else None)


def _without(cells: Cells, marks: Sequence[Level]) -> Cells:
    if not marks:
        return cells
    texts = list(map(label_of, marks))
    meant = {fold(meaning(text)) for text in texts}

    def cleared(column: Coded) -> Coded:
        kept = [None if fold(meaning(label)) in meant else label for label in column.levels]
        return Coded.of([*kept, None], column.codes, column.typed)

    words = cells.words and cleared(cells.words)
    words = words if words and words.levels else None
    if isinstance(cells.values, Coded):
        return Cells(cleared(cells.values), cells.kind, words)
    read = day_of if cells.kind == "date" else number_of
    codes = np.array([code for code in map(read, texts) if code is not None], float)
    with np.errstate(over="ignore"):  # a file may store its numbers as float32
        is_gap = np.isin(cells.values, np.append(codes, codes.astype(np.float32)))
    return Cells(np.where(is_gap, np.nan, cells.values), cells.kind, words)


def _fitted(cells: Cells, entry: Entry, rule: Rule) -> Cells:
    """In the entry's type, with whatever it does not allow among the `words`."""
    kind, words = entry.type.kind, cells.words
    if entry.identifier:
        return Cells(_labels(cells), kind)
    if (levels := entry.type.labels()) is not None:
        column = _labels(cells._replace(words=None))
        found = places_among(column.levels, levels).tolist()
        others = [x if at < 0 else None for x, at in zip(column.levels, found, strict=True)]
        if any(others):
            words = merged(Coded.of([*others, None], column.codes), words)
        known = Coded.of([*(None if at < 0 else levels[at] for at in found), None], column.codes)
        return Cells(known if kind == "text" else as_numbers(known)[0], kind, words)
    values = cells.values
    if isinstance(values, Coded) or (cells.kind == "date") != entry.date:
        read = day_in(rule.format, entry.bounds[1]) if entry.date else number_of
        values, odd = as_numbers(_labels(cells._replace(words=None)), read)
        values = _without(Cells(values, kind), rule.missing).values if entry.date else values
        assert not isinstance(values, Coded)
        words = words if odd is None else merged(odd, words)
    low, high = entry.bounds
    return _refusing(
        Cells(values, kind, words), (values < low) | (values > high) | np.isinf(values)
    )


def _refusing(cells: Cells, is_outside: Flags) -> Cells:
    if not is_outside.any():
        return cells
    assert not isinstance(cells.values, Coded)
    # Only the first is ever shown, and a label for each would take long.
    first = Cells(cells.values[is_outside][:1], cells.kind)
    words = Coded(_labels(first).levels, is_outside.astype(np.int32) - 1)
    return Cells(np.where(is_outside, np.nan, cells.values), cells.kind, merged(words, cells.words))
