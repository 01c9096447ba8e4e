"""Packing codes of a few bits, eight at a time in a 64-bit word."""

import numpy as np
from numpy.typing import NDArray

Codes = NDArray[np.uint8]

# For lanes of 8, 16 and 32 bits: the mask of every second lane.
_LANES = ((8, 0x00FF00FF00FF00FF), (16, 0x0000FFFF0000FFFF), (32, 0x00000000FFFFFFFF))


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
