"""Bit packing: codes, eight at a time in a 64-bit word, and the numbers in headers."""

import struct

import numpy as np
from numpy.typing import NDArray

Codes = NDArray[np.uint8]

_DOUBLE = struct.Struct(">d")

# For lanes of 8, 16 and 32 bits: the mask of every second lane.
_LANES = ((8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0x00000000FFFFFFFF))


def to_short(value: float) -> int:
    """The upper half of a float64 that is not negative, rounded up: its range in 32 bits."""
    return -(-int.from_bytes(_DOUBLE.pack(value)) >> 32)


def from_short(short: int) -> float:
    value: float = _DOUBLE.unpack((short << 32).to_bytes(8))[0]
    return value


def packed_size(count: int, bits: int) -> int:
    return (count * bits + 7) // 8


def pack(codes: Codes, bits: int) -> bytes:
    """Pack codes below 2**bits, lowest bit first."""
    if bits == 8:
        return codes.tobytes()
    padded = np.zeros(-(-codes.size // 8) * 8, np.uint8)
    padded[: codes.size] = codes
    if bits == 4:  # the default, in a third of the operations
        return (padded[::2] | padded[1::2] * 16).tobytes()[: packed_size(codes.size, 4)]
    words = padded.view("<u8")
    for lane, mask in _LANES:
        low = words & mask
        words = low | (words ^ low) >> (lane - lane // 8 * bits)
    rows = words.astype("<u8", copy=False).view(np.uint8).reshape(-1, 8)
    return rows[:, :bits].tobytes()[: packed_size(codes.size, bits)]


def unpack(payload: bytes | memoryview, count: int, bits: int) -> Codes:
    raw = np.frombuffer(payload, np.uint8)
    if raw.size != packed_size(count, bits):
        raise ValueError(f"{raw.size} bytes do not hold {count} codes of {bits} bits")
    if bits == 8:
        return raw
    groups = -(-count // 8)
    padded = np.zeros(groups * bits, np.uint8)
    padded[: raw.size] = raw
    rows = np.zeros((groups, 8), np.uint8)
    rows[:, :bits] = padded.reshape(groups, bits)
    words = rows.reshape(-1).view("<u8")
    for lane, mask in reversed(_LANES):
        used = lane // 8 * bits
        low = words & (mask // (2**lane - 1) * (2**used - 1))
        words = low | (words ^ low) << (lane - used)
    return words.astype("<u8", copy=False).view(np.uint8)[:count]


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
    return columns.view("<u8").reshape(-1).astype(np.uint64, copy=False)
