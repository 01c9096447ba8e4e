"""Packing the numbers in headers, and the words of masked sums."""

import struct

import numpy as np
from numpy.typing import NDArray

from peerd.core.kernels.bits import pack, unpack

_DOUBLE = struct.Struct(">d")
_PLANES = {64: "<u8", 32: "<u4", 16: "<u2", 8: "u1"}


def to_short(value: float) -> int:
    """The upper half of a float64 that is not negative, rounded up: its range in 32 bits."""
    return -(-int.from_bytes(_DOUBLE.pack(value)) >> 32)


def from_short(short: int) -> float:
    value: float = _DOUBLE.unpack((short << 32).to_bytes(8))[0]
    return value


def expect_end(rest: bytes | memoryview) -> None:
    if len(rest):
        raise ValueError(f"{len(rest)} bytes are left over")


def pack_words(words: NDArray[np.uint64], bits: int) -> bytes:
    """The lowest `bits` of each word, in planes of 32, 16 and 8 bits, and then those left."""
    planes, done = [], 0
    for width, kind in _PLANES.items():
        if bits & width:
            planes.append((words >> np.uint64(done) if done else words).astype(kind).tobytes())
            done += width
    if left := bits - done:
        planes.append(
            pack((words >> np.uint64(done)).astype(np.uint8) & np.uint8(2**left - 1), left)
        )
    return b"".join(planes)


def unpack_words(payload: memoryview, count: int, bits: int) -> NDArray[np.uint64]:
    words, done = np.zeros(count, np.uint64), 0
    for width, kind in _PLANES.items():
        if bits & width:
            words |= np.left_shift(np.frombuffer(payload, kind, count), done, dtype=np.uint64)
            payload, done = payload[count * width // 8 :], done + width
    if left := bits - done:
        words |= np.left_shift(unpack(payload, count, left), done, dtype=np.uint64)
    else:
        expect_end(payload)
    return words
