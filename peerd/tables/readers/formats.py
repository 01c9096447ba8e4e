"""Telling the formats apart by their contents, since suffixes are often missing or wrong."""

import contextlib
import gzip
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

from peerd.core.errors import InputError
from peerd.tables.readers import text_blocks
from peerd.tables.readers.arrays import read_npz
from peerd.tables.readers.batch import Source
from peerd.tables.readers.libsvm import LibsvmSource, looks_like_libsvm
from peerd.tables.readers.options import FileOptions, Format

_UNREAD = {
    b"\x93NUMPY": "a single array. Save both with numpy.savez(path, X=X, y=y)",
    b"BZh91AY": "compressed with bzip2. Unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz. Unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or use gzip",
    b"ARROW1": "a Feather file. Save it as Parquet",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file with `git lfs pull`",
    b"**COMPRESSED** **COMPRESSED**": "from SAS's PROC CPORT. Save it as .sas7bdat or with XPORT",
}
_STARTS: dict[Format, bytes] = {
    "parquet": rb"PAR1\x15",
    "xlsx": rb"\xd0\xcf\x11\xe0",  # .xls, or a workbook with a password
    "sav": rb"\$FL[23]",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",  # the second is up to Stata 12
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xpt": rb"HEADER RECORD\*{7}LIB",
}
_WORKBOOK_PARTS = re.compile(r"\[Content_Types\]\.xml|mimetype|(xl|docProps|_rels)/")


def _is_workbook(path: Path, start: bytes) -> bool:
    names = [start[30:].decode("latin-1")]  # the first, which even an archive cut short has
    damage = (zipfile.BadZipFile, OSError, ValueError, NotImplementedError)
    with contextlib.suppress(*damage), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    return any(map(_WORKBOOK_PARTS.match, names))


def _detect(path: Path, start: bytes, encoding: str | None) -> Format:
    for magic, problem in _UNREAD.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {problem}")
    for format, pattern in _STARTS.items():
        if re.match(pattern, start):
            return format
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "xlsx" if _is_workbook(path, start) else "npz"
    return "libsvm" if looks_like_libsvm(text_blocks.head(path, encoding, 100)) else "csv"


def open_source(path: Path, file: FileOptions, expected: Sequence[str]) -> Source:
    """The reader for a file. The `expected` column names help to find its header."""
    with text_blocks.opened(path) as stream:
        start = stream.read(64)
        gzipped = isinstance(stream, gzip.GzipFile)
    if not start:
        raise InputError(f"{path} is empty")
    format = file.format or _detect(path, start, file.encoding)
    if gzipped and format not in ("csv", "libsvm"):
        raise InputError(f"{path} is compressed with gzip, which suits only text files. Unpack it")
    match format:
        case "xlsx":
            from peerd.tables.readers.workbook import WorkbookSource

            return WorkbookSource(path, file, expected)
        case "sav" | "dta" | "sas7bdat" | "xpt":
            from peerd.tables.readers.packages import PackageSource

            return PackageSource(path, file, format, expected)
        case "npz":
            return read_npz(path)
        case "libsvm":
            return LibsvmSource(path, file)
        case "parquet":
            from peerd.tables.readers.parquet import ParquetSource

            return ParquetSource(path, file)
        case "csv":
            from peerd.tables.readers.delimited import DelimitedSource

            return DelimitedSource(path, file, expected)
