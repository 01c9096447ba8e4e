"""Column means and spreads, taken on each peer and pooled without loss of digits."""

from typing import Any, NamedTuple

import numpy as np

from peerd.core.vectors import Vector

Matrix = Any  # a dense array or a SciPy CSR array; SciPy is imported only for sparse data

_BLOCK_CELLS = 2**17


class Moments(NamedTuple):
    """For each column, over the values that are not missing.

    A constant column has exactly its value as `mean` and exactly 0 as `scatter`.
    """

    present: Vector
    mean: Vector
    scatter: Vector  # the sum of squared deviations from the mean

    def pooled_with(self, other: "Moments") -> "Moments":
        count = self.present + other.present
        weight = other.present / _or_one(count)
        gap = other.mean - self.mean
        scatter = self.scatter + other.scatter + gap * (gap * (weight * self.present))
        return Moments(count, self.mean + gap * weight, scatter)

    def times(self, gain: float) -> "Moments":
        """As if each row had this many times its weight."""
        return Moments(self.present * gain, self.mean, self.scatter * gain)

    def without(self, part: "Moments") -> "Moments":
        """Undo `pooled_with`, as far as rounding lets it. NaN where nothing is left."""
        count = self.present - part.present
        gap = (self.mean - part.mean) * (self.present / count)
        between = gap * (gap * (count * part.present / self.present))
        return Moments(count, part.mean + gap, np.maximum(self.scatter - part.scatter - between, 0))


def column_moments(matrix: Matrix, weights: Vector | None = None) -> Moments:
    """The rows' `weights` must be above 0."""
    if not isinstance(matrix, np.ndarray):
        return _sparse_moments(matrix, weights)
    rows, width = matrix.shape
    total = Moments(np.zeros(width), np.zeros(width), np.zeros(width))
    height = max(16, _BLOCK_CELLS // max(width, 1))  # in blocks, to keep the temporaries small
    for at in (slice(start, start + height) for start in range(0, rows, height)):
        own = None if weights is None else weights[at, None]
        total = total.pooled_with(_dense_moments(matrix[at], own))
    return total


def _dense_moments(block: Vector, weights: Vector | None) -> Moments:
    def weigh(values: Any) -> Any:
        return values if weights is None else values * weights

    missing = np.isnan(block)
    gaps = bool(missing.any())
    count = np.full(block.shape[1], float(weigh(np.ones((len(block), 1))).sum()))
    if gaps:
        count = weigh(~missing).sum(axis=0).astype(np.float64)
    anchor = np.nan_to_num(np.fmax.reduce(block, axis=0)) if gaps else block[0]
    deviations = block - anchor
    if gaps:
        deviations[missing] = 0
    shift = weigh(deviations).sum(axis=0) / _or_one(count)
    deviations -= shift
    if gaps:
        deviations[missing] = 0
    return Moments(count, anchor + shift, np.einsum("ij,ij->j", weigh(deviations), deviations))


def _sparse_moments(matrix: Matrix, weights: Vector | None) -> Moments:
    rows, width = matrix.shape
    columns, values = matrix.indices, matrix.data
    zeros = rows - np.bincount(columns, minlength=width).astype(np.float64)
    each = None if weights is None else np.repeat(weights, np.diff(matrix.indptr))
    if weights is not None:
        zeros = np.maximum(weights.sum() - np.bincount(columns, each, width), 0) * (zeros > 0)
    if (missing := np.isnan(values)).any():
        columns, values = columns[~missing], values[~missing]
        each = None if each is None else each[~missing]

    def total(terms: Vector) -> Vector:
        weighted = terms if each is None else terms * each
        return np.bincount(columns, weighted, width).astype(np.float64)

    count = np.bincount(columns, each, width).astype(np.float64)
    anchor = np.zeros(width)
    anchor[columns] = values
    deviations = values - anchor[columns]
    shift = total(deviations) / _or_one(count)
    deviations -= shift[columns]
    stored = Moments(count, anchor + shift, total(np.square(deviations, out=deviations)))
    return stored.pooled_with(Moments(zeros, np.zeros(width), np.zeros(width)))


def _or_one(count: Vector) -> Vector:
    return np.where(count > 0, count, 1.0)
