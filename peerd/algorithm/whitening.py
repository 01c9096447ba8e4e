"""The peers' common estimate of the pooled Hessian H, kept as a basis W with WᵀHW ≈ I.

A peer sends the change in its WᵀHᵢW. In these coordinates the total is near the identity, so a
coarse code is a small relative error in every direction. What a code loses stays on the sender's
account and goes with its next change, so errors do not add up over the rounds.

Eigenvalues below the error's spectral size are noise, and are raised to it. W then stretches
those directions, and the next round resolves them.
"""

import math

import numpy as np

from peerd.vectors import Vector, from_triangle, to_triangle

# Beside the largest eigenvalue, what rounding leaves of a small one.
_RESOLUTION = 1e-13


class Whitening:
    """Peers on different CPUs hold bases that differ by rounding, and must not branch on them."""

    def __init__(self, dimension: int, basis: Vector | None) -> None:
        self.basis = basis  # None is the identity
        self.rank = dimension if basis is None else basis.shape[1]
        self.unresolved = basis is None  # whether an eigenvalue had to be raised
        self._own = self._pooled = np.zeros((self.rank, self.rank))
        self._error: float | None = None  # of an estimate that W has yet to follow

    def whiten(self, gradient: Vector) -> Vector:
        return gradient if self.basis is None else gradient @ self.basis

    def message(self, own: Vector, *, whole: bool) -> Vector:
        """From this peer's WᵀHᵢW. An exact sum takes it `whole`, and so clears all accounts."""
        return to_triangle(own if whole else own - self._own)

    def absorb(self, own: Vector, lost: Vector, total: Vector, error: float, whole: bool) -> None:
        """Take the sum of the messages, of which this peer's codes have `lost` a part."""
        self._own = own if whole else own - from_triangle(lost)
        self._pooled = from_triangle(total) + (0.0 if whole else self._pooled)
        self._error = error

    def newton_step(self, gradient: Vector) -> Vector:
        if self._error is not None:
            self._follow(2 * self._error / math.sqrt(self.rank))
            self._error = None
        return -gradient if self.basis is None else -(self.basis @ self.whiten(gradient))

    def _follow(self, noise: float) -> None:
        values, vectors = np.linalg.eigh(self._pooled)
        # Where the objective is not convex, the size of a curvature still gives a step downhill.
        sizes = np.abs(values)
        floor = max(noise, _RESOLUTION * float(sizes.max())) or 1.0
        self.unresolved = bool(sizes.min() < floor)
        sizes = np.maximum(sizes, floor)
        # Eigenvectors of close eigenvalues differ between CPUs; a symmetric root does not.
        turn = _with_eigenvalues(vectors, 1 / np.sqrt(sizes))
        self.basis = turn if self.basis is None else self.basis @ turn
        self._own = turn @ self._own @ turn
        off = values != sizes
        rest = (vectors[:, off] * (1 - values / sizes)[off]) @ vectors[:, off].T
        self._pooled = np.eye(self.rank) - rest


def _with_eigenvalues(vectors: Vector, values: Vector) -> Vector:
    half = vectors * np.sqrt(values)
    return np.asarray(half @ half.T)
