"""What calamine does not tell of a sheet: its error cells, formulas and merged cells.

This runs beside `parsers.py`, in its process, and so imports nothing of peerd either.
"""

import contextlib
import io
import posixpath
import re
import struct
import zipfile
from collections.abc import Iterator
from typing import IO
from xml.etree import ElementTree

# A kind, and the top, left, bottom and right of its cells, from 0. The kinds are "merged", an
# error's own text, and for a formula "unsaved" (no value), "stale" (the file asks to have it
# calculated) or "formula".
Mark = tuple[str, int, int, int, int]

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_XLS_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}


def marks(file: IO[bytes], name: str, index: int) -> tuple[str, list[Mark]]:
    """The workbook's format, and the marks of the sheet with this name and index."""
    file.seek(0)
    if file.read(4) == b"\xd0\xcf\x11\xe0":
        file.seek(0)
        with contextlib.suppress(struct.error, LookupError, ValueError):  # calamine did read it
            return "xls", list(_xls(_workbook_stream(file.read()), index))
    elif zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            if "xl/workbook.xml" in archive.namelist():
                return "xlsx", list(_xlsx(archive, name))
            if "content.xml" in archive.namelist():
                return "ods", list(_ods(archive.read("content.xml"), name))
    return "", []


def _area(reference: str) -> tuple[int, int, int, int]:
    corners = [
        (int(row) - 1, sum((ord(x) - 64) * 26**k for k, x in enumerate(letters[::-1])) - 1)
        for letters, row in re.findall(r"([A-Z]+)\$?(\d+)", reference.upper())
    ] or [(0, 0)]
    return *corners[0], *corners[-1]


def _xlsx(archive: zipfile.ZipFile, name: str) -> Iterator[Mark]:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    entry = next(node for node in book.iterfind(".//{*}sheet") if node.get("name") == name)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(node.attrib["Target"] for node in links if node.get("Id") == link)
    # Reading the whole sheet also tests its checksum.
    xml = archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))
    for reference in re.findall(rb"""[<:]mergeCell\s[^>]*?ref=["']([^"']+)""", xml):
        yield "merged", *_area(reference.decode())
    if not re.search(rb"""t=["']e["']|[<:]f[\s/>]""", xml):
        return
    stale = any(
        node.get("fullCalcOnLoad") in ("1", "true")
        or (node.get("calcMode") == "manual" and node.get("calcOnSave") in ("0", "false"))
        for node in book.iterfind("{*}calcPr")
    )
    row = -1
    for _, node in ElementTree.iterparse(io.BytesIO(xml)):
        if node.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(node.get("r", row + 2)) - 1, -1
        for cell in node.iterfind("{*}c"):
            row, column = _area(at)[:2] if (at := cell.get("r")) else (row, column + 1)
            area, value, formula = (row, column) * 2, cell.findtext("{*}v"), cell.find("{*}f")
            if cell.get("t") == "e":
                yield value or "#VALUE!", *area
            elif formula is not None:
                if formula.get("t") == "array" and (spread := formula.get("ref")):
                    area = _area(spread)
                saved = value or (value == "" and cell.get("t") == "str")
                saved = saved or cell.find("{*}is") is not None
                yield "unsaved" if not saved else "stale" if stale else "formula", *area
        node.clear()


def _ods(xml: bytes, name: str) -> Iterator[Mark]:
    if not re.search(rb"""formula=|-spanned=|value-type=["']error""", xml):
        return

    def count(node: ElementTree.Element, what: str) -> int:
        return max(int(node.get(f"{_TABLE}number-{what}", 1)), 1)  # pandas may write 0

    tables = ElementTree.fromstring(xml).iter(_TABLE + "table")
    top = 0
    for row in next(t for t in tables if t.get(_TABLE + "name") == name).iter(_TABLE + "table-row"):
        left, bottom = 0, top + count(row, "rows-repeated") - 1
        for cell in row:
            right = left + count(cell, "columns-repeated") - 1
            down, across = count(cell, "rows-spanned") - 1, count(cell, "columns-spanned") - 1
            if down or across:
                yield "merged", top, left, top + down, left + across
            shown, is_formula = cell.findtext("{*}p"), _TABLE + "formula" in cell.attrib
            # Older programs mark an error only by the text that they show.
            failed = is_formula and re.fullmatch(r"#[A-Z/0]+[!?]|#N/A|Err:\d+", shown or "")
            if failed or cell.get(_CALC + "value-type") == "error":
                yield shown or "#VALUE!", top, left, bottom, right
            elif is_formula:
                saved = shown is not None or any(
                    key.startswith(_OFFICE) and key.endswith("value") for key in cell.attrib
                )
                yield "formula" if saved else "unsaved", top, left, bottom, right
            left = right + 1
        top = bottom + 1


def _workbook_stream(raw: bytes) -> bytes:
    """An .xls file is a small file system [MS-CFB], and this is its one file that matters."""

    def numbers(block: bytes) -> list[int]:
        return [number for (number,) in struct.iter_unpack("<i", block)]

    def chain(at: int, following: list[int], pool: bytes, size: int) -> bytes:
        parts: list[bytes] = []
        while at >= 0 and len(parts) < len(following):
            parts.append(pool[at * size : (at + 1) * size])
            at = following[at]
        return b"".join(parts)

    size, header = 1 << raw[30], numbers(raw[:512])
    body, listed, more = raw[size:], header[19:], header[17]
    for _ in range(min(header[18], len(body) // size)):
        *found, more = numbers(body[more * size : (more + 1) * size])
        listed += found
    table = numbers(b"".join(body[at * size : (at + 1) * size] for at in listed if at >= 0))
    entries = [
        (name.decode("utf-16-le", "replace").partition("\0")[0].lower(), start, length)
        for name, start, length in struct.iter_unpack(
            "<64s52xiI4x", chain(header[12], table, body, size)
        )
    ]
    _, start, length = max(entry for entry in entries if entry[0] in ("workbook", "book"))
    if length >= header[14]:
        return chain(start, table, body, size)
    small = numbers(chain(header[15], table, body, size))
    return chain(start, small, chain(entries[0][1], table, body, size), 64)


def _records(stream: bytes, at: int) -> Iterator[tuple[int, bytes]]:
    """The records [MS-XLS] of the part that begins here, without those of charts within it."""
    depth = 0
    while True:
        kind, length = struct.unpack_from("<HH", stream, at)
        depth += (kind == 0x809) - (kind == 0x0A)
        if depth <= 0:
            return
        if depth == 1:
            yield kind, stream[at + 4 : at + 4 + length]
        at += 4 + length


def _xls(stream: bytes, index: int) -> Iterator[Mark]:
    sheets = [data for kind, data in _records(stream, 0) if kind == 0x85]
    stale = False
    for kind, data in _records(stream, int.from_bytes(sheets[index][:4], "little")):
        if kind == 0x5E:  # Uncalced
            stale = True
        elif kind == 0xE5:  # MergeCells
            for top, bottom, left, right in struct.iter_unpack("<4H", data[2:]):
                yield "merged", top, left, bottom, right
        elif kind in (0x205, 0x06):  # BoolErr, Formula
            row, column = struct.unpack_from("<HH", data)
            if kind == 0x205 and data[7]:
                yield _XLS_ERRORS.get(data[6], "#VALUE!"), row, column, row, column
            elif kind == 0x06 and data[6] == 2 and data[12:14] == b"\xff\xff":
                yield _XLS_ERRORS.get(data[8], "#VALUE!"), row, column, row, column
            elif kind == 0x06:
                yield "stale" if stale else "formula", row, column, row, column
