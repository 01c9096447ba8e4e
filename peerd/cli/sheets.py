"""CSV on standard output."""

import csv
import io
import sys
from collections.abc import Iterable, Sequence

from peerd.readers.labels import is_number


def text_cell(label: object) -> str:
    """The label as text that a spreadsheet shows and does not run."""
    text = str(label)
    runs = text.lstrip().startswith(("=", "+", "-", "@", "＝", "＋", "－", "＠"))
    return f"'{text}" if runs and not is_number(text) else text


def write_rows(rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    # UTF-8 whatever the locale, which may be unable to spell a label.
    sys.stdout.buffer.write(text.getvalue().encode())
    sys.stdout.buffer.flush()
