"""A fixed random rotation, after which any gradient's coordinates look Gaussian."""

import hashlib
import math

import numpy as np
from numpy.typing import NDArray

from peerd.vectors import Vector

_LONGEST_ROW = 8192


class Rotation:
    """Random signs, then a unitary Fourier transform of the coordinates taken in pairs.

    The vector is padded with zeros to a length that transforms quickly, so a prime dimension
    costs no more than any other. A long one is transformed as a matrix, along both axes: each
    pass stays in cache, and a single large coordinate still spreads over all the others.
    """

    def __init__(self, dimension: int, seed: bytes) -> None:
        pairs = -(-dimension // 2)
        rows = 1 if pairs <= _LONGEST_ROW else _fast_length(math.isqrt(pairs) // 2)
        self._shape = (rows, _fast_length(-(-pairs // rows)))
        self.size = 2 * math.prod(self._shape)
        self.signs = _random_signs(dimension, seed)

    def forward(self, vector: Vector) -> Vector:
        padded = np.zeros(self.size)
        np.multiply(vector, self.signs, out=padded[: vector.size])
        self._transform(padded, inverse=False)
        return padded

    def backward(self, rotated: Vector) -> Vector:
        """Undo `forward`, in the memory of `rotated`."""
        self._transform(rotated, inverse=True)
        vector = rotated[: self.signs.size]
        vector *= self.signs
        return vector

    def _transform(self, padded: Vector, *, inverse: bool) -> None:
        grid = padded.view(np.complex128).reshape(self._shape)
        transform = np.fft.ifft if inverse else np.fft.fft
        for axis, length in enumerate(self._shape):
            if length > 1:
                transform(grid, axis=axis, norm="ortho", out=grid)


class NoRotation:
    """Stands in where the quantizer takes any shape."""

    def __init__(self, dimension: int, seed: bytes) -> None:
        self.size, self.signs = dimension, _random_signs(dimension, seed)

    def forward(self, vector: Vector) -> Vector:
        return vector.copy()

    def backward(self, rotated: Vector) -> Vector:
        return rotated


def _random_signs(count: int, seed: bytes) -> NDArray[np.int8]:
    """Unlike NumPy's generators, a hash gives the same stream in every version."""
    stream = np.frombuffer(hashlib.shake_128(seed).digest(-(-count // 8)), np.uint8)
    return np.unpackbits(stream, count=count).view(np.int8) * np.int8(2) - np.int8(1)


def _fast_length(length: int) -> int:
    """The first length from here on with no prime factor above 7."""
    while pow(2 * 3 * 5 * 7, 32, length):
        length += 1
    return length
