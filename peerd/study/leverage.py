"""The largest leverage among a site's people.

A row's leverage is 1 when some combination of the columns is 0 in all other rows. That combination
of the published sums is then the row itself, whichever columns it takes. A person's leverage is
the greatest share of any combination's squares that lies in their rows: the largest eigenvalue of
their block of the hat matrix.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.tables.people import People
from peerd.tables.readers.batch import Coded, Matrix

_BLOCK_CELLS = 2**17
# As in `find_collinearity`, which resolves every direction that these let through.
_CLEAR, _HIDDEN, _ZERO, _ROUNDING = 1e-7, 1e-13, 1e-12, 1e-14


def of_people(
    leverages: Vector,
    people: People,
    floor: float,
    blocks: Iterable[tuple[slice, Vector]],
    intercepts: Callable[[NDArray[np.intp]], Vector],
) -> Vector:
    """From the rows' `leverages`. Those that are under `floor` may be given too high.

    The hat matrix is the product with itself of the `blocks` beside the `intercepts` of any rows.
    """
    found = people.sums(leverages)  # the trace, which only a few can have above the floor
    if people.codes is None or not (is_due := (found > floor)[people.codes]).any():
        return found
    turned, rows = np.vstack([block[is_due[at]] for at, block in blocks]), np.flatnonzero(is_due)
    order = np.argsort(owners := people.codes[rows], kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
        block = np.nan_to_num(np.hstack([turned[own], intercepts(rows[own])]))
        square = block @ block.T if len(block) < block.shape[1] else block.T @ block
        found[owners[own[0]]] = np.linalg.eigvalsh(square)[-1]
    return found


class OwnDesign:
    """Numbers, then a column for each level but the first, and an intercept for each group."""

    def __init__(
        self,
        numbers: Matrix,
        others: Sequence[Coded | Vector],
        weights: Vector,
        groups: NDArray[np.intp],
    ) -> None:
        self._numbers, self._others = numbers, [c for c in others if not isinstance(c, Coded)]
        found = [np.unique(c.codes, return_inverse=True) for c in others if isinstance(c, Coded)]
        self._levels = [(codes, np.arange(1, len(levels))) for levels, codes in found]
        self._weights, self._groups = weights / weights.max(initial=0.0), groups
        self.rows = len(weights)
        self.width: int = (
            numbers.shape[1] + len(self._others) + sum(len(n) for _, n in self._levels)
        )

    def largest_leverage(self, people: People | None = None, floor: float = 0.0) -> float:
        """It may be too high if it is under `floor`."""
        with np.errstate(all="ignore"):
            return self._largest(people or People(self.rows), floor) if self.rows else 0.0

    def _largest(self, people: People, floor: float) -> float:
        weights, groups = self._weights, self._groups
        sizes = np.bincount(groups, weights)
        means, fill = self._means(len(sizes))

        def centred(basis: Vector | None) -> Iterator[tuple[slice, Vector]]:
            for at, block in self._blocks():
                block -= means[groups[at]] if len(sizes) > 1 else means
                if fill is not None:
                    block = np.where(np.isnan(block), fill, block)
                block *= np.sqrt(weights[at, None])
                yield at, block if basis is None else block @ basis

        def gram(basis: Vector | None) -> Vector:
            return np.asarray(sum(block.T @ block for _, block in centred(basis)))

        plain, offsets = gram(None), np.abs(means).max(axis=0) * np.sqrt(sizes.sum())
        lengths = np.sqrt(plain.diagonal())
        # Values that are too large to square get their own error later.
        varies = (lengths > _ROUNDING * offsets) & np.isfinite(lengths)
        scale = np.eye(self.width)[:, varies] / lengths[varies]
        values, vectors = np.linalg.eigh(scale.T @ np.nan_to_num(plain, posinf=0, neginf=0) @ scale)
        basis = scale @ vectors / np.sqrt(np.maximum(values, _HIDDEN * values.max(initial=0.0)))
        if values.min(initial=1.0) < _CLEAR * values.max(initial=0.0):
            values, vectors = np.linalg.eigh(gram(basis))
            basis = basis @ vectors
            noise = np.maximum(_ZERO * lengths, _ROUNDING * offsets) * varies
            is_real = values > np.square(np.nan_to_num(noise)[:, None] * basis).sum(axis=0)
            basis = basis[:, is_real] / np.sqrt(values[is_real])
        own = weights / sizes[groups]

        def intercepts(rows: NDArray[np.intp]) -> Vector:
            is_in = groups[rows, None] == np.unique(groups[rows])
            return np.asarray(is_in * np.sqrt(own[rows, None]))

        each = own + np.concatenate([np.einsum("ij,ij->i", b, b) for _, b in centred(basis)])
        return float(of_people(each, people, floor, centred(basis), intercepts).max())

    def _means(self, count: int) -> tuple[Vector, Vector | None]:
        """By group; and if there are gaps, how far from its mean each column's are filled."""
        sums, sizes = np.zeros((2, count, self.width))
        anchor, varies, has_gaps = np.full(self.width, np.nan), np.zeros(self.width, bool), False
        for at, block in self._blocks():
            if np.isnan(anchor).any():
                anchor = np.where(np.isnan(anchor), np.fmax.reduce(block), anchor)
            block -= anchor
            weights = np.broadcast_to(self._weights[at, None], block.shape)
            if np.isnan(block.sum()):
                has_gaps, weights = True, weights * ~np.isnan(block)
                block[np.isnan(block)] = 0
            varies |= block.any(axis=0)
            if count == 1:
                sums += np.einsum("ij,ij->j", block, weights)
                sizes += weights.sum(axis=0)
            else:
                np.add.at(sums, self._groups[at], block * weights)
                np.add.at(sizes, self._groups[at], weights)
        means = np.nan_to_num(anchor + sums / sizes)
        # The pooled mean that fills a gap stands out where the column is otherwise constant.
        is_flat = ~varies & ~np.isnan(anchor)
        return means, is_flat * (1 + np.abs(np.nan_to_num(anchor))) if has_gaps else None

    def _blocks(self) -> Iterator[tuple[slice, Vector]]:
        height = max(256, _BLOCK_CELLS // max(self.width, 1))
        for at in (slice(start, start + height) for start in range(0, self.rows, height)):
            numbers = self._numbers[at]
            parts = [numbers if isinstance(numbers, np.ndarray) else numbers.toarray()]
            parts += [values[at, None] for values in self._others]
            parts += [codes[at, None] == levels for codes, levels in self._levels]
            yield at, np.concatenate(parts, axis=1, dtype=np.float64)
