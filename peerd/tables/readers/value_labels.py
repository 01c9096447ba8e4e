"""The value labels of an SPSS or Stata column, in place of its codes where that makes sense.

Sites that share a codebook must read it alike, so the choice rests on the codebook and not on
the codes that happen to occur.
"""

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from peerd.tables.readers import typed
from peerd.tables.readers.batch import Source
from peerd.tables.readers.cells import Mixed
from peerd.tables.readers.labels import canonical, fold, is_number, quote, sort_labels, tidy
from peerd.tables.readers.options import FileOptions, setting

NO_AMOUNT = re.compile(
    r"missing|unknown|refused|no answer|(do not|don.?t) know|n/?a"
    r"|not (known|applicable|available|answered|stated|recorded|done)"
)


class Codebook:
    """`found` is the column as `parsers.columns` gives it, and `column` its typed values."""

    def __init__(
        self, source: Source, file: FileOptions, index: int, column: Any, found: Mapping[str, Any]
    ) -> None:
        self._source, self._index, self._column = source, index, column
        self._is_text = pa.types.is_string(column.type)
        encoded = (column if self._is_text else typed.texts(column)).dictionary_encode()
        key = tidy if self._is_text else canonical
        self._rows = encoded.indices
        self._codes = [key(code) for code in encoded.dictionary.to_pylist()]
        self._given = {key(str(c)): tidy(text) for c, text in found["labels"] if tidy(text or "")}
        self._marks = {canonical(mark) for mark in file.missing_cells()}
        declared = {key(str(code)) for code in found["missing"]} | self._marks
        self._valid = {
            code: label
            for code, label in self._given.items()
            if code not in declared and label not in self._marks
        }

    def _warn(self, text: str, kind: str) -> None:
        source = self._source
        source.warn(f"{source.column(self._index)} {text}", kind, source.named(self._index))

    def numbers(self, *, as_before: bool) -> Any:
        """The labels if they are numbers, as when pandas saves categories, or else the codes.

        `as_before` is for a model of revision 2 or less, which judged by the codes in the file.
        """
        given, codes = self._given, self._codes
        if not given.keys() & codes:
            return self._column
        amounts = {code: label for code, label in given.items() if is_number(label)}
        words = {x for x in self._valid.values() if not is_number(x)}
        bare = {code for code in codes if code not in given} - self._marks
        by_label = len(bare) < len(amounts) and all(map(is_number, bare))
        by_label = by_label and all(NO_AMOUNT.fullmatch(fold(word)) for word in words)
        if as_before and by_label != (amounts.keys() >= {*codes}):
            by_label = not by_label
            self._warn(
                f"is read by its {'labels' if by_label else 'codes'}, as by the earlier peerd that "
                "made the model. That depended on the codes in each file, so fit the model again",
                "codes",
            )
        elif not by_label:
            self._warn(
                "has value labels, but its codes are used as amounts. If they are categories, "
                "list it in `categorical`; declare any that mean missing",
                "codes",
            )
        elif bare:
            self._warn(
                f"is read by its value labels, which are numbers, but the code {quote(min(bare))} "
                f"has none and is used as it is. Label it, or set {setting('value_labels', False)}",
                "codes",
            )
        if not by_label:
            return self._column
        cells = [code if code in bare else amounts.get(code, "nan") for code in codes]
        return pa.array(map(float, cells), pa.float64()).take(self._rows)

    def labels(self, *, are_classes: bool) -> Any:
        given, codes = self._given, self._codes
        if codes and not given.keys() & codes:  # an empty column still has its codebook
            return self._column
        # Two codes stay two, even where they share a label.
        uses = Counter([*given.values(), *(code for code in codes if code not in given)])
        names = {code: f"{x} ({code})" if uses[x] > 1 else x for code, x in given.items()}
        self._source.codebooks[self._index] = {names[code]: code for code in self._valid}
        if are_classes:
            self._doubt_order(names)

        def spread(cells: list[str | None]) -> Any:
            return pa.array(cells, pa.string()).take(self._rows)

        if self._is_text:
            return spread([names.get(code, code) for code in codes])
        # `missing_values` may name a code.
        labels = [None if code in self._marks else names.get(code) for code in codes]
        rest = [None if label else code for label, code in zip(labels, codes, strict=True)]
        return Mixed(spread(labels), spread(rest))

    def _doubt_order(self, names: Mapping[str, str]) -> None:
        """With 0 = Control and 1 = Case, the labels turn the sign of every coefficient."""
        codes = {code for code in self._codes if code in self._valid or code not in names}
        codes -= self._marks
        if len(codes) < 2:  # the other sites have the other classes
            codes |= self._valid.keys()
        classes = [names.get(code, code) for code in sort_labels(codes)]
        if classes and (first := sort_labels(classes)[0]) != classes[0]:
            self._warn(
                f"has value labels that reverse the order of its codes: {quote(first)} sorts "
                f"first and is the reference class, though {quote(classes[0])} has the lowest "
                f"code. To follow the codes, set {setting('value_labels', False)} at all sites",
                "class_order",
            )
