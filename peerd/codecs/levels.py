"""Lloyd–Max levels, for values that a rotation has made Gaussian. Every code has the same bits.

Outliers are sent by themselves, as an index and a float32. The levels would clip them, and where
the steps shrink fast a clipped coordinate never catches up, until it is most of the error.
"""

import functools
import math
import struct
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from peerd.codecs.packing import Codes, pack, packed_size, unpack
from peerd.codecs.quantizer import Singles, deviation

_CELLS = 8192
_REACH = 5.0
_OUTLIER = 4.0  # deviations: 1 Gaussian coordinate in 16,000, and never more than 1 in 16
_HEADER = struct.Struct("<fH")  # the levels' gain, and the number of outliers


class GaussianLevels:
    def encode(self, values: Singles, bits: int) -> tuple[bytes, Singles]:
        spread = deviation(values)
        far = np.flatnonzero(np.abs(values) > _OUTLIER * spread)
        outliers, listed = values[far], b""
        if far.size:
            listed = far.astype("<u2").tobytes() + outliers.astype("<f4").tobytes()
            values[far] = 0.0
            spread = deviation(values)
        cells = values * (_CELLS / (2 * _REACH) / spread)
        cells += _CELLS / 2
        codes = _nearest_level(bits).take(cells.astype(np.intp), mode="clip")
        levels = gaussian_levels(bits).take(codes, out=cells, mode="clip")
        # The least-squares gain makes the error smaller than the values, whatever their shape.
        gain = float(np.float32((values @ levels) / (levels @ levels)))
        levels *= gain
        if far.size:
            levels[far] += outliers
        return _HEADER.pack(gain, far.size) + pack(codes, bits) + listed, levels

    def decode(self, payload: memoryview, size: int, bits: int) -> tuple[Singles, memoryview]:
        gain, count = _HEADER.unpack_from(payload)
        end = _HEADER.size + packed_size(size, bits)
        packed = payload[_HEADER.size : end]
        if bits == 4:  # the default: a byte's two levels in one look-up
            levels = _level_pairs().take(np.frombuffer(packed, np.uint8)).view(np.float32)[:size]
        else:
            levels = gaussian_levels(bits).take(unpack(packed, size, bits))
        levels *= gain
        if count:
            far = np.frombuffer(payload, "<u2", count, end)
            levels[far] += np.frombuffer(payload, "<f4", count, end + 2 * count)
        return levels, payload[end + 6 * count :]


@functools.cache
def gaussian_levels(bits: int) -> Singles:
    """Lloyd's iteration, from the spacing that is optimal when levels are many."""
    count = 2**bits
    spread = NormalDist(0, math.sqrt(3))
    levels = np.array([spread.inv_cdf((i + 0.5) / count) for i in range(count)])
    for _ in range(40):
        edges = np.concatenate([[-np.inf], (levels[1:] + levels[:-1]) / 2, [np.inf]])
        mass = np.diff([math.erf(edge) / 2 for edge in (edges / math.sqrt(2)).tolist()])
        levels = -np.diff(np.exp(-(edges**2) / 2)) / math.sqrt(2 * math.pi) / mass
    # Rounding removes what differs between mathematics libraries.
    return np.asarray(np.round(levels * 2**16) / 2**16, np.float32)


@functools.cache
def _level_pairs() -> NDArray[np.uint64]:
    return gaussian_levels(4).take(unpack(bytes(range(256)), 512, 4)).view(np.uint64)


@functools.cache
def _nearest_level(bits: int) -> Codes:
    """A table over a fine grid, which is several times faster than a search."""
    levels = gaussian_levels(bits)
    centres = (np.arange(_CELLS) + 0.5 - _CELLS / 2) * (2 * _REACH / _CELLS)
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, centres).astype(np.uint8)
