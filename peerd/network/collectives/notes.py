"""The exact numbers that go with a sum, in the clear or masked."""

import math
import operator
import struct
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from peerd.core import limits
from peerd.core.errors import InputError, NumericalError
from peerd.core.vectors import Vector, from_bytes, to_bytes
from peerd.network.codecs import fixed_point
from peerd.network.codecs.fixed_point import DIGIT_BITS, WIDE_DIGITS, WIDE_TOP
from peerd.network.collectives.masks import Masks

VECTOR_DIGITS = 2
# Of a vector's 104 bits, this many are above its expected size, and as many below float64's.
_SLACK_BITS = (VECTOR_DIGITS * DIGIT_BITS - 53) // 2
_COARSE_BITS = 8
# Single numbers take few digits for as long as they lie from 2e-22 to 2e13, where they keep 40 bits
# at least, and from 2e-18 on all 53.
_USUAL_TOP, _USUAL_DIGITS = 44, 3
_USUAL_LEAST = 2.0 ** (_USUAL_TOP - _USUAL_DIGITS * DIGIT_BITS + 40)
TRIES = 3  # one to find that single numbers need the wide digits, one to find the scales, the sum
UNSCALED = f"a masked sum found no scale that holds its total in {TRIES} tries"
UNCANCELLED = (
    "the masks of a sum did not cancel: the peers disagree on what is summed, or a message was "
    "altered. Check that all run the same peerd and the same objective"
)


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
        sums, vectors = len(self.sums), []
        if not (count := sums + len(self.maxima)) and not self.vectors:
            return self, message
        values, rest = struct.unpack_from(f"<{count}d", message), message[8 * count :]
        for vector in self.vectors:
            vectors.append(from_bytes(rest[: vector.nbytes]).reshape(vector.size))
            rest = rest[vector.nbytes :]
        return Notes(values[:sums], values[sums:], vectors), rest


class Parcel(Protocol):
    """Notes on their way up a tree."""

    @property
    def size(self) -> int:
        """In bytes, once packed."""

    def pack(self) -> bytes: ...

    def add(self, message: memoryview) -> memoryview:
        """Add a child's, from the front of a message, and return the rest."""

    def clear(self) -> None:
        """Keep only its shape, to add all peers' anew."""

    def open(self) -> Notes:
        """At the root: the totals."""


class PlainParcel:
    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self.size = 8 * (len(notes.sums) + len(notes.maxima) + sum(v.size for v in notes.vectors))

    def pack(self) -> bytes:
        return self._notes.pack()

    def add(self, message: memoryview) -> memoryview:
        ours, (theirs, rest) = self._notes, self._notes.read(message)
        if theirs is not ours:  # or there are none
            self._notes = Notes(
                list(map(operator.add, ours.sums, theirs.sums)),
                list(map(max, ours.maxima, theirs.maxima)),
                list(map(operator.add, ours.vectors, theirs.vectors)),
            )
        return rest

    def clear(self) -> None:
        sums, maxima, vectors = self._notes
        zeros = [np.zeros(vector.size) for vector in vectors]
        self._notes = Notes([0.0] * len(sums), [-math.inf] * len(maxima), zeros)

    def open(self) -> Notes:
        return self._notes


class MaskedParcel:
    """Each of `vectors` has its entries below its 2**top, in its number of digits."""

    def __init__(
        self, masks: Masks, notes: Notes, tops: Sequence[int], digits: Sequence[int], *, wide: bool
    ) -> None:
        form = (WIDE_TOP, WIDE_DIGITS) if wide else (_USUAL_TOP, _USUAL_DIGITS)
        values = [np.array(notes.sums, float), *notes.vectors]
        forms = zip(values, [form, *zip(tops, digits, strict=True)], strict=True)
        self._parts = [
            (masks.cover_digits(fixed_point.to_digits(part, top, count)), top)
            for part, (top, count) in forms
        ]
        self._maxima = PlainParcel(Notes(maxima=notes.maxima))
        self.size = self._maxima.size + sum(
            fixed_point.digits_size(words.shape) for words, _ in self._parts
        )

    def pack(self) -> bytes:
        return b"".join(
            [*(fixed_point.pack_digits(words) for words, _ in self._parts), self._maxima.pack()]
        )

    def add(self, message: memoryview) -> memoryview:
        for words, _ in self._parts:
            message = fixed_point.add_digits(words, message)
        return self._maxima.add(message)

    def clear(self) -> None:
        for words, _ in self._parts:
            words.fill(0)
        self._maxima.clear()

    def open(self) -> Notes:
        sums, *vectors = (
            fixed_point.from_digits(fixed_point.carry(words), top) for words, top in self._parts
        )
        return Notes(sums.tolist(), self._maxima.open().maxima, vectors)


class Scales:
    """Where the digits of a sum lie, guessed from the last sums of the same lengths.

    Its `sizes` are summed too: a coarse one of each vector, and whether any single number needs the
    wide digits. If they show a guess to be wrong, the sum is done again, with new masks.
    """

    def __init__(self, masks: Masks, sums: Sequence[float], vectors: Sequence[Vector]) -> None:
        self._masks, self._keys = masks, [(v.size, i) for i, v in enumerate(vectors)]
        self.wide = masks.needs_wide
        self.tops = [masks.scales.get(key, 0) + _SLACK_BITS for key in self._keys]
        sizes = [_coarse(float(np.abs(v).max(initial=0.0))) for v in vectors]
        fits = all(not n or _USUAL_LEAST <= abs(n) < 2.0**_USUAL_TOP for n in (*sums, *sizes))
        self.sizes = [*sizes, float(not (fits or self.wide))]

    def fit(self, totals: Sequence[float]) -> bool:
        """Whether the sum was right. `totals` are those of `sizes`."""
        if count_of_peers(totals[-1]):
            return False
        if not max(totals) < 2.0 ** (WIDE_TOP - 1):
            raise NumericalError("a masked sum overflowed: a value is above 1e124, or is NaN")
        return all(
            not total or top - 2 * _SLACK_BITS + _COARSE_BITS <= math.frexp(total)[1] <= top
            for total, top in zip(totals[:-1], self.tops, strict=True)
        )

    def learn(self, totals: Sequence[float]) -> bool:
        """As `fit`, and guess better next time."""
        is_right = self.fit(totals)
        self._masks.needs_wide |= bool(totals[-1])
        for key, total in zip(self._keys, totals[:-1], strict=True):
            if total and not totals[-1]:
                self._masks.scales[key] = math.frexp(total)[1] - _COARSE_BITS // 2
        return is_right


def count_of_peers(total: float) -> int:
    """The total of a flag. Masks that fail to cancel leave no small whole number there."""
    if not (0 <= total <= limits.MAX_PEERS and total.is_integer()):
        raise InputError(UNCANCELLED)
    return int(total)


def _coarse(size: float) -> float:
    """Rounded up to a power of 256, so that the total says next to nothing of any site."""
    if not 0 < size < 2.0**WIDE_TOP:
        return size
    return 2.0 ** max(-(-math.frexp(size)[1] // _COARSE_BITS) * _COARSE_BITS, -WIDE_TOP)
