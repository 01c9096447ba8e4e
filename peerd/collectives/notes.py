"""The exact numbers that go with a sum, in the clear or masked."""

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from peerd.codecs.fixed_point import DIGIT_BITS, WIDE_DIGITS, WIDE_TOP, from_digits, to_digits
from peerd.collectives.masks import Masks
from peerd.errors import NumericalError
from peerd.vectors import Vector, from_bytes, to_bytes

VECTOR_DIGITS = 2
# Of a vector's 104 bits, this many are above its expected size, and as many below float64's.
_SLACK_BITS = (VECTOR_DIGITS * DIGIT_BITS - 53) // 2
_COARSE_BITS = 8


class Notes(NamedTuple):
    """From each peer: numbers and vectors to add up, and numbers to take the largest of.

    Maxima cannot be masked, so they must come from the replica and from totals, never from rows.
    """

    sums: Sequence[float] = ()
    maxima: Sequence[float] = ()
    vectors: Sequence[Vector] = ()

    def pack(self) -> bytes:
        numbers = struct.pack(f"<{len(self.sums) + len(self.maxima)}d", *self.sums, *self.maxima)
        return b"".join([numbers, *map(to_bytes, self.vectors)])

    def read(self, message: memoryview) -> tuple["Notes", memoryview]:
        """Take notes of this shape off the front of a message."""
        count, vectors = len(self.sums) + len(self.maxima), []
        values, rest = struct.unpack_from(f"<{count}d", message), message[8 * count :]
        for vector in self.vectors:
            vectors.append(from_bytes(rest[: vector.nbytes]))
            rest = rest[vector.nbytes :]
        return Notes(values[: len(self.sums)], values[len(self.sums) :], vectors), rest


class Parcel(Protocol):
    """Notes on their way up a tree."""

    def pack(self) -> bytes: ...

    def add(self, message: memoryview) -> memoryview:
        """Add a child's, from the front of a message, and return the rest."""

    def open(self) -> Notes:
        """At the root: the totals."""


class PlainParcel:
    def __init__(self, notes: Notes) -> None:
        self._notes = notes

    def pack(self) -> bytes:
        return self._notes.pack()

    def add(self, message: memoryview) -> memoryview:
        ours, (theirs, rest) = self._notes, self._notes.read(message)
        self._notes = Notes(
            [a + b for a, b in zip(ours.sums, theirs.sums, strict=True)],
            [max(a, b) for a, b in zip(ours.maxima, theirs.maxima, strict=True)],
            [a + b for a, b in zip(ours.vectors, theirs.vectors, strict=True)],
        )
        return rest

    def open(self) -> Notes:
        return self._notes


class MaskedParcel:
    """Each of `vectors` has its entries below 2**top, in this many digits."""

    def __init__(self, masks: Masks, notes: Notes, tops: Sequence[int], digits: int) -> None:
        self._formats = [(len(notes.sums), WIDE_TOP, WIDE_DIGITS)]
        self._formats += [(v.size, top, digits) for v, top in zip(notes.vectors, tops, strict=True)]
        values = zip([np.array(notes.sums, float), *notes.vectors], self._formats, strict=True)
        parts = [to_digits(part, *form[1:]).reshape(-1) for part, form in values]
        self._words = masks.cover(np.concatenate(parts))
        self._maxima = PlainParcel(Notes(maxima=notes.maxima))

    def pack(self) -> bytes:
        return self._words.astype("<u8", copy=False).tobytes() + self._maxima.pack()

    def add(self, message: memoryview) -> memoryview:
        self._words += np.frombuffer(message, "<u8", self._words.size)
        return self._maxima.add(message[self._words.nbytes :])

    def open(self) -> Notes:
        parts = np.split(self._words, np.cumsum([size * d for size, _, d in self._formats])[:-1])
        sums, *vectors = (
            from_digits(part.reshape(size, digits), top)
            for part, (size, top, digits) in zip(parts, self._formats, strict=True)
        )
        return Notes(sums.tolist(), self._maxima.open().maxima, vectors)


class Scales:
    """Where the digits of some vectors lie, guessed from the last sums of their length.

    A coarse size of each goes with them in wide fixed point. If its total shows the guess to be
    wrong, the sum is done again, with the right one and new masks.
    """

    def __init__(self, masks: Masks, vectors: Sequence[Vector]) -> None:
        self._known, self._keys = masks.scales, [(v.size, i) for i, v in enumerate(vectors)]
        self.tops = [self._known.get(key, 0) + _SLACK_BITS for key in self._keys]
        self.sizes = [_coarse(float(np.abs(v).max(initial=0.0))) for v in vectors]

    def fit(self, totals: Sequence[float]) -> list[bool]:
        """For each vector, whether its sum was right. `totals` are those of `sizes`."""
        if not max(totals, default=0.0) < 2.0 ** (WIDE_TOP - 1):
            raise NumericalError("a masked sum overflowed: a value is above 1e124, or is NaN")
        return [
            not total or top - 2 * _SLACK_BITS + _COARSE_BITS <= math.frexp(total)[1] <= top
            for total, top in zip(totals, self.tops, strict=True)
        ]

    def learn(self, totals: Sequence[float]) -> bool:
        """Return whether all sums were right."""
        is_right = all(self.fit(totals))
        for key, total in zip(self._keys, totals, strict=True):
            if total:
                self._known[key] = math.frexp(total)[1] - _COARSE_BITS // 2
        return is_right


def _coarse(size: float) -> float:
    """Rounded up to a power of 256, so that the total says next to nothing of any site."""
    if not 0 < size < 2.0**WIDE_TOP:
        return size
    return 2.0 ** max(-(-math.frexp(size)[1] // _COARSE_BITS) * _COARSE_BITS, -WIDE_TOP)
