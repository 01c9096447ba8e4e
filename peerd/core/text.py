"""Users' text: in from a small file, out to a terminal, and what a misspelt word may have meant."""

import codecs
import difflib
import re
import unicodedata
from collections.abc import Iterable, Mapping

from peerd.core.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def detect_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes give away, if any."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    zeros = [head[offset:4096:4].count(0) / max(len(head[:4096]) // 4, 1) for offset in range(4)]
    for pattern, encoding in (
        ((False, True, True, True), "utf-32-le"),
        ((True, True, True, False), "utf-32-be"),
        ((False, True, False, True), "utf-16-le"),
        ((True, False, True, False), "utf-16-be"),
    ):
        if tuple(share > 0.4 for share in zeros) == pattern:
            return encoding
    return None


def decode_text(raw: bytes, name: str) -> str:
    """A small file's text, from UTF-8, UTF-16, UTF-32 or else Windows-1252."""
    encoding = detect_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8", "surrogateescape").translate(WESTERN)
    except UnicodeError as error:
        raise InputError(f"{name} is damaged or cut short: it is not valid {encoding}") from error
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Save it as UTF-8")
    return text.lstrip("\ufeff")


def printable(text: str) -> str:
    """Escape control characters, so that a user's text forges no line and steers no terminal."""
    return "".join(
        repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c for c in text
    )


def peer_called(peer: int, name: str | None) -> str:
    return f"peer {peer}" if name in (None, str(peer)) else f"peer {peer} ({name})"


def with_peer_names(text: str, names: Mapping[int, str]) -> str:
    """A message in which each peer that has a name gets it after its id, once."""

    def named(match: re.Match[str]) -> str:
        called = peer_called(peer := int(match[1]), names.get(peer))
        return match[0] if text.startswith(called, match.start()) else called

    return re.sub(r"\bpeer (0|[1-9][0-9]{0,9})\b", named, text) if names else text


def suggestion(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    if near := difflib.get_close_matches(word.strip().lower(), choices, 1):
        return f"did you mean {near[0]!r}?"
    return "the choices are " + ", ".join(choices)
