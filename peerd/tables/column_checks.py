"""What one table shows, by itself, to be wrong or doubtful about its labels and columns."""

from dataclasses import replace

import numpy as np

from peerd.core.errors import InputError
from peerd.tables.gaps import Names
from peerd.tables.readers.batch import Batch, Coded, Source, cell_error, place
from peerd.tables.readers.labels import (
    MAX_CLASSES,
    by_value,
    fold,
    is_number,
    listing,
    names_rows,
    quote,
    twins,
    without_point,
)
from peerd.tables.readers.options import setting

_MANY_NUMBERS = 20
_CONVINCING_ROWS = 10


def labelled(batch: Batch, names: Names) -> list[tuple[str, Coded]]:
    """The columns of labels, with the target last."""
    columns = list(zip(names.categorical, batch.categories, strict=True))
    return columns + ([(names.target, batch.target)] if isinstance(batch.target, Coded) else [])


def check_case(batch: Batch, source: Source, names: Names) -> None:
    """Within one file, "Aa" and "AA" may be a slip or two genotypes."""
    for name, column in labelled(batch, names):
        seen: dict[str, int] = {}
        values = list(map(by_value, column.levels))
        for code, value in enumerate(values):
            if values[twin := seen.setdefault(fold(value), code)] == value:
                continue
            first, second = sorted(int(np.argmax(column.codes == c)) for c in (twin, code))
            raise cell_error(
                place(source.name, batch.row_numbers[second], name),
                quote(column.levels[column.codes[second]]),
                f"differs only in case from the one in row {batch.row_numbers[first]}",
                f"If they are one label, set {setting('case_sensitive', False)}; if two, true",
            )


def join_binary_twins(batch: Batch, source: Source) -> Batch:
    """A target of 0, 1 and 1.0 has two classes: it comes from joining two tools' files."""
    if not isinstance(target := batch.target, Coded):
        return batch
    plain = [without_point(label.removeprefix("+")) for label in target.levels]
    if len({*plain}) == len(plain) or not ({*plain} <= {"0", "1"} or {*plain} <= {"-1", "1"}):
        return batch
    source.warn(
        f"{source.name}: the target has {listing(target.levels)}, which are read as the "
        f"classes {listing(sorted({*plain}))}",
        "spelling",
    )
    return replace(batch, target=target.renamed(plain))


def doubt_labels(batch: Batch, source: Source, names: Names) -> None:
    for name, column in labelled(batch, names):
        where = f"{source.name}: column {name!r}"
        for pair in twins(column.levels).values():
            if len({without_point(label.removeprefix("+")) for label in pair}) < len(pair):
                source.warn(
                    f"{where} has {listing(pair)}, which are kept apart as codes. If they are "
                    "one label, write it one way",
                    "spelling",
                    name,
                )
                break
        words = [label for label in column.levels if not is_number(by_value(label))]
        if stopped := sorted({*words} & {word + "." for word in words}):
            source.warn(
                f"{where} has both {quote(stopped[0][:-1])} and {quote(stopped[0])}, which are "
                "kept apart. If they are one label, write it one way",
                "spelling",
                name,
            )
        marks = 0 < len(words) <= 2 and not any(char.isdigit() for char in "".join(words))
        if marks and len(column.levels) - len(words) > _MANY_NUMBERS:
            source.warn(
                f"{where} is read as {len(column.levels):,} categories, but holds only numbers "
                f"and {listing(words)}. If it holds amounts, and that marks a missing one, take "
                "it out of `categorical`",
                "amounts",
                name,
            )


def doubt_index(batch: Batch, source: Source, names: Names, *, features_chosen: bool) -> None:
    """Text files do not mark an index that has a name, so its values and name must tell."""
    if len(batch) < _CONVINCING_ROWS:
        return
    advice = "If it only identifies rows, list it in `drop`"
    for at, name in enumerate(() if features_chosen else names.numeric or ()):
        if names_rows(name) and isinstance(batch.numbers, np.ndarray):
            values = batch.numbers[:, at]
            count = len(np.unique(values)) if (values == np.round(values)).all() else 0
            text = f"{source.name}: column {name!r} is fitted as a feature. {advice}"
            if count == len(values):
                source.warn(text, "identifier", name)
            elif count >= _CONVINCING_ROWS and names_rows(name, surely=True):
                text += (
                    f". It repeats: {count:,} values have {len(values):,} rows, which are counted "
                    "as independent, so the standard errors may be too small"
                )
                source.warn(text, "repeats", name)
    y = batch.target
    if isinstance(y, np.ndarray) and y[0] in (0, 1) and (np.diff(y) == 1).all():
        source.warn(
            f"{source.name}: the target {names.target!r} counts the rows. If those are row names, "
            "the header's names are over the wrong columns",
            "header",
        )


def check_classes(target: Coded, name: str, *, declared: bool, is_text: bool) -> None:
    """Refuse a continuous target here, before its values would go to other peers as classes."""
    count, rows = len(target.levels), len(target.codes)
    numbers = [float(value) for value in map(by_value, target.levels) if is_number(value)]
    numbered = 0 < len(numbers) == count and min(numbers) >= 0 and max(numbers) < 1.25 * count
    advice = 'For a continuous target use model = "ridge"'
    if count > MAX_CLASSES:
        problem = f"has {count:,} distinct values, and `logistic` takes {MAX_CLASSES:,} classes"
    elif declared:
        return
    else:
        advice += "; if these are classes, list the target in `categorical`"
        if not is_text and not all(number.is_integer() for number in numbers):
            problem = "has fractional values, so it looks continuous"
        elif count > max(30, rows / 4) and not (numbered and count < rows):
            problem = f"has {count} distinct values in {rows} rows, so it looks continuous"
        else:
            return
    shared = f"{name}: the target looks continuous, or has too many classes. {advice}"
    raise InputError(f"{name}: the target {problem}. {advice}", shared=shared)
