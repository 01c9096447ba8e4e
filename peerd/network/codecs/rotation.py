"""A fixed random rotation, after which any gradient's coordinates look Gaussian."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from peerd.core.kernels import loops
from peerd.core.vectors import Vector


class Rotation:
    """Random signs and Hadamard transforms, for any dimension and with no padding.

    Two runs of 2ᵏ coordinates, at the start and at the end, cover the vector and are transformed
    in turn. Before and after, the parts that lie in only one of them are replaced by their sum and
    difference, which evens out their variances.
    """

    def __init__(self, dimension: int, seed: bytes) -> None:
        signs = _random_signs(1 << dimension.bit_length(), seed)
        self.signs, self._runs = signs[:dimension], signs.reshape(2, -1)

    def forward(self, vector: Vector) -> Vector:
        rotated = np.empty(vector.size)
        loops.turn(vector, self._runs, False, rotated)
        return rotated

    def backward(self, rotated: Vector) -> Vector:
        """Undo `forward`, in the memory of `rotated`."""
        loops.turn(rotated, self._runs, True, rotated)
        return rotated


class NoRotation:
    """Stands in where the quantizer takes any shape."""

    def __init__(self, dimension: int, seed: bytes) -> None:
        self.signs = _random_signs(dimension, seed)

    def forward(self, vector: Vector) -> Vector:
        return vector.copy()

    def backward(self, rotated: Vector) -> Vector:
        return rotated


def _random_signs(count: int, seed: bytes) -> NDArray[np.int8]:
    """Unlike NumPy's generators, a hash gives the same stream in every version."""
    stream = np.frombuffer(hashlib.shake_128(seed).digest(-(-count // 8)), np.uint8)
    return np.unpackbits(stream, count=count).view(np.int8) * np.int8(2) - np.int8(1)
