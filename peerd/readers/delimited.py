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

from peerd.errors import InputError
from peerd.readers import text
from peerd.readers.batch import Batch, Selection, ahead, place
from peerd.readers.cells import CellReader, label_columns, numeric_columns
from peerd.readers.dialect import find_dialect, split_rows
from peerd.readers.options import FileOptions, setting


class DelimitedSource:
    target_apart = False

    def __init__(self, path: Path, file: FileOptions, expected: Sequence[str]) -> None:
        self.name = str(path)
        self._path = path
        self._file = file
        self._dialect = find_dialect(path, file, expected)
        self.columns: list[str] | None = self._dialect.names
        # A quote opens a cell only at its start; elsewhere it is a character, as in 5" disk.
        # The groups are atomic, since possessive ones match wrongly before Python 3.11.5.
        d = re.escape(self._dialect.delimiter).encode()
        plain = rb'(?: *"(?>(?:(?>[^"\r\n]+)|"")*)"|(?! *"))(?>[^%b\r\n]*)' % d
        broken = rb' *"(?>(?:(?>[^"]+)|"")*)"'  # with a line break, it must end at its quote
        cell = rb"(?>(?:%b|%b)(?=[%b\r\n]))" % (plain, broken, d)
        row = rb"%b(?>(?:%b%b)*)(?:\r\n|\n|\r(?!\Z))" % (cell, d, cell)
        self._row = re.compile(row)

    def _last_row_end(self, block: bytes) -> int:
        end = text.last_line_end(block)
        if b'"' not in block or block.count(b'"', 0, end) % 2 == 0:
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
            row = first + len(split_rows(block[:end].decode(), self._dialect.delimiter))
            raise InputError(f"{place(self.name, row)} opens a quote that it never closes")

    def batches(self, selection: Selection) -> Iterator[Batch]:
        dialect = self._dialect
        # Where 1.234 is a thousand, spreadsheets do not separate cells with commas.
        cells = CellReader(
            self.name, dialect.names, self._file, point_is_likely=dialect.delimiter in ", "
        )
        first = 1
        for block in ahead(text.blocks(self._path, self._file.encoding, self._last_row_end)):
            if not block.endswith(b"\n"):
                block += b"\n"
            quoted = b'"' in block
            if quoted and block.count(b'"') % 2:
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
            first += count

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
                    newlines_in_values=b'"' in block,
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
        return delimiter == b" " or (b'"' in block and delimiter + b' "' in block)

    def _read_typed(
        self, block: bytes, selection: Selection, cells: CellReader
    ) -> dict[int, Any] | None:
        if self._is_padded(block) or (cells.decimal is None and b"." in block):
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
            decimal_point=cells.decimal or ".",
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
                    "which has no name in the header. Name that column; or, if a cell holds "
                    "the delimiter, put the cell in quotes"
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
        rows = split_rows(block.decode(), self._dialect.delimiter)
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
                    f"as in {setting('delimiter', ';')}"
                )
            row[:] = (row + [""] * len(names))[: len(names)]
        columns = zip(*rows, strict=True)
        return {index: pa.array(column, pa.string()) for index, column in enumerate(columns)}
