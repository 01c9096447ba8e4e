"""Packing the numbers in headers, and the words of masked sums."""

import struct

import numpy as np
from numpy.typing import NDArray

from peerd.kernels.bits import pack, unpack

_DOUBLE = struct.Struct(">d")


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
    """The lowest `bits` of each word: its whole bytes, and then the bits that are left."""
    columns = np.ascontiguousarray(words, "<u8").view(np.uint8).reshape(-1, 8)
    whole, left = divmod(bits, 8)
    rest = pack(columns[:, whole] & np.uint8(2**left - 1), left) if left else b""
    return columns[:, :whole].tobytes() + rest


def unpack_words(payload: memoryview, count: int, bits: int) -> NDArray[np.uint64]:
    columns, (whole, left) = np.zeros((count, 8), np.uint8), divmod(bits, 8)
    columns[:, :whole] = np.frombuffer(payload, np.uint8, count * whole).reshape(count, whole)
    if left:
        columns[:, whole] = unpack(payload[count * whole :], count, left)
    else:
        expect_end(payload[count * whole :])
    return columns.view("<u8").reshape(-1).astype(np.uint64, copy=False)
