"""A site's file as the study's columns: found by its map, and held to the codebook."""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerd.tables.codebook.conversions import kind_of, number_of
from peerd.tables.codebook.entries import Entry, label_of
from peerd.tables.codebook.file_cells import Chunk, glance, read_cells
from peerd.tables.codebook.site_map import Cells, Rule, mapped, merged, places_among, unmatched_mark
from peerd.tables.codebook.tallies import Tallies
from peerd.tables.columns import Columns
from peerd.tables.expressions.evaluation import Values, evaluate
from peerd.tables.expressions.kinds import TRUTH, Type, check, unknown_column
from peerd.tables.expressions.parsing import Expression, of_column, parse
from peerd.tables.readers.batch import Coded, Source
from peerd.tables.readers.labels import column_key, is_number, listing, quote, sort_labels

_NO_RULE = Rule()


class Rows(NamedTuple):
    """Columns by key."""

    row_numbers: NDArray[np.int64]
    values: dict[str, Values]
    types: dict[str, Type]


@dataclass(frozen=True)
class Uses:
    """How the columns are used, which decides their type where no codebook does."""

    as_labels: Collection[str] = ()  # and in no other way
    beside_text: Collection[str] = ()  # in an expression
    computed: Collection[str] = ()  # in any expression
    is_sure: bool = False  # that a column beside text is text, though it looks like numbers


class SiteTable:
    def __init__(
        self, open: Callable[[], Source], codebook: Mapping[str, Entry], rules: Mapping[str, Rule]
    ) -> None:
        self._open, self.source = open, open()
        self._header = Columns(self.source.name, self.source.columns or [])
        self._entries = {column_key(name): entry for name, entry in codebook.items()}
        self._rules = {column_key(name): rule for name, rule in rules.items()}
        self.tallies = Tallies(self.source.name, has_codebook=bool(codebook))
        self._factors: set[int] = set()  # the columns that a data frame calls categories
        self._origins: dict[str, Expression] = {}
        for name, rule in rules.items():
            with self.tallies.noting(name):
                self._origins[column_key(name)] = self._origin(name, rule)
        taken = {key for origin in self._origins.values() for key in origin.columns()}
        own = [n for n in self.source.columns or () if n and column_key(n) not in taken]
        self.names = {column_key(name): name for name in codebook or [*own, *rules]}
        # What a fit takes if it names no features.
        indexes = {column_key(self.source.named(index)) for index in self.source.indexes}
        self.unasked = {key for key in indexes if key not in self._entries | self._rules}
        self.unasked |= {k for k, entry in self._entries.items() if entry.identifier or entry.date}

    def has(self, key: str) -> bool:
        return key in self.names and (key in self._rules or key in self._header)

    def _origin(self, name: str, rule: Rule) -> Expression:
        key, text = f"map.{name}.from", str(name if rule.origin is None else rule.origin)
        if text in self._header or rule.origin is None or text.isdigit():
            self._header.find(text, f"for {quote(name)}")
            return of_column(key, text)
        origin, names = parse(key, text), [name for name in self.source.columns or () if name]
        for step in origin.columns().values():
            if step.value not in self._header:
                raise unknown_column(origin.written, step, names, known=False)
        if not origin.columns() and len(origin.steps) > 1 and any(map(str.isdigit, names)):
            raise origin.written.error(0, 'this names no column; write one as in "5" * 2')
        return origin

    def rows(self, keys: Collection[str], uses: Uses, *, whole: bool) -> Iterator[Rows]:
        """All of the file is counted before an error, so that it can name every problem."""
        origins = {key: self._origins[key] for key in keys if key in self._origins}
        for key in (key for key in keys if key not in self._rules):
            with self.tallies.noting(name := self.names[key]):
                self._header.find(name, "which the study needs")
                origins[key] = of_column(name, name)
        views, kept, exact = self._views(origins, uses), dict[int, set[str]](), set[int]()
        for key, origin in origins.items():
            entry, rule = self._entries.get(key, Entry()), self._rules.get(key, _NO_RULE)
            # A level may be called NA, and a mark for a gap #REF!.
            named = {*(entry.type.labels() or ()), *map(label_of, [*rule.values, *rule.missing])}
            for index in (self._header.find(own, "") for own in origin.columns()):
                kept.setdefault(index, set()).update(x for x in named if not is_number(x))
                exact |= (
                    {index} if key in uses.computed or entry.range or key in self._rules else set()
                )
        for chunk in read_cells(self.source, views, kept, exact, whole=whole):
            found = Rows(chunk.row_numbers, {}, {})
            for key, origin in origins.items():
                with self.tallies.noting(self.names[key]):
                    found.values[key], found.types[key] = self._column(key, origin, chunk, uses)
            for index in (
                at for at in self.source.categories if views.get(at) and not self._entries
            ):
                self._note_categories(index, self.source.categories[index])
            if not self.tallies.has_problems:
                yield found
        self.tallies.check()

    def index(self, key: str) -> int | None:
        """The position in the file of a column that is taken as it is."""
        is_plain = key not in self._rules and key not in self._entries and key in self._header
        return self._header.find(key, "") if is_plain else None

    def _views(self, origins: Mapping[str, Expression], uses: Uses) -> dict[int, bool]:
        """For each of the file's columns, whether to read labels. Those can become numbers."""
        views: dict[int, bool] = {}
        unknown: dict[int, tuple[bool, bool]] = {}  # whether it is beside text, and computed with
        for key, origin in origins.items():
            entry, rule = self._entries.get(key), self._rules.get(key, _NO_RULE)
            for own, step in origin.columns().items():
                index = self._header.find(step.value, "which the study needs")
                if origin.column is None:
                    unknown[index] = own in origin.beside_text(), True
                elif rule.values or rule.format or (entry is None and key in uses.as_labels):
                    views[index] = True
                elif entry is not None:
                    as_number = not (entry.levels or entry.identifier or entry.date)
                    views[index] = views.get(index, False) or not as_number
                else:
                    unknown[index] = key in uses.beside_text, key in uses.computed
        for index, look in glance(self._open(), unknown).items() if unknown else ():
            is_text, is_computed = unknown[index]
            as_number = look.has_numbers or (look.has_value_labels and is_computed)
            as_number &= not (is_text and (look.has_words or uses.is_sure))
            if look.categories and not (is_computed and look.has_numbers):
                as_number = False
                self._factors.add(index)
            views[index] = views.get(index, False) or not as_number
        return dict(sorted(views.items()))

    def _note_categories(self, index: int, levels: list[str]) -> None:
        if levels != sort_labels(levels):
            self.source.warn(
                f"{self.source.column(index)} has its categories in the order {listing(levels)}, "
                "but without a codebook levels are sorted. Give it `levels` in one, to choose the "
                "reference and the order of comparisons",
                "order",
                self.source.named(index),
            )

    def _column(
        self, key: str, origin: Expression, chunk: Chunk, uses: Uses
    ) -> tuple[Values, Type]:
        entry, rule = self._entries.get(key), self._rules.get(key, _NO_RULE)
        indices = {own: self._header.find(own, "") for own in origin.columns()}
        if origin.column is None:
            inputs = {own: chunk.cells[at] for own, at in indices.items()}
            cells = _computed(origin, inputs, chunk)
            if mark := unmatched_mark(list(inputs.values()), cells, rule):
                self.source.warn(
                    f"map.{self.names[key]}.missing is of the result, and {mark:g} is in the file "
                    f"before `from` changes it. If it marks a gap there, write nullif(x, {mark:g})",
                    "gap_mark",
                    self.names[key],
                )
        else:
            cells = self._by_code(indices[origin.column], chunk, rule, entry)
        keeps = key in uses.as_labels or (key in uses.beside_text and _is_text(cells, uses.is_sure))
        keeps |= (
            entry is None and origin.column is not None and {*indices.values()} <= self._factors
        )
        cells = mapped(cells, rule, entry, keeps_labels=keeps)
        shown = [self.source.named(index) for index in indices.values()]
        self.tallies.add(self.names[key], shown, cells, chunk.row_numbers, rule, entry)
        return cells.values, _type_of(cells, key in uses.computed) if entry is None else entry.type

    def _by_code(self, index: int, chunk: Chunk, rule: Rule, entry: Entry | None) -> Cells:
        """SPSS's and Stata's value labels give way to their codes, unless the settings name one."""
        cells, book = chunk.cells[index], self.source.codebooks.get(index)
        named = list(map(label_of, rule.values)) or (entry and entry.type.labels())
        if not (book and isinstance(column := cells.values, Coded)):
            return cells
        marks = set(map(label_of, rule.missing))
        is_named = not named or (places_among(list(book), named) >= 0).any()
        codes = {label: code for label, code in book.items() if not is_named or code in marks}
        return Cells(column.renamed([codes.get(label, label) for label in column.levels]), "text")


