"""Telling the formats apart by their contents, since suffixes are often missing or wrong."""

from collections.abc import Sequence
from pathlib import Path

from peerd.errors import InputError
from peerd.readers import text
from peerd.readers.arrays import read_npz
from peerd.readers.batch import Source
from peerd.readers.libsvm import LibsvmSource, looks_like_libsvm
from peerd.readers.options import FileOptions, Format

_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x93NUMPY": "a single array. Save both with numpy.savez(path, X=X, y=y)",
    b"BZh91AY": "compressed with bzip2. Unpack it, or use gzip",
    b"\xfd7zXZ": "compressed with xz. Unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it, or use gzip",
    b"ARROW1": "a Feather file. Save it as Parquet",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file with `git lfs pull`",
}


def _detect(path: Path, start: bytes, encoding: str | None) -> Format:
    for magic, problem in _UNREAD.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {problem}")
    if start.startswith(b"PAR1\x15"):
        return "parquet"
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return "npz"
    return "libsvm" if looks_like_libsvm(text.head(path, encoding, 100)) else "csv"


def open_source(path: Path, file: FileOptions, expected: Sequence[str]) -> Source:
    """The reader for a file. The `expected` column names help to find a CSV file's header."""
    with text.opened(path) as stream:
        start = stream.read(32)
    if not start:
        raise InputError(f"{path} is empty")
    match file.format or _detect(path, start, file.encoding):
        case "npz":
            return read_npz(path)
        case "libsvm":
            return LibsvmSource(path, file)
        case "parquet":
            from peerd.readers.parquet import ParquetSource

            return ParquetSource(path, file)
        case "csv":
            from peerd.readers.delimited import DelimitedSource

            return DelimitedSource(path, file, expected)
