"""The largest leverage among a site's rows.

A row's leverage is 1 when some combination of the columns is 0 in all other rows. That combination
of the published sums is then the row itself, whichever columns it takes.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.tables.readers.batch import Coded, Matrix

_BLOCK_CELLS = 2**17
# As in `find_collinearity`, which resolves every direction that these let through.
_CLEAR, _HIDDEN, _ZERO, _ROUNDING = 1e-7, 1e-13, 1e-12, 1e-14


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

    def largest_leverage(self) -> float:
        with np.errstate(all="ignore"):
            return self._largest() if self.rows else 0.0

    def _largest(self) -> float:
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
        return max(float((own[at] + np.einsum("ij,ij->i", b, b)).max()) for at, b in centred(basis))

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
