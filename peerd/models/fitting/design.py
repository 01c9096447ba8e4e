"""A site's rows in the solver's coordinates, without ever holding them so."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.models.fitting.moments import Matrix
from peerd.models.fitting.scaling import Scaling
from peerd.solver.auto_method import SPARSE_PRODUCT

_BLOCK_ROWS, _BLOCK_CELLS = 4096, 2**20
_CACHED_COLUMNS = 2**13


class Design:
    """Takes `matrix` over: missing values become the column's mean, and a dense one is centred.

    A sparse one stays as it is, and the means are taken off the scores instead.
    """

    def __init__(self, matrix: Matrix, scaling: Scaling) -> None:
        self._matrix, self._scaling = matrix, scaling
        self.dense = isinstance(matrix, np.ndarray)
        self.rows: int = matrix.shape[0]
        self.width, self.total_rows = scaling.penalty.size, scaling.rows
        # A sparse entry and an exponential each take as long as several dense entries.
        self.operations: float = matrix.size * (2 if self.dense else 20) + 20 * sum(matrix.shape)
        if self.dense:
            for start in range(0, len(matrix), _BLOCK_ROWS):
                block = matrix[start : start + _BLOCK_ROWS]
                block -= scaling.mean
                block[np.isnan(block)] = 0
        else:
            missing = np.isnan(matrix.data)
            matrix.data[missing] = scaling.mean[matrix.indices[missing]]
        # A sparse product reads one side in order and the other at random: let that be the shorter.
        is_wide = not self.dense and matrix.shape[1] > max(self.rows, _CACHED_COLUMNS)
        self._factor = matrix.tocsc() if is_wide else matrix

    def scores(self, x: Vector) -> Vector:
        """A row for each output and a column for each row of data."""
        weights = self._scaling.weights(x)
        coef, intercept = weights[:, :-1], weights[:, -1]
        if self.dense:
            scores: Vector = coef @ self._matrix.T
        else:
            scores = np.ascontiguousarray((self._factor @ coef.T).T)
            intercept = intercept - coef @ self._scaling.mean
        scores += intercept[:, None]
        return scores

    def pull_back(self, residuals: Vector, gain: float = 1.0) -> Vector:
        """The transpose of `scores`, over the number of all rows."""
        gradient = np.empty((len(residuals), self._scaling.multiplier.size))
        gradient[:, -1] = residuals.sum(axis=1)
        if self.dense:
            gradient[:, :-1] = residuals @ self._matrix
        else:
            np.multiply(-gradient[:, -1:], self._scaling.mean, out=gradient[:, :-1])
            gradient[:, :-1] += residuals @ self._factor
        gradient *= self._scaling.multiplier / (self._scaling.rows / gain)
        return gradient[:, self._scaling.active]

    def gram(
        self, weights: Callable[[slice], Vector], outputs: int, basis: Vector | None, precise: bool
    ) -> Vector:
        """Bᵀ(Σ w ⊗ zzᵀ)B over the number of all rows, for the rows z and the `basis` B.

        `weights` gives some rows' w, shaped outputs × outputs × rows. Forming Σ zzᵀ loses half
        the digits of nearly collinear columns, so a `precise` one turns the rows by B first.
        """
        if basis is not None and precise:
            total = np.zeros((basis.shape[1],) * 2)
            for rows, block in self._blocks(outputs * outputs):
                if outputs == 1:
                    _add_block(total[None, :, None], (basis.T @ block.T).T, weights(rows))
                    continue
                turned = block @ basis.reshape(outputs, self.width, -1)
                weighted = np.einsum("abr,brk->ark", weights(rows), turned)
                total += turned.reshape(-1, len(total)).T @ weighted.reshape(-1, len(total))
            return total / self._scaling.rows
        total = np.zeros((outputs, self.width, outputs, self.width))
        if outputs == 1 and self._is_thin():
            total[0, :, 0] = self._sparse_gram(weights(slice(None))[0, 0])
        else:
            for rows, block in self._blocks(outputs):
                _add_block(total, block, weights(rows))
        plain = total.reshape(outputs * self.width, -1) / self._scaling.rows
        return plain if basis is None else basis.T @ plain @ basis

    def blocks(self, basis: Vector | None) -> Iterator[tuple[slice, Vector]]:
        """Dense runs of rows, turned by the `basis`."""
        return ((at, rows if basis is None else rows @ basis) for at, rows in self._blocks(1))

    def sums(
        self, groups: NDArray[np.intp], count: int, weights: Vector, basis: Vector | None
    ) -> Vector:
        """For each of `count` groups the weighted sum of its rows, turned by the `basis`."""
        from scipy import sparse

        members = sparse.csr_array((weights, (groups, np.arange(self.rows))), (count, self.rows))
        sizes, sums = members.sum(axis=1)[:, None], members @ self._matrix
        sums = sums if self.dense else sums.toarray() - sizes * self._scaling.mean
        sums = (np.hstack([sums, sizes]) * self._scaling.multiplier)[:, self._scaling.active]
        return np.asarray(sums if basis is None else sums @ basis)

    def _blocks(self, copies: int) -> Iterator[tuple[slice, Vector]]:
        """Dense runs of rows, small enough to be held this many times."""
        scaling = self._scaling
        height = min(max(64, _BLOCK_CELLS // (copies * scaling.multiplier.size)), _BLOCK_ROWS)
        order: Any = "F" if self.dense and np.isfortran(self._matrix) else "C"  # as it lies
        for start in range(0, self.rows, height):
            rows = slice(start, start + height)
            part = self._matrix[rows] if self.dense else self._matrix[rows].toarray() - scaling.mean
            block = np.empty((len(part), scaling.multiplier.size), order=order)
            np.multiply(part, scaling.multiplier[:-1], out=block[:, :-1])
            block[:, -1] = scaling.multiplier[-1]
            yield rows, block[:, scaling.active]

    def _is_thin(self) -> bool:
        """Whether sparse products are cheaper, and centring afterwards loses few digits."""
        if self.dense or not self.rows:
            return False
        offsets = np.abs(self._scaling.mean * self._scaling.multiplier[:-1])
        is_cheap = SPARSE_PRODUCT * (self._matrix.nnz / self.rows) ** 2 < self.width**2
        return bool(is_cheap and offsets.max() < 100)

    def _sparse_gram(self, weights: Vector) -> Vector:
        matrix, mean, multiplier = self._matrix, self._scaling.mean, self._scaling.multiplier
        sums, count = weights @ matrix, weights.sum()
        total = np.empty((multiplier.size,) * 2)
        total[:-1, :-1] = (matrix.T @ matrix.multiply(weights[:, None]).tocsr()).toarray()
        total[-1, :-1] = total[:-1, -1] = centred = sums - count * mean
        total[:-1, :-1] -= np.outer(sums, mean) + np.outer(mean, centred)
        total[-1, -1] = count
        total *= np.outer(multiplier, multiplier)
        return total[self._scaling.active][:, self._scaling.active]


def _add_block(total: Vector, block: Vector, weights: Vector) -> None:
    if len(weights) == 1:
        block *= np.sqrt(weights[0, 0])[:, None]
        total[0, :, 0] += block.T @ block  # BLAS forms only half of such a product
        return
    for a in range(len(weights)):
        weighted = weights[a, a:].T[:, :, None] * block[:, None, :]
        strip = (block.T @ weighted.reshape(len(block), -1)).reshape(total[a, :, a:].shape)
        total[a, :, a:] += strip
        total[a + 1 :, :, a] += strip[:, 1:].transpose(1, 2, 0)
