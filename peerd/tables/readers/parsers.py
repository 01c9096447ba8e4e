"""The script that `apart.py` runs: a file on standard input, MessagePack on standard output.

It imports nothing of peerd, so that it starts quickly.
"""

import contextlib
import datetime
import io
import json
import os
import resource
import runpy
import sys
from typing import IO, Any

import msgspec


def sheets(file: IO[bytes], rows: int) -> list[tuple[str, bool, list[list[Any]]]]:
    """Each worksheet's name, whether it is visible, and its first rows."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(file)
    return [
        (sheet.name, sheet.visible == SheetVisibleEnum.Visible, _rows(book, sheet.name, rows))
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet
    ]


def sheet(file: IO[bytes], name: str) -> tuple[list[list[Any]], str, list[Any]]:
    """All rows, and what `sheet_marks.marks` finds.

    A cell is text, a number, a truth value, ["date", text] or ["span", seconds].
    """
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(file)
    marks = runpy.run_path(os.path.join(os.path.dirname(__file__), "sheet_marks.py"))["marks"]
    format, found = marks(file, name, book.sheet_names.index(name))
    return _rows(book, name, None), format, found


def _rows(book: Any, name: str, count: int | None) -> list[list[Any]]:
    rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=count)
    return [[c if isinstance(c, str | float | int) else _timed(c) for c in row] for row in rows]


def _timed(cell: Any) -> tuple[str, str | float]:
    if isinstance(cell, datetime.date):
        return "date", str(cell)
    if isinstance(cell, datetime.time):  # which is what a duration under a day may be shown as
        cell = datetime.datetime.combine(datetime.date.min, cell) - datetime.datetime.min
    return "span", cell.total_seconds()


def _read(file: IO[bytes], format: str, **options: Any) -> tuple[Any, Any]:
    import pyreadstat

    read = getattr(pyreadstat, "read_xport" if format == "xpt" else f"read_{format}")
    file.seek(0)
    data, meta = read(file, output_format="dict", disable_datetime_conversion=True, **options)
    return data, meta


def variables(file: IO[bytes], format: str, encoding: str | None) -> dict[str, Any]:
    """What a statistics package's file says of its rows and columns."""
    meta = _read(file, format, encoding=encoding, metadataonly=True)[1]
    names = meta.column_names
    return {
        "rows": meta.number_rows,
        "names": names,
        "titles": [meta.column_names_to_labels.get(name) or "" for name in names],
        "storage": [meta.readstat_variable_types.get(name) for name in names],
        "shown": [meta.original_variable_types.get(name) or "" for name in names],
        "labelled": [bool(meta.variable_value_labels.get(name)) for name in names],
    }


def columns(
    file: IO[bytes], format: str, encoding: str | None, indices: list[int]
) -> list[dict[str, Any]]:
    """These columns: text as a list, and numbers as float64 with NaN for any kind of missing."""
    import numpy as np

    options = {"user_missing": True} if format == "sav" else {}
    head = _read(file, format, encoding=encoding, metadataonly=True, **options)[1]
    names = [head.column_names[index] for index in indices]
    data, meta = _read(file, format, encoding=encoding, usecols=names)
    found = []
    for name in names:
        storage, values = meta.readstat_variable_types[name], data.pop(name)
        if storage == "string":
            values = [value if isinstance(value, str) else None for value in values]
        else:
            values = np.array(values, np.float64).tobytes()
        labels = meta.variable_value_labels.get(name, {})
        shown = meta.original_variable_types.get(name) or ""
        missing = [
            code
            for code in labels
            if (storage != "string" and (isinstance(code, str) or code != code))  # as Stata's .a
            or any(span["lo"] <= code <= span["hi"] for span in head.missing_ranges.get(name, ()))
        ]
        column = {"values": values, "storage": storage, "shown": shown}
        found.append(column | {"labels": [*labels.items()], "missing": missing})
    return found


def _member(file: IO[bytes], start: int, end: int) -> IO[bytes]:
    """A transport file with only one of its data sets, after the library's three cards."""
    library = file.read(240)
    file.seek(start)
    return io.BytesIO(library + file.read(end - start))


def main() -> None:
    with contextlib.suppress(ValueError, OSError):  # where the limit is lower already, or unknown
        limit = 2**31 + 2000 * os.fstat(0).st_size
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
    tasks: dict[str, Any] = {task.__name__: task for task in (sheets, sheet, variables, columns)}
    # A library's own messages must not get among the answer.
    out, _ = os.fdopen(os.dup(1), "wb"), os.dup2(2, 1)
    try:
        with open(0, "rb") as file:
            arguments = json.loads(sys.argv[2])
            part = _member(file, *span) if (span := arguments.pop("span", None)) else file
            answer = ["done", tasks[sys.argv[1]](part, **arguments)]
    except ImportError as error:
        answer = ["absent", str(error)]
    except Exception as error:
        answer = ["failed", ascii(str(error) or type(error).__name__)[1:-1][:200]]
    with out:
        out.write(msgspec.msgpack.encode(answer))


if __name__ == "__main__":
    main()
