"""Noticing that sites may write one class or level in different ways.

Sites may well have different labels, as when each has its own wards or only some of the classes.
So a warning needs a sign that two labels mean the same.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence

from peerd.tables.readers.labels import fold, is_number, listing, quote

_SYNONYMS = {
    **dict.fromkeys(("1", "true", "yes"), "yes"),
    **dict.fromkeys(("0", "false", "no"), "no"),
}
_ROMAN = re.compile("[ivx]+")
_MOST_TO_ABBREVIATE = 100


def other_spellings(own: Sequence[str], pooled: Sequence[str]) -> str | None:
    """What suggests that some of the `pooled` labels are this site's `own`, written otherwise."""
    here = set(own)
    absent = [label for label in pooled if label not in here]
    by_gist = defaultdict(list)
    for label in absent:
        by_gist[_gist(label)].append(label)
    pairs = [(label, twin) for label in own for twin in by_gist.get(_gist(label), ())]
    if not pairs and len(pooled) <= _MOST_TO_ABBREVIATE:
        pairs = [(a, b) for a in own for b in absent if _abbreviates(a, b) or _abbreviates(b, a)]
        if len({a for a, _ in pairs}) < min(len(own), 2):  # one such pair may well be chance
            pairs = []
    if pairs:
        ours, theirs = (list(dict.fromkeys(side)) for side in zip(*pairs, strict=True))
        return f"has {listing(ours)} where another site has {listing(theirs)}"
    if len(own) > 1 and len(absent) > 1 and len({_kind(own), _kind(absent)} - {None}) == 2:
        return f"has {listing(own)} where another site has {listing(absent)}"
    return None


def shares_none(own: Sequence[str], others: Collection[str]) -> str | None:
    """What suggests that the `others`' levels are another code for this site's `own`.

    Levels that belong to sites, such as wards, grow in number with the sites; two codes do not.
    """
    if len(own) < 2 or not 2 <= len(set(map(_gist, others))) < 2 * len(own):
        return None
    if not set(own).isdisjoint(others):
        return None
    return f"shares no level with the other sites: {listing(own)} against {listing(list(others))}"


def _gist(label: str) -> str:
    """A label without its accents and punctuation, but with signs, as in "A+" and "<5"."""
    text = "".join(
        c for c in unicodedata.normalize("NFKD", fold(label)) if not "\u0300" <= c <= "\u036f"
    )
    text = text.strip(" '\"`´‘’“”*").rstrip(" .,;:!?")
    text = re.sub(r"(?<=[^\W\d])[ _./-]+(?=\w)|(?<=\w)[ _./-]+(?=[^\W\d])|\s", "", text)
    return _SYNONYMS.get(text, text) or quote(label)


def _abbreviates(short: str, long: str) -> bool:
    short, long = fold(short).rstrip("."), fold(long)
    if not (short.isalpha() and len(short) <= 3 and long.startswith(short)) or short == long:
        return False
    # Not the grades A and AAA, the blood groups A and AB, or the stages I and III.
    is_word = long == "no" or (len(long) > 2 and len(set(long)) > 1 and not _ROMAN.fullmatch(long))
    return is_word and long[len(short)].isalpha()


def _kind(labels: Sequence[str]) -> str | None:
    if all(map(is_number, labels)):
        return "numbers"
    return None if any(re.search(r"\d", label) for label in labels) else "words"
