"""Text in the SPSS, Stata and SAS files that do not state their encoding.

ReadStat takes these for Windows-1252 without a word. So they are read as Latin-1, which keeps
each byte, and decoded here by the rules of a text file.
"""

import contextlib
import re
from pathlib import Path

from peerd.core.text import WESTERN
from peerd.tables.readers.text_blocks import NOT_WESTERN

_UNSTATED = {
    "dta": rb"\A([\x68-\x73]|<stata_dta><header><release>117)",  # up to Stata 13
    # The record of the machine's integers ends in the code of "ASCII", whatever the text is in.
    "sav": rb"\x07\0\0\0\x03\0\0\0\x04\0\0\0\x08\0\0\0.{28}[\x02\x03]\0\0\0",
    "sas7bdat": rb"\A.{70}\0",
}


def is_unstated(path: Path, format: str) -> bool:
    with path.open("rb") as file:
        return format in _UNSTATED and bool(re.search(_UNSTATED[format], file.read(2**22), re.S))


def decode(latin: str, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether it looks garbled."""
    raw = latin.encode("latin-1")
    # A setting that all sites share may be one that these files cannot have, such as UTF-16.
    with contextlib.suppress(LookupError, ValueError):
        if encoding and b"text".decode(encoding) == "text":
            return raw.decode(encoding), False
    with contextlib.suppress(UnicodeError):
        return raw.decode(), False
    escaped = raw.decode("ascii", "surrogateescape")
    return escaped.translate(WESTERN), NOT_WESTERN.search(escaped) is not None
