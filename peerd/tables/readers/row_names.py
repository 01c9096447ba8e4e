"""Row names as R's write.table saves them: a first column that the header does not count.

Such a file looks just like one whose last column has no name, or whose numbers have unquoted
decimal commas. Taking one for the other shifts every column, so it needs evidence.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

from peerd.tables.readers.labels import names_rows

_CONVINCING_ROWS = 5


@dataclass(frozen=True)
class Sample:
    """The first rows below a header, with the lines that they came from."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    header_line: str
    lines: Sequence[str]
    delimiter: str

    def rises(self, column: int) -> bool:
        cells = [row[column].strip() for row in self.rows if len(row) > column]
        return all(re.fullmatch("[0-9]{1,18}", cell) for cell in cells) and all(
            int(a) < int(b) for a, b in itertools.pairwise(cells)
        )

    def counts(self) -> bool:
        """Whether the first cells are 1, 2, 3, ..., and too many to be so by chance."""
        counted = all(row[0].strip() == str(n) for n, row in enumerate(self.rows, 1))
        return counted and len(self.rows) >= _CONVINCING_ROWS

    def quoted_like_r(self) -> bool:
        """R quotes the header and the row names, even where they are numbers."""
        starts = zip(self.rows, self.lines, strict=True)
        return self.header_line.count('"') >= 2 * len(self.header) and all(
            line.startswith(f'"{row[0][:1]}') for row, line in starts
        )

    def all_quoted(self) -> bool:
        pairs = zip(self.rows, self.lines, strict=True)
        return all(line.count('"') >= 2 * len(row) for row, line in pairs)


def has_row_names(sample: Sample) -> bool:
    header, rows = sample.header, sample.rows
    if not rows or not all(header) or any(len(row) != len(header) + 1 for row in rows):
        return False
    if len({row[0] for row in rows}) < len(rows):
        return False
    quoted = sample.quoted_like_r()
    numbered = all(row[0].isdigit() for row in rows)
    if not any(row[-1].strip() for row in rows):  # a trailing separator
        return False
    if quoted and numbered and not sample.all_quoted():
        return True
    if names_rows(header[0]) or header[0].casefold() == "name":
        return False  # the first cells may well belong to the first name
    commas = sample.delimiter == "," and not any("." in cell for row in rows for cell in row)
    if quoted and not sample.all_quoted():
        return not commas
    return sample.counts() and (quoted or not commas)


def hides_row_names(sample: Sample) -> bool:
    """Whether the first column looks like row names although the header is long enough.

    That is what comes of adding the name that seemed to be lacking at the header's end.
    """
    return (
        len(sample.rows) >= _CONVINCING_ROWS
        and all(len(row) >= len(sample.header) > 2 for row in sample.rows)
        and sample.header_line.count('"') >= 2 * len(sample.header) - 2
        and all(line.startswith('"') for line in sample.lines)
        and not sample.all_quoted()
        and sample.rises(0)
        and (not names_rows(sample.header[0]) or sample.rises(1))
    )
