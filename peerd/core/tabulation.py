"""A table for people: as text in 80 columns, and as HTML that a word processor takes."""

import html
import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

from peerd.core.text import printable

COLUMNS = 80
_GAP = "  "
_FAIR_LABELS, _LEAST_LABELS, _WIDEST_WORD, _WIDEST_FIGURE = 26, 16, 16, 40
# A pair of quartiles stays on one line, and so does a command to copy.
_WORD = re.compile(r"(?:\[[^\]]{0,40}\]|`[^`]{0,60}`|[^ ])+")
_SIGNED = re.compile(r"[\d.]*e?-[\d.][\d.,e+-]*")  # a browser would break it at its minus
_RULE = "1px solid #444"


@dataclass(frozen=True)
class Display:
    """Any of its text may be a user's. Columns and rows are named by their positions."""

    title: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    figures: Sequence[str] = ()  # under the table, such as "rows 569"
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    labels: int = 1  # how many columns, from the left, say what a row is
    spare: Sequence[int] = ()  # the columns that a terminal may drop, in that order
    minor: Sequence[int] = ()  # those that a phone drops too
    indented: Collection[int] = ()
    further: Sequence["Display"] = ()

    def __str__(self) -> str:
        below = [*_packed(self.figures)]
        for note in [*self.notes, *self._warned()]:
            first, *rest = wrapped(note, COLUMNS, hang=len(_GAP))
            below += [first, *(_GAP + line for line in rest)]
        parts = [wrapped(self.title, COLUMNS), *map(self._lines, self._blocks()), below]
        texts = [*map("\n".join, parts), *map(str, self.further)]
        return "\n\n".join(filter(None, texts))

    def html(self) -> str:
        below = filter(None, [", ".join(self.figures), *self.notes, *self._warned()])
        notes = "<br>".join(map(_escaped, below))
        own = self.html_table() if self.header else f"<p>{_escaped(self.title)}</p>"
        own += f"<p>{notes}</p>" * bool(notes)
        # A notebook would typeset what lies between two dollar signs of one element.
        return own.replace("$", "<span>$</span>") + "".join(part.html() for part in self.further)

    def html_table(self) -> str:
        """Its rules and alignment are inline, since a style sheet is lost in copying."""

        def line(number: int, cells: Sequence[str], tag: str, rules: str) -> str:
            span = 1
            if number + 1 in self.indented and number not in self.indented:  # it heads those
                span += len([*itertools.takewhile(lambda cell: not cell, cells[1:])])
            parts = []
            for at in (0, *range(span, len(cells))):
                kind, side = ("label", "left") if at < self.labels else ("figure", "right")
                text = _escaped(cells[at])
                text = text if at < self.labels else _SIGNED.sub(r"<span>\g<0></span>", text)
                kind += " minor" * (at in self.spare or at in self.minor)
                indent = "padding-left:1.2em;" * (not at and number in self.indented)
                more = f' colspan="{span}"' * (not at and span > 1)
                style = f"text-align:{side};{indent}{rules}"
                parts.append(f'<{tag} class="{kind}" style="{style}"{more}>{text}</{tag}>')
            return f"<tr>{''.join(parts)}</tr>\n"

        under, last = f"border-bottom:{_RULE}", len(self.rows) - 1
        body = (line(at, row, "td", under * (at == last)) for at, row in enumerate(self.rows))
        return (
            '<table cellpadding="4" style="border-collapse:collapse">'
            f"<caption>{_escaped(self.title)}</caption>\n"
            f"<thead>{line(-2, self.header, 'th', f'border-top:{_RULE};{under}')}</thead>"
            f"<tbody>{''.join(body)}</tbody></table>"
        )

    def _warned(self) -> list[str]:
        return [f"Warning: {text}." for text in self.warnings]

    def _blocks(self) -> list[dict[int, int]]:
        """The columns' widths. To fit: drop the spare, wrap the text, and only then split."""
        if not self.header:
            return []
        columns = [list(map(printable, x)) for x in zip(self.header, *self.rows, strict=True)]
        for at in self.indented:
            columns[0][1 + at] = _GAP + columns[0][1 + at]
        labels = {at: max(map(_width, columns[at])) for at in range(self.labels)}
        figures = {at: max(map(_width, x)) for at, x in enumerate(columns) if at not in labels}

        def room(widths: dict[int, int]) -> int:
            return COLUMNS - sum(widths.values()) - len(_GAP) * (len(widths) + len(labels) - 1)

        fair, least = (min(sum(labels.values()), n) for n in (_FAIR_LABELS, _LEAST_LABELS))
        for at in self.spare:
            if room(figures) < fair:
                del figures[at]
        for folds, needed in ((False, fair), (True, min(fair, _LEAST_LABELS + 4))):
            if room(figures) < needed:
                figures = {at: _narrowest(columns[at], folds) for at in figures}
        blocks = [figures]
        if room(figures) < least:
            blocks = [{}]
            for at, width in figures.items():
                blocks += [{}] if blocks[-1] and room(blocks[-1] | {at: width}) < fair else []
                blocks[-1][at] = width
        labels = {at: min(width, COLUMNS) for at, width in labels.items()}
        while sum(labels.values()) > min(map(room, blocks)):
            labels[max(labels, key=labels.__getitem__)] -= 1
        return [labels | block for block in blocks]

    def _lines(self, widths: dict[int, int]) -> list[str]:
        lines = []
        for number, row in enumerate([self.header, *self.rows], -1):
            cells = []
            for at, width in widths.items():
                indent = _GAP * (not at and number in self.indented)
                hang = " " * (at < self.labels and number >= 0)
                first, *rest = wrapped(row[at], width - len(indent), len(hang))
                cells.append([indent + first, *(indent + hang + line for line in rest)])
            if number < 0:  # a header stands on its figures
                cells = [[""] * (max(map(len, cells)) - len(cell)) + cell for cell in cells]
            for texts in itertools.zip_longest(*cells, fillvalue=""):
                padded = []
                for text, (at, width) in zip(texts, widths.items(), strict=True):
                    pad = " " * (width - _width(text))
                    padded.append(text + pad if at < self.labels else pad + text)
                lines.append(_GAP.join(padded).rstrip())
        return lines


