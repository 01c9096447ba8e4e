"""The codec of `gd` and `lbfgs`: Lloyd–Max levels on the change since the last payload.

A payload is the number of bits (1 byte), a gain (float64) and the packed codes; or EXACT and
the vector itself. The input should be rotated, since the levels are made for a Gaussian.
"""

import functools
import math
import struct
from statistics import NormalDist

import numpy as np

from peerd.codecs.packing import Codes, pack, unpack
from peerd.vectors import Vector, norm

EXACT = 64

_HEADER = struct.Struct("<Bd")
_CELLS = 8192
_REACH = 5.0


class DifferenceCodec:
    """The sender may change `bits` between payloads."""

    def __init__(self, size: int, bits: int = EXACT) -> None:
        self.bits = bits
        self.held = np.zeros(size)

    def encode(self, vector: Vector) -> tuple[bytes, float]:
        if self.bits == EXACT:
            self.held[:] = vector
            return bytes([EXACT]) + vector.astype("<f8", copy=False).tobytes(), 0.0
        levels = gaussian_levels(self.bits)
        change = vector - self.held
        deviation = max(norm(change) / math.sqrt(change.size), 1e-290)
        cells = change * (_CELLS / (2 * _REACH) / deviation)
        cells += _CELLS / 2
        codes = _nearest_level(self.bits).take(cells.astype(np.intp), mode="clip")
        decoded = levels.take(codes, out=cells, mode="clip")
        # The least-squares gain makes the error smaller than the change, whatever its shape.
        gain = float(change @ decoded) / float(decoded @ decoded)
        decoded *= gain
        self.held += decoded
        error = norm(np.subtract(vector, self.held, out=change))
        return _HEADER.pack(self.bits, gain) + pack(codes, self.bits), error

    def decode(self, payload: bytes | memoryview) -> Vector:
        if payload[0] == EXACT:
            self.held[:] = np.frombuffer(payload, "<f8", offset=1)
        else:
            bits, gain = _HEADER.unpack_from(payload)
            codes = unpack(payload[_HEADER.size :], self.held.size, bits)
            self.held += (gaussian_levels(bits) * gain).take(codes)
        return self.held


@functools.cache
def gaussian_levels(bits: int) -> Vector:
    """Lloyd's iteration, from the spacing that is optimal when levels are many."""
    count = 2**bits
    spread = NormalDist(0, math.sqrt(3))
    levels = np.array([spread.inv_cdf((i + 0.5) / count) for i in range(count)])
    for _ in range(40):
        edges = np.concatenate([[-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf]])
        mass = np.diff([math.erf(edge) / 2 for edge in (edges / math.sqrt(2)).tolist()])
        levels = -np.diff(np.exp(-(edges**2) / 2)) / math.sqrt(2 * math.pi) / mass
    # Rounding removes what differs between mathematics libraries.
    rounded: Vector = np.round(levels * 2**16) / 2**16
    return rounded


@functools.cache
def _nearest_level(bits: int) -> Codes:
    """A table over a fine grid, which is several times faster than a search."""
    levels = gaussian_levels(bits)
    centres = (np.arange(_CELLS) + 0.5 - _CELLS / 2) * (2 * _REACH / _CELLS)
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, centres).astype(np.uint8)
