"""CSV and TSV files, a block of rows at a time.

Each block takes the fastest way that accepts it: pyarrow straight to numbers; pyarrow to text,
which `cells` then cleans; or Python's csv module, for rows of unequal length. So an odd row
slows down only its own block, and an error can name its row.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from peerd.core.errors import InputError
from peerd.tables.readers import text_blocks
from peerd.tables.readers.batch import Batch, Selection, Source, ahead, place
from peerd.tables.readers.captions import EDGE_ROWS, find_captions
from peerd.tables.readers.cells import CellReader, label_columns, numeric_columns, used_columns
from peerd.tables.readers.dialect import find_dialect, split_rows
from peerd.tables.readers.labels import column_key, names_rows
from peerd.tables.readers.options import FileOptions, setting
from peerd.tables.readers.row_names import hides_row_names

_TAIL_BYTES = 2**14
_COUNTERS = {"t", "x", "n", "time", "day", "week", "month", "year", "period", "visit", "rank"}


class DelimitedSource(Source):
    finds_header = True

    def __init__(self, path: Path, file: FileOptions, expected: Sequence[str]) -> None:
        super().__init__(str(path))
        self._path = path
        self._file = file
        self._dialect = find_dialect(path, file, expected)
        self.columns = self._dialect.names
        self._quote = self._dialect.quote.encode()
        # A quote opens a cell only at its start; elsewhere it is a character, as in 5" disk.
        # The groups are atomic, since possessive ones match wrongly before Python 3.11.5.
        d = re.escape(self._dialect.delimiter).encode()
        plain = rb'(?: *"(?>(?:(?>[^"\r\n]+)|"")*)"|(?! *"))(?>[^%b\r\n]*)' % d
        broken = rb' *"(?>(?:(?>[^"]+)|"")*)"'  # with a line break, it must end at its quote
        cell = rb"(?>(?:%b|%b)(?=[%b\r\n]))" % (plain, broken, d)
        row = rb"%b(?>(?:%b%b)*)(?:\r\n|\n|\r(?!\Z))" % (cell, d, cell)
        self._row = re.compile(row.replace(b'"', self._quote))

    def _split(self, block: bytes) -> list[list[str]]:
        return split_rows(block.decode(), self._dialect.delimiter, self._dialect.quote)

    def _last_row_end(self, block: bytes) -> int:
        end = text_blocks.last_line_end(block)
        if self._quote not in block or block.count(self._quote, 0, end) % 2 == 0:
            return end
        return self._well_formed(block)

    def _well_formed(self, block: bytes) -> int:
        """How many bytes of whole rows the block starts with. Exact, but slow."""
        end = 0
        while row := self._row.match(block, end):
            end = row.end()
        return end

    def _check_quotes(self, block: bytes, first: int) -> None:
        if (end := self._well_formed(block)) < len(block):
            row = first + len(self._split(block[:end]))
            raise InputError(f"{place(self.name, row)} opens a quote that it never closes")

    def batches(self, selection: Selection) -> Iterator[Batch]:
        dialect = self._dialect
        # Where 1.234 is a thousand, spreadsheets do not separate cells with commas.
        cells = CellReader(self, self._file, point_is_likely=dialect.delimiter in ", ")
        self._check_row_names(selection)
        first = 1
        edges: dict[int, list[str]] = {}
        tails: list[tuple[bytes, int]] = []
        for block in ahead(text_blocks.blocks(self._path, self._file.encoding, self._last_row_end)):
            if not block.endswith(b"\n"):
                block += b"\n"
            quoted = self._quote in block
            if quoted and block.count(self._quote) % 2:
                self._check_quotes(block, first)
            while first <= dialect.header_row and (skipped := self._row.match(block)):
                block, first = block[skipped.end() :], first + 1
            if not block:
                continue
            if columns := self._read_typed(block, selection, cells):
                count = len(next(iter(columns.values())))
                kept = np.arange(count)
            else:
                columns, count, kept = self._read_text(block, first)
            if quoted and count != block.count(b"\n"):
                # Two stray quotes would swallow the rows between them.
                self._check_quotes(block, first)
            if len(kept):
                yield cells.batch(columns, selection, first + kept)
            if not tails:
                edges.update(enumerate(self._split(self._first_rows(block)), first))
                self._check_no_header(edges.get(first, []))
            first += count
            tails = [*tails[-1:], (self._last_rows(block), first)]
        for tail, end in tails:
            rows = self._split(tail)
            edges.update(enumerate(rows, end - len(rows)))
        self.captions = find_captions(edges)

    def _first_rows(self, block: bytes) -> bytes:
        return block[: self._well_formed(block[:_TAIL_BYTES])]

    def _last_rows(self, block: bytes) -> bytes:
        start = len(block)
        for _ in range(2 * EDGE_ROWS):
            start = block.rfind(b"\n", 0, max(start - 1, 0)) + 1
        if len(block) - start < _TAIL_BYTES:
            start = block.rfind(b"\n", 0, max(len(block) - _TAIL_BYTES, 0)) + 1
        while start and block.count(self._quote, start) % 2:  # it is within a cell
            start = block.find(b"\n", start) + 1
        return block[start:]

    def _check_no_header(self, row: list[str]) -> None:
        counted = any(row == [str(n + base) for n in range(len(row))] for base in (0, 1))
        if self._dialect.header_row == 0 and len(row) > 1 and counted:
            self.warn(
                f"{place(self.name, 1)} numbers the columns, as a header would, but is read as "
                "data. If it is the header, remove `header_row`",
                "header",
            )

    def _check_row_names(self, selection: Selection) -> None:
        dialect, sample = self._dialect, self._dialect.sample
        if sample and dialect.row_names and not sample.quoted_like_r():
            self.warn(
                f"{self.name}: each row has one cell more than the header, and the first counts "
                "the rows, so it is taken for a row name and left out. If it is the last column "
                "that lacks a name, name it",
                "header",
            )
        if not (sample and dialect.names[0] and hides_row_names(sample)):
            return
        problem = (
            f"{self.name}: column {dialect.names[0]!r} holds quoted row numbers, as R's "
            "write.table puts before each row, so every name may be over the wrong column. If a "
            "name was added at the end of the header, remove it, or save with row.names = FALSE"
        )
        fitted = 0 in used_columns(selection) and dialect.delimiter == " " and sample.counts()
        counter = names_rows(dialect.names[0]) or column_key(dialect.names[0]) in _COUNTERS
        if (selection.target == 0 and not counter) or (fitted and not counter):
            raise InputError(f"{problem}. If the names are right, save that column without quotes")
        self.warn(problem, "header")

    def _read(self, block: bytes, types: dict[int, Any], **convert: Any) -> dict[int, Any] | None:
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(block),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(len(self._dialect.names)))),
                    # Very long rows are parsed in one piece: a piece must hold a whole row.
                    block_size=2**19 if len(self._dialect.names) < 1000 else len(block) + 1,
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self._dialect.delimiter,
                    quote_char=self._dialect.quote,
                    newlines_in_values=self._quote in block,
                    ignore_empty_lines=False,  # they count in row numbers
                ),
                pyarrow.csv.ConvertOptions(
                    column_types={str(index): kind for index, kind in types.items()},
                    include_columns=list(map(str, types)),
                    **convert,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return dict(zip(types, table.columns, strict=True))

    def _is_padded(self, block: bytes) -> bool:
        """Whether spaces come before cells in a way that only the csv module allows for."""
        delimiter = self._dialect.delimiter.encode()
        return delimiter == b" " or (
            self._quote in block and delimiter + b" " + self._quote in block
        )

    def _read_typed(
        self, block: bytes, selection: Selection, cells: CellReader
    ) -> dict[int, Any] | None:
        if self._is_padded(block) or (cells.numbers.decimal is None and b"." in block):
            return None
        if any(cells.missing.intersection(kept) for kept in selection.kept.values()):
            return None
        types = (
            dict.fromkeys(numeric_columns(selection), pa.float64())
            | dict.fromkeys(label_columns(selection), pa.string())
            | dict.fromkeys(self._dialect.nameless, pa.string())
        )
        columns = self._read(
            block,
            types,
            null_values=sorted(cells.missing),
            strings_can_be_null=True,
            decimal_point=cells.numbers.decimal or ".",
        )
        if not columns or any(
            columns[i].null_count < len(columns[i]) for i in self._dialect.nameless
        ):
            return None
        if all(column.null_count for column in columns.values()):
            # Only the text tells a blank row from one whose values are all missing.
            empty = [column.is_null().to_numpy() for column in columns.values()]
            if np.logical_and.reduce(empty).any():
                return None
        return columns

    def _read_text(self, block: bytes, first: int) -> tuple[dict[int, Any], int, Any]:
        """The cells of the rows that are not blank, the count of all rows, and which are kept."""
        types = dict.fromkeys(range(len(self._dialect.names)), pa.string())
        columns = None if self._is_padded(block) else self._read(block, types)
        columns = columns or self._read_ragged(block, first)

        def filled(index: int) -> Any:
            return pc.not_equal(pc.utf8_trim_whitespace(columns[index]), "").to_numpy(False)

        for index in self._dialect.nameless:
            if len(rows := np.flatnonzero(filled(index))):
                raise InputError(
                    f"{place(self.name, first + rows[0])} has a value in column {index + 1}, "
                    "which has no name in the header. If each row starts with a row name, as from "
                    "R's write.table, add a name at the start of the header and list it in `drop`. "
                    "If a cell holds the delimiter, as 1,5 holds a comma, put the cell in quotes. "
                    "Otherwise find the column that lacks a name, and name it"
                )
        used = np.zeros(len(columns[0]), dtype=bool)
        for index in columns:
            used |= filled(index)
            if used.all():
                return columns, len(used), np.arange(len(used))
        kept = np.flatnonzero(used)
        return {index: column.take(kept) for index, column in columns.items()}, len(used), kept

    def _read_ragged(self, block: bytes, first: int) -> dict[int, Any]:
        names = self._dialect.names
        needed = max((index + 1 for index, name in enumerate(names) if name), default=0)
        rows = self._split(block)
        for offset, row in enumerate(rows):
            if len(row) == len(names):
                continue
            if not "".join(row).strip() or (len(row) < needed and row[0].startswith("#")):
                row.clear()
            elif len(row) < needed or "".join(row[len(names) :]).strip():
                cause = "a note, or cut short" if len(row) < needed else "missing quotes"
                raise InputError(
                    f"{place(self.name, first + offset)} has {len(row)} cells where the header "
                    f"has {needed}; it may be {cause}. Correct or delete it. If the delimiter "
                    f"is not {self._dialect.delimiter!r}, name it, "
                    f"as in {setting('delimiter', ',' if self._dialect.delimiter == ';' else ';')}"
                )
            row[:] = (row + [""] * len(names))[: len(names)]
        columns = zip(*rows, strict=True)
        return {index: pa.array(column, pa.string()) for index, column in enumerate(columns)}
