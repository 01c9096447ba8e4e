"""Noticing a spreadsheet's rows of sums and means, which would otherwise pass for data.

A row is refused only where chance cannot explain it. Otherwise the site gets a warning.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.tables.readers.batch import Batch, Coded, Source, place
from peerd.tables.readers.captions import EDGE_ROWS, is_caption
from peerd.tables.readers.labels import is_number, quote

# A value that is the sum of this many others, all of its sign, is no accident.
_MANY_ROWS = 10
_MAX_SHARE = 0.45  # of any one of them: a series that doubles also sums to its next value
_FEW_ROWS = 4


def _target_values(batch: Batch) -> Vector:
    if not isinstance(batch.target, Coded):
        return np.full(len(batch), np.nan) if batch.target is None else batch.target
    levels = [float(label) if is_number(label) else np.nan for label in batch.target.levels]
    return np.array([*levels, np.nan])[batch.target.codes]


def _values(batch: Batch) -> NDArray[np.float64]:
    """The numeric features and, last, the target."""
    return np.column_stack([batch.numbers, _target_values(batch)])


class Totals:
    """Sums up a table as it is read, dropped rows too, since a spreadsheet counts them."""

    def __init__(self) -> None:
        # The sums and counts, by column, of all rows but the first and the last few.
        self._sums: Vector | float = 0.0
        self._counts: Vector | float = 0.0
        self._edges: dict[int, Vector] = {}

    def add(self, batch: Batch) -> None:
        start = 0 if self._edges else 1
        end = max(len(batch) - EDGE_ROWS, start)
        for rows in (batch[:start], batch[end:]):
            self._edges.update(zip(rows.row_numbers.tolist(), _values(rows), strict=True))
        with np.errstate(all="ignore"):
            inner, target = batch.numbers[start:end], _target_values(batch)[start:end]
            sums = np.append(inner.sum(axis=0), np.nansum(target))
            counts = np.append(np.full(inner.shape[1], len(inner)), np.sum(~np.isnan(target)))
            if len(gaps := np.flatnonzero(np.isnan(sums[:-1]))):
                holed = inner[:, gaps]
                sums[gaps], counts[gaps] = np.nansum(holed, axis=0), (~np.isnan(holed)).sum(axis=0)
            for number in list(self._edges)[1:-EDGE_ROWS]:
                row = self._edges.pop(number)
                sums, counts = sums + np.nan_to_num(row), counts + ~np.isnan(row)
            self._sums, self._counts = self._sums + sums, self._counts + counts

    def check(self, kept: Batch, source: Source) -> None:
        """Refuse or warn of such a row among those that are `kept`."""
        captions = source.captions | dict(_captions(kept))
        numbers = list(self._edges)
        closing = next((n for n in numbers[1:] if n in captions), numbers[-1])
        body = [n for n in numbers if n < closing or n == numbers[0]]
        for number in numbers:
            if number not in kept.row_numbers:
                continue
            if number == numbers[0]:
                others = [n for n in numbers[1:] if n not in captions]
            else:
                others = [n for n in body if n < number]
            with np.errstate(all="ignore"):
                self._judge(number, others, kept, source, captions.pop(number, None))
        for number, caption in captions.items():
            if number in kept.row_numbers:
                _warn_of_caption(source, number, caption)

    def _judge(
        self, number: int, others: list[int], kept: Batch, source: Source, caption: str | None
    ) -> None:
        row, where = self._edges[number], place(source.name, number)
        rest = np.array([self._edges[n] for n in others]).reshape(len(others), len(row))
        sums = self._sums + np.nansum(rest, axis=0)
        means = sums / (self._counts + (~np.isnan(rest)).sum(axis=0))
        present = ~np.isnan(row)
        # A total may have been rounded for display, which is allowed for if it has a caption.
        is_sum = np.isclose(sums, row, rtol=1e-3 if caption else 1e-6, atol=0)
        is_mean = np.isclose(means, row, rtol=5e-3 if caption else 1e-6, atol=0)
        elsewhere = kept.row_numbers != number

        def column(index: int) -> Vector:
            values = kept.numbers[:, index] if index < len(row) - 1 else _target_values(kept)
            return np.asarray(values[elsewhere & ~np.isnan(values)])

        few = many = features = varied = 0
        for index in np.flatnonzero(is_sum & (row != 0))[:50].tolist():
            values = column(index)
            terms = int(np.count_nonzero(values))
            few += terms >= (2 if caption else _FEW_ROWS)
            features += terms >= _FEW_ROWS and index < len(row) - 1
            shares = values / row[index]
            many += terms >= _MANY_ROWS and bool(shares.min() >= 0 and shares.max() < _MAX_SHARE)
        for index in np.flatnonzero(is_mean & (row != 0))[:50].tolist():
            values = column(index)
            varied += len(values) >= _FEW_ROWS and bool(np.ptp(values))
        # The target of a row of totals may be anything, such as a mean or a count.
        sums_up, averages = is_sum[:-1][present[:-1]].all(), is_mean[present].all()
        last = number == next(reversed(self._edges))
        exact = np.isclose(sums, row, rtol=1e-9, atol=0)[present].all()
        if (
            (caption and few)
            or many >= 2
            or (sums_up and last and features >= 2)
            or (many and exact)
        ):
            kind = "the totals"
        elif caption and varied and averages:
            kind = "the means"
        else:
            if caption:
                _warn_of_caption(source, number, caption)
            elif many or (last and sums_up and few) or (last and averages and varied >= 2):
                source.warn(
                    f"{where} may hold the {'totals' if few else 'means'} of the other rows, and "
                    "is fitted as data. If it is not data, delete it",
                    "totals",
                )
            return
        rows = "below" if number == next(iter(self._edges)) else "above"
        raise InputError(f"{where} holds {kind} of the rows {rows} it; delete that row")


def _warn_of_caption(source: Source, number: int, caption: str) -> None:
    source.warn(
        f"{place(source.name, number)} says {quote(caption)}, and is fitted as data. If it sums "
        "up other rows, delete it",
        "totals",
    )


def _captions(batch: Batch) -> Iterator[tuple[int, str]]:
    """The rows with a level such as "Total" that no other row has."""
    for column in (*batch.categories, batch.target):
        if isinstance(column, Coded):
            for code, level in enumerate(column.levels):
                if is_caption(level) and len(rows := np.flatnonzero(column.codes == code)) == 1:
                    yield int(batch.row_numbers[rows[0]]), level
