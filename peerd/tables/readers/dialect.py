"""Finding a delimited file's separator and header from its first lines."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from peerd.core.errors import InputError
from peerd.tables.readers import text_blocks
from peerd.tables.readers.labels import column_key, is_index, is_number, tidy, unquoted
from peerd.tables.readers.options import FileOptions, setting
from peerd.tables.readers.row_names import Sample, has_row_names

_SAMPLE_LINES = 100
_NAME = r"'(?:[^'\r\n]|'')*'"
_SINGLE_QUOTED = re.compile(rf"(?:^|(?<=\r))[,;\t]? *{_NAME}(?:[^\w'\r\n]+{_NAME})*\W*$", re.M)


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    quote: str
    header_row: int  # from 1; 0 if there is none
    names: list[str]  # one for each cell of a usual row, "" where the header has none
    nameless: list[int]  # those of them that are not a row index, and so should be empty
    sample: Sample | None = None
    row_names: bool = False  # the rows have one cell more than the header, at their start


def split_rows(lines: str, delimiter: str, quote: str) -> list[list[str]]:
    # The limit is the process's, so it is raised only while it is needed.
    limit = csv.field_size_limit(text_blocks.MAX_ROW_BYTES)
    try:
        stream = io.StringIO(lines, newline="")
        return list(csv.reader(stream, delimiter=delimiter, quotechar=quote, skipinitialspace=True))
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
    found = "".join(d for d in "\t;,|" if d in sample)
    # Between spaces, quoted cells may hold the others, and numbers a decimal comma.
    return found + " " * (not found or re.match(r"""\s*(["']).*?\1 \1""", sample) is not None)


def find_dialect(path: Path, file: FileOptions, expected: Sequence[str]) -> Dialect:
    head = text_blocks.head(path, file.encoding, _SAMPLE_LINES + (file.header_row or 0))
    if not head.strip():
        raise InputError(f"{path} is empty")
    # Settings that name a column with its quotes take them for part of the cells.
    if _SINGLE_QUOTED.search(head) and all(unquoted(name) == name for name in expected):
        dialect = _find_dialect(path, head, "'", file, expected)
        if dialect.sample and _SINGLE_QUOTED.match(dialect.sample.header_line):
            if not re.search(f'(?m)(^|{re.escape(dialect.delimiter)}) *"', head):
                return dialect
            dialect = _find_dialect(path, head, '"', file, expected)
            return replace(dialect, names=list(map(unquoted, dialect.names)))
    return _find_dialect(path, head, '"', file, expected)


def _find_dialect(
    path: Path, head: str, quote: str, file: FileOptions, expected: Sequence[str]
) -> Dialect:
    candidates = []
    delimiters = _delimiters(head, file.delimiter)
    # A table of one column has no delimiter, though its name may hold a space.
    for delimiter in delimiters + "\t" * (file.delimiter is None and "\t" not in delimiters):
        rows = split_rows(head, delimiter, quote)
        score, index = locate_header(str(path), rows, file.header_row, expected)
        width = _usual_width(rows[index:])
        steady = width > 1 and all(len(row) == width for row in rows[index:] if any(row))
        candidates.append(((score[0], steady, score[1] > 1), delimiter, rows, index))
    _, delimiter, rows, index = max(candidates, key=lambda candidate: candidate[0])

    if file.header_row == 0:
        return Dialect(delimiter, quote, 0, numbered_columns(rows), [])
    if file.header_row is None:
        check_nothing_above(str(path), rows, index)
    sample = _sample(head, rows, index, delimiter, quote)
    if has_row_names(sample):
        names, nameless = name_columns(["", *rows[index]], 0)
        return Dialect(delimiter, quote, index + 1, names, nameless, sample, row_names=True)
    names, nameless = name_columns(rows[index], _usual_width(rows[index + 1 :]))
    return Dialect(delimiter, quote, index + 1, names, nameless, sample)


def _sample(head: str, rows: list[list[str]], header: int, delimiter: str, quote: str) -> Sample:
    lines = io.StringIO(head, newline="").readlines()
    written, at = [], 0
    for row in rows:
        count = 1 + sum(len(re.findall("\r\n|\r|\n", cell)) for cell in row)
        written.append("".join(lines[at : at + count]))
        at += count
    # The head may end within a row that has line breaks.
    end = len(rows) - (written[-1].count(quote) % 2)
    body = [index for index in range(header + 1, end) if any(rows[index])]
    return Sample(
        rows[header],
        [rows[index] for index in body],
        written[header],
        [written[index] for index in body],
        delimiter,
    )


def locate_header(
    source: str, rows: list[list[str]], header_row: int | None, expected: Sequence[str]
) -> tuple[tuple[int, int], int]:
    """The header's score, led by how many `expected` names it has, and its index."""
    keys = set(map(column_key, expected))
    if not header_row:
        return _find_header(rows, keys)
    if header_row > len(rows):
        raise InputError(f"{source} ends before row {header_row}, its `header_row`")
    return _find_header([rows[header_row - 1]], keys)[0], header_row - 1


def numbered_columns(rows: list[list[str]]) -> list[str]:
    """The names for a table with no header."""
    width = _usual_width(rows)
    while width > 1 and not any(row[width - 1 : width] not in ([], [""]) for row in rows):
        width -= 1
    return [str(number + 1) for number in range(width)]


def name_columns(header: Sequence[str], width: int) -> tuple[list[str], list[int]]:
    """A `Dialect`'s names and nameless columns, for rows of this width."""
    names = [tidy(cell) for cell in header]
    names += [""] * (width - len(names))
    first_named = next((i for i, name in enumerate(names) if name), 0)
    blank = [not is_index(name) and re.fullmatch(r"(Unnamed: \d+)?", name) for name in names]
    nameless = [i for i in range(first_named, len(names)) if blank[i]]
    return ["" if blank[i] or is_index(name) else name for i, name in enumerate(names)], nameless


def check_nothing_above(source: str, rows: list[list[str]], header: int) -> None:
    """Refuse to skip what looks like data, as when a sort has moved the header down."""
    for row in rows[:header]:
        numbers = sum(is_number(cell.strip().replace(",", ".")) for cell in row)
        if len(row) == len(rows[header]) and numbers >= 2 and 2 * numbers > len(row):
            raise InputError(
                f"{source}: the header seems to be row {header + 1}, but there are numbers above "
                "it. If they are data, move the header to the top. Only if they are not, skip "
                f"them with {setting('header_row', header + 1)}"
            )