def _is_text(cells: Cells, is_sure: bool) -> bool:
    """Whether labels that are compared with text are text, and not numbers or dates."""
    labels = cells.values.levels if isinstance(cells.values, Coded) else []
    has_words = is_sure or any(number_of(label) is None for label in labels)
    return bool(labels) and has_words and kind_of(labels) != "date"


def _type_of(cells: Cells, is_computed: bool) -> Type:
    values = cells.values
    if cells.kind == "number" and is_computed and not isinstance(values, Coded):
        return TRUTH if ((values == 0) | (values == 1) | np.isnan(values)).all() else Type("number")
    return Type(cells.kind)


def _computed(origin: Expression, inputs: Mapping[str, Cells], chunk: Chunk) -> Cells:
    """A word among the numbers stays as it is, for `values` and `missing` to explain."""
    texts = origin.beside_text()
    inputs = {
        key: mapped(cells, _NO_RULE, None, keeps_labels=key in texts and _is_text(cells, False))
        for key, cells in inputs.items()
    }
    program = check(origin, {key: _type_of(cells, True) for key, cells in inputs.items()})
    values = evaluate(program, {k: c.values for k, c in inputs.items()}, len(chunk.row_numbers))
    if not (strays := [cells.words for cells in inputs.values() if cells.words]):
        return Cells(values, program.type.kind)
    words = functools.reduce(merged, strays)
    if isinstance(values, Coded):
        values = Coded(values.levels, np.where(words.codes < 0, values.codes, np.int32(-1)))
    else:
        values = np.where(words.codes < 0, values, np.nan)
    return Cells(values, program.type.kind, words)
