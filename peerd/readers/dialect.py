"""Finding a delimited file's separator and header from its first lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from peerd.errors import InputError
from peerd.readers import text
from peerd.readers.labels import column_key, is_index, is_number, tidy
from peerd.readers.options import FileOptions, setting

_SAMPLE_LINES = 100


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    header_row: int  # from 1; 0 if there is none
    names: list[str]  # one for each cell of a usual row, "" where the header has none
    nameless: list[int]  # those of them that are not a row index, and so should be empty


def split_rows(lines: str, delimiter: str) -> list[list[str]]:
    # The limit is the process's, so it is raised only while it is needed.
    limit = csv.field_size_limit(text.MAX_ROW_BYTES)
    try:
        stream = io.StringIO(lines, newline="")
        return list(csv.reader(stream, delimiter=delimiter, skipinitialspace=True))
    finally:
        csv.field_size_limit(limit)


def _usual_width(rows: Sequence[list[str]]) -> int:
    widths = Counter(len(row) for row in rows if any(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _find_header(rows: list[list[str]], expected: set[str]) -> tuple[tuple[int, int], int]:
    """How much the best row looks like a header, and its index."""
    scores = []
    for row in rows:
        keys = [column_key(cell) for cell in row if cell and not is_number(cell)]
        scores.append((len(expected.intersection(keys)), len(keys)))
    best = max(scores)
    if best[0]:
        return best, scores.index(best)
    # With no name to go by, a title is told from the header by its few cells.
    filled = [sum(map(bool, row)) for row in rows]
    index = next(i for i, count in enumerate(filled) if 2 * count > max(filled) or not any(filled))
    return (len(expected.intersection(map(column_key, rows[index]))), filled[index]), index


def _delimiters(sample: str, stated: str | None) -> str:
    if stated is not None:
        delimiter = "\t" if stated in ("\\t", "tab") else stated
        if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
            raise InputError(f'`delimiter` must be one character, such as ";", not {stated!r}')
        return delimiter
    if hint := re.match(r'"?sep=([,;|\t])', sample):  # Excel's way of naming it
        return hint[1]
    return "".join(d for d in "\t;,|" if d in sample) or " "


def find_dialect(path: Path, file: FileOptions, expected: Sequence[str]) -> Dialect:
    sample = text.head(path, file.encoding, _SAMPLE_LINES + (file.header_row or 0))
    if not sample.strip():
        raise InputError(f"{path} is empty")
    keys = set(map(column_key, expected))
    candidates = []
    delimiters = _delimiters(sample, file.delimiter)
    # A table of one column has no delimiter, though its name may hold a space.
    for delimiter in delimiters + "\t" * (file.delimiter is None and "\t" not in delimiters):
        rows = split_rows(sample, delimiter)
        if file.header_row:
            if file.header_row > len(rows):
                raise InputError(f"{path} ends before row {file.header_row}, its `header_row`")
            index = file.header_row - 1
            score, _ = _find_header([rows[index]], keys)
        else:
            score, index = _find_header(rows, keys)
        width = _usual_width(rows[index:])
        steady = width > 1 and all(len(row) == width for row in rows[index:] if any(row))
        candidates.append(((score[0], steady, score[1] > 1), delimiter, rows, index))
    _, delimiter, rows, index = max(candidates, key=lambda candidate: candidate[0])

    if file.header_row == 0:
        width = _usual_width(rows)
        while width > 1 and not any(row[width - 1 : width] not in ([], [""]) for row in rows):
            width -= 1
        return Dialect(delimiter, 0, [str(number + 1) for number in range(width)], [])
    if file.header_row is None:
        _check_nothing_above(path, rows, index)
    names = [tidy(cell) for cell in rows[index]]
    names += [""] * (_usual_width(rows[index + 1 :]) - len(names))
    first_named = next((i for i, name in enumerate(names) if name), 0)
    blank = [not is_index(name) and re.fullmatch(r"(Unnamed: \d+)?", name) for name in names]
    nameless = [i for i in range(first_named, len(names)) if blank[i]]
    names = ["" if blank[i] or is_index(name) else name for i, name in enumerate(names)]
    return Dialect(delimiter, index + 1, names, nameless)


def _check_nothing_above(path: Path, rows: list[list[str]], header: int) -> None:
    """Refuse to skip what looks like data, as when a sort has moved the header down."""
    for row in rows[:header]:
        numbers = sum(is_number(cell.strip().replace(",", ".")) for cell in row)
        if len(row) == len(rows[header]) and numbers >= 2 and 2 * numbers > len(row):
            raise InputError(
                f"{path}: the header seems to be row {header + 1}, but there are numbers above "
                f"it. Move it to the top, or skip them with {setting('header_row', header + 1)}"
            )
