"""Reading a file's columns by name, each as numbers or as labels, and refusing no cell."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerd.tables.codebook.conversions import kind_of, number_of
from peerd.tables.codebook.site_map import Cells
from peerd.tables.readers.batch import Batch, Coded, Selection, Source, ahead, join
from peerd.tables.totals import Totals


class Chunk(NamedTuple):
    row_numbers: NDArray[np.int64]
    cells: dict[int, Cells]  # by the column's position


class Look(NamedTuple):
    has_numbers: bool
    has_words: bool
    has_value_labels: bool
    categories: list[str] | None


def glance(source: Source, indices: Collection[int]) -> dict[int, Look]:
    """What these columns hold, by their first values. It leaves the source unfit for reading."""
    seen: dict[int, list[str]] = {index: [] for index in indices}
    for batch in source.batches(Selection([], list(seen), None, False, is_sample=True)):
        for labels, column in zip(seen.values(), batch.categories, strict=True):
            labels += [] if labels else column.levels
        if all(seen.values()):
            break
    return {
        index: Look(
            kind_of(labels) == "number",
            any(number_of(label) is None for label in labels),
            index in source.codebooks,
            source.categories.get(index),
        )
        for index, labels in seen.items()
    }


def read_cells(
    source: Source,
    as_labels: Mapping[int, bool],
    kept: Mapping[int, Collection[str]],
    exact: Collection[int],
    *,
    whole: bool,
) -> Iterator[Chunk]:
    """The `whole` file is one chunk, and is searched for a row of totals."""
    numeric = [index for index, is_label in as_labels.items() if not is_label]
    labelled = [index for index, is_label in as_labels.items() if is_label]
    # Every reader needs a column to count the rows by.
    spare = [] if as_labels else [next(at for at, name in enumerate(source.columns or ()) if name)]
    source.words, totals = {}, Totals()
    batches = source.batches(
        Selection(numeric, labelled + spare, None, False, kept=kept, exact=exact)
    )

    def counted() -> Iterator[Batch]:
        for batch in ahead(batches):
            if len(batch):
                totals.add(batch)
                yield batch

    for batch in filter(None, [join(counted())]) if whole else batches:
        if whole:
            totals.check(batch, source)
        pairs = zip(labelled, batch.categories, strict=False)
        cells = {index: Cells(column, "text") for index, column in pairs}
        for place, index in enumerate(numeric):
            words = _spread(source.words.pop(index, []), batch.row_numbers)
            cells[index] = Cells(batch.numbers[:, place], "number", words)
        yield Chunk(batch.row_numbers, cells)


def _spread(found: list[tuple[NDArray[np.int64], Coded]], rows: NDArray[np.int64]) -> Coded | None:
    if not found:
        return None
    words, codes = Coded.join([words for _, words in found]), np.full(len(rows), -1, np.int32)
    codes[np.searchsorted(rows, np.concatenate([at for at, _ in found]))] = words.codes
    return Coded(words.levels, codes)
