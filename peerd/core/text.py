"""Users' text on its way to a terminal."""

import unicodedata


def printable(text: str) -> str:
    """Escape control characters, so that a user's text forges no line and steers no terminal."""
    return "".join(
        repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c for c in text
    )
