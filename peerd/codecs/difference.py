"""The codec of `gd` and `lbfgs`: Lloyd–Max levels on what is new in a gradient.

It sends the change since the last payload, so its error shrinks with the steps. Much of a change
is a combination of the last few, which the receiver has too; the sender fits that combination
and quantizes only the rest, which about halves the error. The input should be rotated, since
the levels are made for a Gaussian.

Outliers are sent by themselves, as an index and a float32. The levels would clip them, and where
the steps shrink fast a clipped coordinate never catches up, until it is most of the error.

A payload is the number of bits, then for each block a header, the packed codes and the outliers;
or EXACT and the vector itself. Decoding uses only elementwise operations, which round alike on
every CPU, so the two ends cannot drift apart.
"""

import functools
import math
import struct
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from peerd.codecs.packing import Codes, from_short, pack, packed_size, to_short, unpack
from peerd.vectors import Vector, norm

Singles = NDArray[np.float32]

EXACT = 64

_BLOCK = 32_768
_CELLS = 8192
_REACH = 5.0
_OUTLIER = 4.0  # deviations: 1 Gaussian coordinate in 16,000, and never more than 1 in 16


class DifferenceCodec:
    """The sender may change `bits` between payloads.

    A `lean` codec remembers two changes instead of four, for half the memory and most of the gain.
    """

    def __init__(self, size: int, bits: int = EXACT, *, lean: bool = False) -> None:
        self.bits = bits
        self.held = np.zeros(size)
        self._blocks = {
            start: _Block(self.held[start : start + _BLOCK], 2 if lean else 4)
            for start in range(0, size, _BLOCK)
        }

    def encode(self, vector: Vector) -> tuple[bytes, float]:
        if self.bits == EXACT:
            self.held[:] = vector
            return b"".join([bytes([EXACT]), self.held.astype("<f8", copy=False).data]), 0.0
        payloads, errors = [bytes([self.bits])], []
        for start, block in self._blocks.items():
            payload, error = block.encode(vector[start : start + _BLOCK], self.bits)
            payloads.append(payload)
            errors.append(error)
        return b"".join(payloads), math.hypot(*errors)

    def decode(self, payload: bytes | memoryview) -> Vector:
        bits, rest = payload[0], memoryview(payload)[1:]
        if bits == EXACT:
            self.held[:] = np.frombuffer(rest, "<f8")
        else:
            for block in self._blocks.values():
                rest = block.decode(rest, bits)
        return self.held


class _Block:
    """A piece of the vector that is small enough for all passes over it to stay in cache."""

    def __init__(self, held: Vector, history: int) -> None:
        self._held, self._history = held, history
        # The change's root mean square, which is the unit of all else; the levels' gain; the
        # number of outliers; the combination.
        self._header = struct.Struct(f"<IfH{history}e")
        self._changes = np.zeros((history, held.size), np.float32)  # each of about unit size
        self._gram = np.zeros((history, history))
        # Keeps the weights small when the changes are nearly parallel.
        self._ridge = 1e-4 * held.size * np.eye(history)
        self._oldest = 0

    def encode(self, vector: Vector, bits: int) -> tuple[bytes, float]:
        size, change = vector.size, vector - self._held
        scale = from_short(to_short(max(norm(change) / math.sqrt(size), 1e-290)))
        change *= 1 / scale
        rest = change.astype(np.float32)
        newest = self._oldest - 1
        self._gram[newest] = self._gram[:, newest] = self._changes @ self._changes[newest]
        fitted = np.linalg.solve(self._gram + self._ridge, self._changes @ rest)
        weights = fitted.astype(np.float16).tolist()  # the header's precision
        predicted = self._predict(weights)
        rest -= predicted
        deviation = _deviation(rest)
        far = np.flatnonzero(np.abs(rest) > _OUTLIER * deviation)
        outliers = b""
        if far.size:
            outliers = far.astype("<u2").tobytes() + rest[far].astype("<f4").tobytes()
            predicted[far] += rest[far]
            rest[far] = 0.0
            deviation = _deviation(rest)
        cells = rest * (_CELLS / (2 * _REACH) / deviation)
        cells += _CELLS / 2
        codes = _nearest_level(bits).take(cells.astype(np.intp), mode="clip")
        levels = gaussian_levels(bits).take(codes, out=cells, mode="clip")
        # The least-squares gain makes the error smaller than the rest, whatever its shape.
        gain = float(np.float32((rest @ levels) / (levels @ levels)))
        self._apply(scale, gain, levels, predicted)
        error = norm(np.subtract(vector, self._held, out=change))
        header = self._header.pack(to_short(scale), gain, far.size, *weights)
        return header + pack(codes, bits) + outliers, error

    def decode(self, payload: memoryview, bits: int) -> memoryview:
        """Return what follows this block's part of the payload."""
        scale, gain, count, *weights = self._header.unpack_from(payload)
        end = self._header.size + packed_size(self._held.size, bits)
        packed = payload[self._header.size : end]
        if bits == 4:  # the default: a byte's two levels in one look-up
            pairs = _level_pairs().take(np.frombuffer(packed, np.uint8))
            levels = pairs.view(np.float32)[: self._held.size]
        else:
            levels = gaussian_levels(bits).take(unpack(packed, self._held.size, bits))
        predicted = self._predict(weights)
        if count:
            far = np.frombuffer(payload, "<u2", count, end)
            predicted[far] += np.frombuffer(payload, "<f4", count, end + 2 * count)
        self._apply(from_short(scale), gain, levels, predicted)
        return payload[end + 6 * count :]

    def _predict(self, weights: Sequence[float]) -> Singles:
        terms = self._changes * np.array(weights, np.float32)[:, None]
        predicted: Singles = functools.reduce(np.add, terms)  # in this order on every CPU
        return predicted

    def _apply(self, scale: float, gain: float, levels: Singles, predicted: Singles) -> None:
        levels *= gain
        change = np.add(predicted, levels, out=self._changes[self._oldest]).astype(np.float64)
        self._oldest = (self._oldest + 1) % self._history
        change *= scale
        self._held += change


def _deviation(values: Singles) -> float:
    return max(math.sqrt(float(values @ values) / values.size), 1e-20)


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
