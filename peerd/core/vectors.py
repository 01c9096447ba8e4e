"""The vector type, and norms that neither overflow nor underflow."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from peerd.core.kernels import loops

Vector = NDArray[np.float64]


def is_sound(square: float) -> bool:
    """Whether a sum of squares has neither overflowed nor lost digits to underflow."""
    return 1e-280 < square < math.inf


def norm(vector: Vector) -> float:
    """The Euclidean norm, also of entries whose squares leave float64's range."""
    square = float(np.vdot(vector, vector))
    if is_sound(square):
        return math.sqrt(square)
    largest = float(np.abs(vector).max(initial=0.0))
    if not 0 < largest < math.inf:
        return largest
    scaled = vector / largest
    return largest * math.sqrt(float(np.vdot(scaled, scaled)))


def distance(a: Vector, b: Vector) -> float:
    square = loops.squared_distance(a, b)
    return math.sqrt(square) if is_sound(square) else norm(a - b)


def root_sum_square(values: Sequence[float]) -> float:
    """A norm made of correctly rounded operations, so that every CPU gets the same bits."""
    largest = max(values, default=0.0)
    if len(values) == 1 or not 0 < largest < math.inf:
        return largest
    return largest * math.sqrt(math.fsum([(v / largest) * (v / largest) for v in values]))


def to_bytes(vector: Vector) -> bytes:
    return vector.astype("<f8", copy=False).tobytes()


def from_bytes(raw: bytes | memoryview) -> Vector:
    return np.frombuffer(raw, "<f8").astype(np.float64, copy=False)


def exact_norm(vector: Vector) -> float:
    """`root_sum_square` of a vector's entries, of either sign."""
    largest = float(np.abs(vector).max(initial=0.0))
    if not 0 < largest < math.inf:
        return largest
    return largest * math.sqrt(math.fsum(np.square(vector / largest).tolist()))


@functools.lru_cache(maxsize=2)
def _upper(size: int) -> NDArray[np.bool_]:
    return ~np.tri(size, dtype=bool)


def to_triangle(matrix: Vector) -> Vector:
    """A symmetric matrix as a vector of the same norm: the diagonal, then √2 times the rest."""
    return np.concatenate([matrix.diagonal(), matrix[_upper(len(matrix))] * math.sqrt(2)])


def from_triangle(vector: Vector) -> Vector:
    size = math.isqrt(2 * vector.size)
    matrix = np.zeros((size, size))
    matrix[_upper(size)] = vector[size:] / math.sqrt(2)
    matrix = matrix + matrix.T
    matrix.flat[:: size + 1] = vector[:size]
    return matrix
