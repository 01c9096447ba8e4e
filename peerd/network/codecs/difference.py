"""The codec of `gd`, `lbfgs` and `newton`: a quantizer on what is new in a vector.

It sends the change since the last payload, so its error shrinks with the steps. Much of a change
is a combination of the last few, which the receiver has too; the sender fits that combination
and quantizes only the rest, which about halves the error.

A payload is the number of bits, then for each block a header and the quantizer's payload; or
EXACT and the vector itself. Decoding uses only elementwise operations, which round alike on every
CPU, so the two ends cannot drift apart.
"""

import math
import struct
from collections.abc import Callable, Sequence

import numpy as np

from peerd.core.kernels import loops
from peerd.core.vectors import Vector, distance
from peerd.network.codecs.levels import GaussianLevels
from peerd.network.codecs.packing import expect_end, from_short, to_short
from peerd.network.codecs.quantizer import BLOCK, Quantizer, Singles

FINE, EXACT = 16, 64
# Keeps the weights small when the changes are nearly parallel.
_RIDGE = 1e-4


class DifferenceCodec:
    """The sender may change `bits` between payloads: from 1 to 8, FINE or EXACT.

    A `lean` codec remembers two changes instead of four, for half the memory and most of the gain.
    The default quantizer needs its input rotated.
    """

    def __init__(
        self,
        size: int,
        bits: int = EXACT,
        *,
        lean: bool = False,
        quantizer: Callable[[], Quantizer] = GaussianLevels,
    ) -> None:
        self.bits, self.spared = bits, 0.0  # as `Quantizer.encode` takes them
        self.held = np.zeros(size)
        self._blocks = {
            start: _Block(self.held[start : start + BLOCK], 2 if lean else 4, quantizer())
            for start in range(0, size, BLOCK)
        }

    def encode(self, vector: Vector) -> tuple[bytes, float]:
        if self.bits == EXACT:
            self.held[:] = vector
            return b"".join([bytes([EXACT]), self.held.astype("<f8", copy=False).data]), 0.0
        payloads, errors = [bytes([self.bits])], []
        for start, block in self._blocks.items():
            payload, error = block.encode(vector[start : start + BLOCK], self.bits, self.spared)
            payloads.append(payload)
            errors.append(error)
        return b"".join(payloads), math.hypot(*errors)

    def decode(self, payload: bytes | memoryview) -> Vector:
        bits, rest = payload[0], memoryview(payload)[1:]
        if not (1 <= bits <= 8 or bits in (FINE, EXACT)):  # its levels would fill the memory
            raise ValueError(f"no payload has {bits} bits")
        if bits == EXACT:
            self.held[:] = np.frombuffer(rest, "<f8").reshape(self.held.size)
        else:
            for block in self._blocks.values():
                rest = block.decode(rest, bits)
            expect_end(rest)
        return self.held


class _Block:
    def __init__(self, held: Vector, history: int, quantizer: Quantizer) -> None:
        self._held, self._history = held, history
        self._quantizer = quantizer
        # The change's root mean square, which is the unit of all else; and the combination.
        self._header = struct.Struct(f"<I{history}e")
        self._changes = np.zeros((history, held.size), np.float32)  # each of about unit size
        self._gram = np.zeros((history, history))
        self._oldest = 0

    def encode(self, vector: Vector, bits: int, spared: float) -> tuple[bytes, float]:
        held, changes = self._held, self._changes
        short = to_short(max(distance(vector, held) / math.sqrt(held.size), 1e-290))
        scale, rest = from_short(short), np.empty(held.size, np.float32)
        newest, ridge = (self._oldest - 1) % self._history, _RIDGE * held.size
        fitted = loops.fit_change(vector, held, 1 / scale, changes, newest, self._gram, ridge, rest)
        header = self._header.pack(short, *fitted)
        weights = self._header.unpack(header)[1:]  # as rounded
        loops.deduct(rest, changes, weights)
        payload, rounded = (_FINE if bits == FINE else self._quantizer).encode(rest, bits, spared)
        self._apply(scale, weights, rounded)
        return header + payload, distance(vector, held)

    def decode(self, payload: memoryview, bits: int) -> memoryview:
        """Return what follows this block's part of the payload."""
        short, *weights = self._header.unpack_from(payload)
        quantizer = _FINE if bits == FINE else self._quantizer
        rounded, rest = quantizer.decode(payload[self._header.size :], self._held.size, bits)
        self._apply(from_short(short), weights, rounded)
        return rest

    def _apply(self, scale: float, weights: Sequence[float], rounded: Singles) -> None:
        loops.advance(self._held, self._changes, self._oldest, weights, rounded, scale)
        self._oldest = (self._oldest + 1) % self._history


class _Fine:
    """Integers of 16 bits, up to the largest value."""

    def encode(self, values: Singles, bits: int, spared: float = 0.0) -> tuple[bytes, Singles]:
        step = np.array([max(float(np.abs(values).max()), 1e-20) / 32_767], "<f4")
        payload = step.tobytes() + np.rint(values / step).astype("<i2").tobytes()
        return payload, self.decode(memoryview(payload), values.size, bits)[0]

    def decode(self, payload: memoryview, size: int, bits: int) -> tuple[Singles, memoryview]:
        values = np.frombuffer(payload, "<i2", size, 4) * np.frombuffer(payload, "<f4", 1)
        return values.astype(np.float32, copy=False), payload[4 + 2 * size :]


_FINE = _Fine()
