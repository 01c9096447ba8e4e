"""Column means and spreads, taken on each peer and pooled without loss of digits."""

from typing import Any, NamedTuple

import numpy as np

from peerd.vectors import Vector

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
        weight = other.present / np.maximum(count, 1)
        gap = other.mean - self.mean
        scatter = self.scatter + other.scatter + gap * (gap * (weight * self.present))
        return Moments(count, self.mean + gap * weight, scatter)

    def without(self, part: "Moments") -> "Moments":
        """Undo `pooled_with`, as far as rounding lets it. NaN where nothing is left."""
        count = self.present - part.present
        gap = (self.mean - part.mean) * (self.present / count)
        between = gap * (gap * (count * part.present / self.present))
        return Moments(count, part.mean + gap, np.maximum(self.scatter - part.scatter - between, 0))


def column_moments(matrix: Matrix) -> Moments:
    if not isinstance(matrix, np.ndarray):
        return _sparse_moments(matrix)
    rows, width = matrix.shape
    total = Moments(np.zeros(width), np.zeros(width), np.zeros(width))
    height = max(16, _BLOCK_CELLS // max(width, 1))  # in blocks, to keep the temporaries small
    for start in range(0, rows, height):
        total = total.pooled_with(_dense_moments(matrix[start : start + height]))
    return total


def _dense_moments(block: Vector) -> Moments:
    missing = np.isnan(block)
    gaps = bool(missing.any())
    count = np.full(block.shape[1], float(len(block))) - (missing.sum(axis=0) if gaps else 0)
    anchor = np.nan_to_num(np.fmax.reduce(block, axis=0)) if gaps else block[0]
    deviations = block - anchor
    if gaps:
        deviations[missing] = 0
    shift = deviations.sum(axis=0) / np.maximum(count, 1)
    deviations -= shift
    if gaps:
        deviations[missing] = 0
    return Moments(count, anchor + shift, np.einsum("ij,ij->j", deviations, deviations))


def _sparse_moments(matrix: Matrix) -> Moments:
    rows, width = matrix.shape
    columns, values = matrix.indices, matrix.data
    zeros = rows - np.bincount(columns, minlength=width).astype(np.float64)
    if (missing := np.isnan(values)).any():
        columns, values = columns[~missing], values[~missing]
    count = np.bincount(columns, minlength=width).astype(np.float64)
    anchor = np.zeros(width)
    anchor[columns] = values
    deviations = values - anchor[columns]
    shift = np.bincount(columns, deviations, width) / np.maximum(count, 1)
    deviations -= shift[columns]
    scatter = np.bincount(columns, np.square(deviations, out=deviations), width)
    stored = Moments(count, anchor + shift, scatter.astype(np.float64))
    return stored.pooled_with(Moments(zeros, np.zeros(width), np.zeros(width)))
