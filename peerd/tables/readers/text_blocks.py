"""Bytes to UTF-8 in blocks of whole lines: compression, byte-order marks and code pages."""

import codecs
import contextlib
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from peerd.core.errors import InputError
from peerd.core.text import WESTERN, detect_encoding
from peerd.tables.readers.options import setting

BLOCK_BYTES = 4 * 2**20
MAX_ROW_BYTES = 256 * 2**20

# What other code pages look like when read as Windows-1252: whole words of accented letters
# (Cyrillic, Greek, East Asian), bytes that it lacks, or symbols within words (Central European).
NOT_WESTERN = re.compile(
    "[\udcc0-\udcff]{3}|[\udc80-\udcff]{4}|[\udc81\udc8d\udc8f\udc90\udc9d]"
    "|[\udc82\udc83\udc86-\udc89][\udc80-\udcff]|[\udc80-\udcff][\x80-\ud7ff]"
    "|[a-z][\udcb3\udcb9\udcbe\udcbf][a-z]|\udca3[a-jn-z\udce0-\udcff]"
)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[io.BufferedIOBase]:
    """A file's bytes, uncompressed, with any failure to read them as an `InputError`."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; name a data file in it")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a pipe or a device; save the data to a file first")
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
    except FileNotFoundError as error:
        raise InputError(f"the data file {path} does not exist") from error
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is damaged or cut short; copy it again") from error
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error


def _decoder(encoding: str) -> codecs.IncrementalDecoder:
    try:
        "a".encode(encoding)  # refuses codecs such as "hex", which are not for text
        return codecs.getincrementaldecoder(encoding)()
    except (LookupError, ValueError) as error:
        raise InputError(
            f'encoding = "{encoding}" is not known; use a name such as "utf-8" or "cp1250"'
        ) from error


def _repair(block: bytes, path: Path) -> bytes:
    """Read whatever is not UTF-8 as Windows-1252, so that files joined from both work too."""
    if block.isascii():
        return block
    try:
        block.decode()
    except UnicodeDecodeError:
        text = block.decode(errors="surrogateescape")
    else:
        return block
    if odd := NOT_WESTERN.search(text):
        around = text[max(odd.start() - 10, 0) : odd.end() + 10].translate(WESTERN)
        problem = f"{path} is neither UTF-8 nor Western European text"
        advice = (
            "Save it as UTF-8, or name the code page of its language: cp1250 for Central European, "
            "cp1253 for Greek, shift_jis for Japanese, and for Cyrillic "
            + setting("encoding", "cp1251")
        )
        raise InputError(f"{problem}, near {around!r}. {advice}", shared=f"{problem}. {advice}")
    return re.sub("[\udc80-\udcff]", lambda byte: WESTERN[ord(byte[0])], text).encode()


def last_line_end(block: bytes) -> int:
    # A carriage return at the very end may be half of a CRLF.
    return block.rfind(b"\n") + 1 or block.rfind(b"\r", 0, -1) + 1


def blocks(
    path: Path,
    encoding: str | None,
    cut: Callable[[bytes], int] = last_line_end,
    *,
    first_bytes: int = 2**18,
) -> Iterator[bytes]:
    """The file as UTF-8. `cut` says where the last whole row in some bytes ends."""
    with opened(path) as file:
        raw = file.read(min(first_bytes, BLOCK_BYTES))
        # A mark outranks the setting, which all sites may share.
        encoding = detect_encoding(raw) or encoding
        decoder = _decoder(encoding) if encoding else None
        pending, mark = b"", codecs.BOM_UTF8
        while raw or pending:
            # With the line finished, most blocks need not be cut and joined again.
            raw += file.readline(BLOCK_BYTES) if decoder is None else b""
            ended = not file.peek(1)  # type: ignore[attr-defined]
            try:
                pending += decoder.decode(raw, ended).encode() if decoder else raw
            except UnicodeError as error:
                raise InputError(
                    f"{path} is not valid {encoding}. If it is whole, name its encoding, "
                    f"as in {setting('encoding', 'cp1252')}"
                ) from error
            while mark and pending.startswith(mark):
                pending = pending[len(mark) :]
            mark = b""
            if ended:
                pending = pending.rstrip(b"\x1a")  # the end-of-file mark of DOS's `copy`
            end = len(pending) if ended else cut(pending)
            block, pending = pending[:end], pending[end:]
            if b"\0" in block:
                raise InputError(
                    f"{path} is damaged, or is in no format that peerd reads: "
                    "it holds bytes that are not text"
                )
            if len(pending) > MAX_ROW_BYTES:
                raise InputError(f"{path} has a row that never ends; look for an unclosed quote")
            if block:
                yield block if decoder else _repair(block, path)
            raw = file.read(BLOCK_BYTES)


def head(path: Path, encoding: str | None, lines: int) -> str:
    """The file's first lines, or fewer if they are very long."""
    text = b""
    for block in blocks(path, encoding, first_bytes=2**16):
        text += block
        count = max(text.count(b"\n"), text.count(b"\r"))
        if count >= lines or (count >= 5 and len(text) > 2**20):
            break
    return b"".join(text.splitlines(keepends=True)[:lines]).decode()
