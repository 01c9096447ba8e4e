"""Lloyd–Max levels, for values that a rotation has made Gaussian. Every code has the same bits.

Outliers are sent by themselves, as an index and a float32. The levels would clip them, and where
the steps shrink fast a clipped coordinate never catches up, until it is most of the error.
"""

import functools
import math
import struct
from statistics import NormalDist

import numpy as np

from peerd.core.kernels import loops
from peerd.core.kernels.bits import Codes, packed_size
from peerd.network.codecs.quantizer import Singles, spread

_CELLS = 8192
_REACH = 5.0
_OUTLIER = 4.0  # deviations: 1 Gaussian coordinate in 16,000, and never more than 1 in 16
_HEADER = struct.Struct("<fH")  # the levels' gain, and the number of outliers
# The upper halves of the optimal levels for 1 to 4 bits (Max, 1960).
_OPTIMAL = (
    (0.7979,),
    (0.4528, 1.5104),
    (0.2451, 0.7560, 1.3439, 2.1519),
    (0.1284, 0.3880, 0.6568, 0.9423, 1.2562, 1.6180, 2.0690, 2.7326),
)


class GaussianLevels:
    def encode(self, values: Singles, bits: int, spared: float = 0.0) -> tuple[bytes, Singles]:
        (deviation, peak), listed = spread(values), b""
        if peak > _OUTLIER * deviation:
            far = np.flatnonzero(np.abs(values) > _OUTLIER * deviation)
            listed = far.astype("<u2").tobytes() + values[far].astype("<f4").tobytes()
            values[far] = 0.0
            deviation, _ = spread(values)
        factor, packed = (
            _CELLS / (2 * _REACH) / deviation,
            bytearray(packed_size(values.size, bits)),
        )
        # The least-squares gain makes the error smaller than the values, whatever their shape.
        gain = loops.round_to_levels(
            values, factor, _nearest_level(bits), gaussian_levels(bits), packed
        )
        payload = b"".join((_HEADER.pack(gain, len(listed) // 6), packed, listed))
        return payload, self.decode(memoryview(payload), values.size, bits)[0]

    def decode(self, payload: memoryview, size: int, bits: int) -> tuple[Singles, memoryview]:
        gain, count = _HEADER.unpack_from(payload)
        end, values = _HEADER.size + packed_size(size, bits), np.empty(size, np.float32)
        loops.read_levels(payload[_HEADER.size : end], gaussian_levels(bits), gain, values)
        if count:
            far = np.frombuffer(payload, "<u2", count, end)
            values[far] += np.frombuffer(payload, "<f4", count, end + 2 * count)
        return values, payload[end + 6 * count :]


@functools.cache
def gaussian_levels(bits: int) -> Singles:
    """Beyond 4 bits, the spacing that is optimal for many levels adds at most 2% to the error."""
    if bits <= len(_OPTIMAL):
        upper = np.array(_OPTIMAL[bits - 1])
    else:
        quantile = NormalDist(0, math.sqrt(3)).inv_cdf
        upper = np.array([quantile(0.5 + (i + 0.5) / 2**bits) for i in range(2 ** (bits - 1))])
    # Rounding removes what differs between mathematics libraries.
    return np.asarray(np.rint(np.append(-upper[::-1], upper) * 2**16) / 2**16, np.float32)


@functools.cache
def _nearest_level(bits: int) -> Codes:
    """A table over a fine grid, which is several times faster than a search."""
    levels = gaussian_levels(bits)
    edges = np.rint((levels[1:] + levels[:-1]) * (_CELLS / (4 * _REACH)) + _CELLS / 2)
    widths = np.diff([0, *edges.astype(int).tolist(), _CELLS])
    return np.arange(levels.size, dtype=np.uint8).repeat(widths)
