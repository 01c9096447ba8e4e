"""What a user may have meant."""

import difflib
from collections.abc import Iterable


def suggestion(word: str, choices: Iterable[str]) -> str:
    choices = list(choices)
    if near := difflib.get_close_matches(word.strip().lower(), choices, 1):
        return f"did you mean {near[0]!r}?"
    return "the choices are " + ", ".join(choices)
