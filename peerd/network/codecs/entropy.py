"""Even steps, in a code that spends its bits where the values are.

The error is at most half a step whatever the values' shape, so no rotation is needed. A Gaussian
is the shape that costs most; a real gradient, with its many faint coordinates, costs less.

The code is Huffman's: zlib's for a short block, since it is the tighter, and Zstandard's for a
long one, since it is three times as fast. Steps beyond a signed byte are rare, and send their
upper bytes in a second frame.
"""

import struct
import threading
import zlib

import numpy as np
import zstandard
from numpy.typing import NDArray

from peerd.core.kernels import loops
from peerd.network.codecs.quantizer import Singles, spread

# Of the 2**bits steps together, in deviations. A Gaussian then takes 0.9 bits fewer than `bits`.
SPAN = 8.0
_SHORT = 4096
_HEADER = struct.Struct("<f2H")  # the step, and the lengths of the two frames


class _Zstandard(threading.local):
    """Its contexts must not be shared between threads."""

    def __init__(self) -> None:
        # A repeat among the codes is chance, so the search for them is made as short as it goes.
        parameters = zstandard.ZstdCompressionParameters(
            strategy=zstandard.STRATEGY_FAST, window_log=15, hash_log=6, min_match=7
        )
        self.compressor = zstandard.ZstdCompressor(compression_params=parameters)
        self.decompressor = zstandard.ZstdDecompressor()


_zstandard = _Zstandard()


def _shrink(codes: NDArray[np.int8], strategy: int = zlib.Z_HUFFMAN_ONLY) -> bytes:
    if codes.size > _SHORT:
        return _zstandard.compressor.compress(codes.data)
    stream = zlib.compressobj(1, wbits=-13, memLevel=7, strategy=strategy)
    return stream.compress(codes.data) + stream.flush()


def _expand(frame: memoryview, size: int, step: float) -> Singles:
    """No more than `size` bytes are allocated, whatever the frame says."""
    raw, values = b"", np.empty(size, np.float32)
    if size <= _SHORT:
        raw = zlib.decompressobj(-13).decompress(frame, size)
    elif zstandard.frame_content_size(frame) == size:
        raw = _zstandard.decompressor.decompress(frame)
    loops.read_steps(raw, step, values)
    return values


class EvenSteps:
    def encode(self, values: Singles, bits: int, spared: float = 0.0) -> tuple[bytes, Singles]:
        (deviation, peak), codes = spread(values), np.empty(values.size, np.int8)
        factor = 2 ** (bits - spared) / SPAN / deviation
        step = loops.round_to_steps(values, factor, codes)
        low, high = _shrink(codes), b""
        if peak * factor > 127:  # no value is beyond √BLOCK deviations
            high = _shrink(((values.astype(np.int16) + 128) >> 8).astype(np.int8), zlib.Z_RLE)
        header = _HEADER.pack(step, len(low), len(high))
        values *= _HEADER.unpack(header)[0]
        return b"".join((header, low, high)), values

    def decode(self, payload: memoryview, size: int, bits: int) -> tuple[Singles, memoryview]:
        step, low, high = _HEADER.unpack_from(payload)
        rest = payload[_HEADER.size :]
        values = _expand(rest[:low], size, 1.0 if high else step)
        if high:
            values += _expand(rest[low : low + high], size, 256.0)
            values *= step
        return values, rest[low + high :]
