"""The words of an expression or a formula, and errors that point at one of them."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Literal, NamedTuple

from peerd.core.errors import PublicError
from peerd.core.limits import MAX_TEXT_CHARS
from peerd.tables.readers.labels import tidy

_TOKEN = re.compile(
    r"""\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))
    |(?P<word>[^\W\d][\w.]*)
    |(?P<name>"(?:[^"]|"")*"|`(?:[^`]|``)*`)
    |(?P<text>'(?:[^']|'')*')
    |(?P<sign>(?!--|/\*|\*\*|\|\|)(?:[<>!=]=|<>|[-+*/^()\[\],=<>~:|])))""",
    re.VERBOSE,
)
_STRAY = {
    "--": "comments are not allowed",
    "/*": "comments are not allowed",
    "**": "write ^ or power(x, y)",
    "||": "write `or`, or for uncorrelated effects (1 | g) + (0 + x | g); text cannot be joined",
    "%in%": "write `x in (1, 2)` in an expression, or a:b in a formula",
    "&": "write `and`",
    "!": "write `not`",
    "%": "there is no remainder; write x - y * floor(x / y)",
    ".": "list the columns, since `.` does not stand for the others",
    **dict.fromkeys("\"'`", "this quote is never closed"),
    **dict.fromkeys("“”‘’", "replace the curly quotes with straight ones"),
    **dict.fromkeys("0123456789", "put a name that starts with a digit in double quotes"),
}
_CONTEXT_CHARS = 30


class Token(NamedTuple):
    kind: Literal["number", "word", "name", "text", "sign", "end"]  # a name is in quotes
    value: str
    start: int
    end: int

    @property
    def symbol(self) -> str:
        """As a keyword or an operator; empty for what cannot be one."""
        return self.value.lower() if self.kind in ("word", "sign") else ""


@dataclass(frozen=True)
class Written:
    """A text from the settings, which every peer knows."""

    key: str
    text: str

    def error(self, at: int, problem: str) -> PublicError:
        start, end = max(at - _CONTEXT_CHARS, 0), at + _CONTEXT_CHARS
        before = "…" * bool(start) + self.text[start:at]
        after = self.text[at:end] + "…" * (end < len(self.text))
        shown = " ".join(f"{before}▸{after}".split())
        return PublicError(f"{self.key}: {problem} (at character {at + 1}: {shown})")

    def tokens(self) -> list[Token]:
        """The last one is the end."""
        text = self.text
        if len(text) > MAX_TEXT_CHARS:
            raise PublicError(
                f"{self.key} has {len(text):,} characters, and the limit is {MAX_TEXT_CHARS:,}"
            )
        # Python's \w leaves out the marks that accents and many scripts are written with.
        plain = "".join("a" if unicodedata.category(c)[0] == "M" else c for c in text)
        plain, found, at = plain.replace("−", "-").rstrip(), [], 0
        while match := _TOKEN.match(plain, at):
            kind = match.lastgroup or ""
            start, at = match.span(kind)
            value = plain[start:at] if kind == "sign" else text[start:at]
            if kind in ("name", "text"):
                value = tidy(value[1:-1].replace(2 * value[0], value[0]))
            found.append(Token(kind, value.replace("−", "-"), start, at))  # type: ignore[arg-type]
        if rest := plain[at:].lstrip():
            known = (advice for sign, advice in _STRAY.items() if rest.startswith(sign))
            raise self.error(len(plain) - len(rest), next(known, f"{rest[0]!r} is not allowed"))
        return [*found, Token("end", "", at, at)]
