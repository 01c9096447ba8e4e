"""The covariance of an unpenalised fit, and the directions in which it has none.

All is in `Collinearity.basis`, where the rows' Gram matrix is the identity. An eigenvalue of the
Hessian is then the mean curvature of the rows that carry its direction. Under separation those
rows are fitted ever more exactly: their curvature vanishes, and yet a further Newton step would
still move each one's score by about 1.
"""

from dataclasses import dataclass

import numpy as np

from peerd.core.vectors import Vector


@dataclass(frozen=True)
class Precision:
    bread: Vector  # B, with BBᵀ the inverse of the Hessian on the directions that are determined
    escaping: Vector  # the other directions
    step: Vector  # Newton's next, within the former
    decrement: float

    @classmethod
    def of(cls, hessian: Vector, gradient: Vector, rows: float, *, separates: bool) -> "Precision":
        values, vectors = np.linalg.eigh(hessian)
        escapes = values <= 1e-15 * values[-1]
        values = np.maximum(values, max(1e-15 * values[-1], 1e-300))
        slopes = gradient @ vectors
        steps = slopes / values
        # The squared decrement is the mean residual of the escaping rows, so it bounds theirs.
        is_flat = values < min(100 * rows * float(slopes @ steps), 1e-3)
        if separates and (pushed := is_flat & (rows * steps**2 > 1e-2)).any():
            escapes |= is_flat & (values <= 100 * values[pushed].max())
        kept = ~escapes
        return cls(
            vectors[:, kept] / np.sqrt(values[kept]),
            vectors[:, escapes],
            vectors[:, kept] @ steps[kept],
            float(np.sqrt(slopes[kept] @ steps[kept])),
        )

    def covariance(self, to_terms: Vector, rows: float, scatter: Vector | float) -> Vector:
        """`scatter` is the rows' gradients' for a sandwich, or else the dispersion."""
        factor = to_terms @ self.bread
        if isinstance(scatter, np.ndarray):
            return np.asarray(factor @ (self.bread.T @ scatter @ self.bread) @ factor.T / rows)
        return np.asarray(factor @ factor.T * (scatter / rows))
