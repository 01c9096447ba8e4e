"""The peers' common estimate of the pooled Hessian H, kept as a basis W with WᵀHW ≈ I.

A peer sends the change in its WᵀHᵢW. In these coordinates the total is near the identity, so a
coarse code is a small relative error in every direction. What a code loses stays on the sender's
account and goes with its next change, so errors do not add up over the rounds.

Eigenvalues below the error's spectral size are noise, and are raised to it. W then stretches
those directions, and the next round resolves them.

H may have several blocks of one size on its diagonal. Every matrix here has a first axis for them.
"""

import math

import numpy as np

from peerd.core.vectors import Vector, from_triangle, norm, to_triangle
from peerd.solver.steps.lasso import newton_move

# Beside the largest eigenvalue, what rounding leaves of a small one.
_RESOLUTION = 1e-13
_DAMPINGS = 30


class Whitening:
    """Peers on different CPUs hold bases that differ by rounding, and must not branch on them."""

    def __init__(self, blocks: int, dimension: int, basis: Vector | None) -> None:
        self.basis = None if basis is None else basis[None]  # None is the identity
        self.blocks, self.rank = blocks, dimension // blocks if basis is None else basis.shape[1]
        self._first = basis
        self.unresolved = basis is None  # whether an eigenvalue had to be raised
        self._own = self._pooled = np.zeros((blocks, self.rank, self.rank))
        self._error: float | None = None  # of an estimate that W has yet to follow

    @property
    def entries(self) -> int:
        return self.blocks * self.rank * (self.rank + 1) // 2

    def spectral_size(self, norm: float) -> float:
        """Of a random symmetric matrix with this Frobenius norm."""
        return 2 * norm / math.sqrt(self.blocks * self.rank)

    def whiten(self, gradient: Vector) -> Vector:
        if self.basis is None:
            return gradient
        return np.asarray(gradient.reshape(self.blocks, 1, -1) @ self.basis).reshape(-1)

    def message(self, own: Vector, *, whole: bool) -> Vector:
        """From this peer's WᵀHᵢW. An exact sum takes it `whole`, and so clears all accounts."""
        return np.concatenate([to_triangle(block) for block in (own if whole else own - self._own)])

    def absorb(self, own: Vector, lost: Vector, total: Vector, error: float, whole: bool) -> None:
        """Take the sum of the messages, of which this peer's codes have `lost` a part."""
        self._own = own if whole else own - self._matrices(lost)
        self._pooled = self._matrices(total) + (0.0 if whole else self._pooled)
        self._error = error

    def newton_step(self, gradient: Vector) -> Vector:
        return -(self._updated() @ self.whiten(gradient).reshape(self.blocks, -1, 1)).reshape(-1)

    def trusted_step(self, gradient: Vector, reach: float) -> Vector:
        """The best within this distance, as the first basis measures it. For one block."""
        assert self._first is not None
        (basis,) = self._updated()
        axes, lengths, turn = np.linalg.svd(np.linalg.lstsq(self._first, basis, rcond=0.0)[0])
        free, damping = lengths * (turn @ self.whiten(gradient)), 0.0
        for _ in range(_DAMPINGS):  # Moré and Sorensen's iteration, which rises to its root
            shares = 1 / (1 + damping * lengths**2)
            if not (size := norm(move := free * shares)) > reach:
                break
            damping += (size / reach - 1) * size**2 / float((move * lengths) ** 2 @ shares)
        return np.asarray(self._first @ (axes @ -move))

    def lasso_step(self, gradient: Vector, x: Vector, weights: Vector) -> Vector:
        roots = np.linalg.inv(self._updated())
        vectors = (np.split(vector, self.blocks) for vector in (gradient, x, weights))
        return np.concatenate(list(map(newton_move, roots.mT @ roots, *vectors)))

    def _updated(self) -> Vector:
        if self._error is not None:
            self._follow(self.spectral_size(self._error))
            self._error = None
        assert self.basis is not None
        return self.basis

    def _matrices(self, message: Vector) -> Vector:
        return np.array([from_triangle(part) for part in message.reshape(self.blocks, -1)])

    def _follow(self, noise: float) -> None:
        """Turn by the triangular T with TᵀHT = I, which is unique, however it was found."""
        identity = np.eye(self.rank)
        # The trace stands in for the largest eigenvalue, which cannot exceed it.
        floors = np.maximum(noise, _RESOLUTION * np.trace(self._pooled, axis1=1, axis2=2))
        try:  # if no eigenvalue is below its floor, none has to be found
            np.linalg.cholesky(self._pooled - floors[:, None, None] * identity)
            turn = _inverse_root(self._pooled)
            self._pooled, self.unresolved = np.tile(identity, (self.blocks, 1, 1)), False
        except np.linalg.LinAlgError:
            turn = self._raise_eigenvalues(noise)
        self.basis = turn if self.basis is None else self.basis @ turn
        self._own = turn.mT @ self._own @ turn

    def _raise_eigenvalues(self, noise: float) -> Vector:
        values, vectors = np.linalg.eigh(self._pooled)
        # Where the objective is not convex, the size of a curvature still gives a step downhill.
        sizes = np.abs(values)
        floors = np.maximum(noise, _RESOLUTION * sizes.max(axis=1, keepdims=True))
        floors[floors == 0] = 1.0
        self.unresolved = bool((sizes < floors).any())
        sizes = np.maximum(sizes, floors)
        # Eigenvectors of close eigenvalues differ between CPUs; a triangular factor does not.
        turn = _triangular(vectors / np.sqrt(sizes)[:, None])
        off = (values != sizes).any(axis=0)
        lacking = turn.mT @ (vectors[:, :, off] * np.sqrt(sizes - values)[:, None, off])
        self._pooled = np.eye(self.rank) - lacking @ lacking.mT
        return turn


def _inverse_root(matrices: Vector) -> Vector:
    return np.asarray(np.linalg.inv(np.linalg.cholesky(matrices).mT))


def _triangular(roots: Vector) -> Vector:
    """The upper triangular T with a positive diagonal and TTᵀ = RRᵀ, for each R of `roots`."""
    flipped = np.asarray(np.linalg.qr(roots[:, ::-1].mT, mode="r"))
    flipped *= np.copysign(1.0, flipped.diagonal(axis1=1, axis2=2))[:, :, None]
    return np.ascontiguousarray(flipped.mT[:, ::-1, ::-1])
