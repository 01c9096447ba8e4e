"""The words that mark a spreadsheet's rows of totals and averages."""

import re
from collections.abc import Mapping, Sequence

from peerd.tables.readers.labels import fold, tidy

EDGE_ROWS = 6  # how far from the end such a row is looked for

_WORDS = re.compile(
    r"((grand|column|overall) |sub[- ]?)?(totals?|totale?s?|totaal|totalt|sum|summe|summa|suma"
    r"|somme|soma|gesamt(summe|ergebnis)?|insgesamt|razem|celkem|итого|всего|合計|合计|总计|합계"
    r"|means?|average|avg|mittelwert|durchschnitt|moyenne|promedio|median)"
    r"( g[eé]n[eé]ral| \(.*\))?\W*"
)


def is_caption(cell: str) -> bool:
    return len(cell) < 40 and _WORDS.fullmatch(fold(tidy(cell))) is not None


def find_captions(rows: Mapping[int, Sequence[str]]) -> dict[int, str]:
    """Those rows' captions, by row number. One that recurs in its column is only a label."""
    places: dict[tuple[int, str], list[int]] = {}
    for number, row in rows.items():
        for column, cell in enumerate(row):
            if cell and not cell[0].isdigit() and is_caption(cell):
                places.setdefault((column, tidy(cell)), []).append(number)
    return {found[0]: cell for (_, cell), found in places.items() if len(found) == 1}