def wrapped(text: str, width: int, hang: int = 0) -> list[str]:
    """Printable lines. Those after the first are narrower by `hang`."""
    if _width(text := printable(text)) <= width:
        return [text]
    lines = [""]
    for word in _WORD.findall(text):
        joined = f"{lines[-1]} {word}" if lines[-1] else word
        if _width(joined) <= width - hang * (len(lines) > 1):
            lines[-1] = joined
            continue
        lines += [""] * bool(lines[-1])
        for letter in word:
            if lines[-1] and _width(lines[-1] + letter) > width - hang * (len(lines) > 1):
                lines.append("")
            lines[-1] += letter
    return lines


def _narrowest(column: Sequence[str], folds: bool) -> int:
    """With its header wrapped; and if it `folds`, with what is in brackets on a second line."""
    header, *cells = column
    parts = [part for cell in cells for part in re.split(r" (?=\[)", cell)] if folds else cells
    words = [min(_width(word), _WIDEST_WORD) for word in header.split()]
    return min(max([2, *words, *map(_width, parts)]), _WIDEST_FIGURE)


def _packed(figures: Sequence[str]) -> Iterator[str]:
    """No figure is parted from its name."""
    line = ""
    for figure in map(printable, figures):
        if line and _width(f"{line}, {figure}") > COLUMNS:
            yield line
            line = ""
        line += ", " * bool(line) + figure
    yield from filter(None, [line])


def _width(text: str) -> int:
    """In a terminal's cells, of which a Chinese letter takes two and an accent none."""
    if text.isascii():
        return len(text)
    spacing = itertools.filterfalse(unicodedata.combining, text)
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in spacing)


def _escaped(text: str) -> str:
    return html.escape(printable(text))
