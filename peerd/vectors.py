"""The vector type, and norms that neither overflow nor underflow."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]


def norm(vector: Vector) -> float:
    """The Euclidean norm, also of entries whose squares leave float64's range."""
    square = float(np.vdot(vector, vector))
    if 1e-280 < square < math.inf:
        return math.sqrt(square)
    largest = float(np.abs(vector).max(initial=0.0))
    if not 0 < largest < math.inf:
        return largest
    scaled = vector / largest
    return largest * math.sqrt(float(np.vdot(scaled, scaled)))


def root_sum_square(values: Sequence[float]) -> float:
    """A norm made of correctly rounded operations, so that every CPU gets the same bits."""
    largest = max(values, default=0.0)
    if not 0 < largest < math.inf:
        return largest
    return largest * math.sqrt(math.fsum((v / largest) * (v / largest) for v in values))


def to_bytes(vector: Vector) -> bytes:
    return vector.astype("<f8", copy=False).tobytes()


def from_bytes(raw: bytes) -> Vector:
    return np.frombuffer(raw, "<f8").astype(np.float64, copy=False)
