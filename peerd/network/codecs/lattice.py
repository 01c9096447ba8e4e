"""The codec of `paper`: the nearest point of a fixed lattice, never further away than ε.

A payload is a width in bits (1 byte) and the change in the lattice's integers at that width, in
planes of up to eight bits; or _RAW and the vector itself.
"""

import math

import numpy as np

from peerd.core.kernels.bits import pack, packed_size, unpack
from peerd.core.vectors import Vector, norm

_RAW = 255


class LatticeCodec:
    def __init__(self, size: int, epsilon: float) -> None:
        self._spacing = 2 * epsilon / math.sqrt(size)
        self._integers = np.zeros(size, np.int64)
        self._raw: Vector | None = None

    @property
    def held(self) -> Vector:
        if self._raw is not None:
            return self._raw
        return self._integers.astype(np.float64) * self._spacing

    def encode(self, vector: Vector) -> tuple[bytes, float]:
        if np.abs(vector).max() >= self._spacing * 2**50:
            # The lattice is about as fine as float64 here (or ε is 0): nothing is to be saved.
            self._raw = vector.copy()
            return bytes([_RAW]) + vector.astype("<f8", copy=False).tobytes(), 0.0
        integers = np.rint(vector / self._spacing).astype(np.int64)
        change = integers - self._integers
        self._integers, self._raw = integers, None
        folded = (change << 1) ^ (change >> 63)  # 0, −1, 1, −2, … become 0, 1, 2, 3, …
        width = int(folded.max()).bit_length()
        planes = [
            pack((folded >> shift).astype(np.uint8), min(8, width - shift))
            for shift in range(0, width, 8)
        ]
        return b"".join([bytes([width]), *planes]), norm(vector - self.held)

    def decode(self, payload: bytes | memoryview) -> Vector:
        width, size = payload[0], self._integers.size
        if width == _RAW:
            self._raw = np.frombuffer(payload, "<f8", size, offset=1).astype(np.float64)
            return self._raw
        folded = np.zeros(size, np.int64)
        for shift in range(0, width, 8):
            bits, start = min(8, width - shift), 1 + shift // 8 * size
            plane = unpack(payload[start : start + packed_size(size, bits)], size, bits)
            folded |= plane.astype(np.int64) << shift
        self._integers += (folded >> 1) ^ -(folded & 1)
        self._raw = None
        return self.held
