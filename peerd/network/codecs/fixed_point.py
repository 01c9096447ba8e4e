"""Floats as integers that can be masked and summed.

A number is one integer in two's complement, written in digits of 52 bits. The first has 12 more,
for the sign and the sum of 1,024 peers. Each digit has a word of its own, whose spare bits collect
the carries while words are added one by one.

Those carries would tell of the addends, so they never leave: a number is packed with its carries
done, and its masks cancel only modulo the whole integer. What is left is the total and no more.
"""

import numpy as np
from numpy.typing import NDArray

from peerd.core.kernels.bits import packed_size
from peerd.core.vectors import Vector
from peerd.network.codecs.packing import pack_words, unpack_words

Words = NDArray[np.uint64]

DIGIT_BITS = 52
DIGIT_MASK = np.uint64(2**DIGIT_BITS - 1)
# From 1e-125 to 1e125: the squares of any value that peerd takes, with all their digits.
WIDE_DIGITS = 16
WIDE_TOP = WIDE_DIGITS * DIGIT_BITS // 2
_SPAN, _MOST = 2.0 ** (64 - DIGIT_BITS), 1 - 2.0**-53  # in units of 2**top


def to_digits(values: Vector, top: int, digits: int) -> Words:
    """A column for each value. A sum is right if none is beyond ±2**top.

    One that is wraps around. Were it cut, the total would hold the other sites' alone, and the sum
    that is done again would give this site's away. Only the widest form, which is the last resort,
    cuts it to ±2**top, and there NaN counts as beyond.
    """
    with np.errstate(all="ignore"):
        rest = np.ldexp(values, -top)
        if not np.abs(rest).max(initial=0.0) < 1:
            rest = _wrap(rest) if top < WIDE_TOP else np.maximum(np.fmin(rest, _MOST), -_MOST)
    words = np.empty((digits, len(values)), np.int64)
    for row in words[:-1]:
        rest *= 2.0**DIGIT_BITS
        row[:] = rest  # towards 0
        rest -= row
    words[-1] = np.rint(rest * 2.0**DIGIT_BITS)  # to the nearest, so that errors tell no signs
    return words.view(np.uint64)


def _wrap(values: Vector) -> Vector:
    rest = np.nan_to_num(np.fmod(values, _SPAN))
    return np.asarray(rest - _SPAN * (rest >= _SPAN / 2) + _SPAN * (rest < -_SPAN / 2))


def carry(words: Words) -> Words:
    """In place, bring each number to its one form, in which only the first digit has spare bits."""
    digits = words.view(np.int64)
    for place in range(len(words) - 1, 0, -1):
        digits[place - 1] += digits[place] >> DIGIT_BITS
    words[1:] &= DIGIT_MASK
    return words


def from_digits(words: Words, top: int) -> Vector:
    """The value of a sum, rounded alike on every CPU."""
    digits, total = words.view(np.int64), np.zeros(words.shape[1])
    over = np.zeros(words.shape[1], np.int64)
    # With each digit brought within half its base, no two can cancel.
    for row in digits[:0:-1]:
        digit = row + over
        over = (digit + 2 ** (DIGIT_BITS - 1)) >> DIGIT_BITS
        total = (total + (digit - (over << DIGIT_BITS))) * 2.0**-DIGIT_BITS
    return np.asarray(np.ldexp(total + (digits[0] + over), top - DIGIT_BITS))


def pack_digits(words: Words) -> bytes:
    carry(words)
    return pack_words(words[0], 64) + pack_words(words[1:].reshape(-1), DIGIT_BITS)


def digits_size(shape: tuple[int, ...]) -> int:
    """In bytes, once packed."""
    return 8 * shape[1] + packed_size((shape[0] - 1) * shape[1], DIGIT_BITS)


def add_digits(words: Words, message: memoryview) -> memoryview:
    """Add as many numbers from the front of a message, and return the rest."""
    first, others, end = words[0], words[1:], digits_size(words.shape)
    first += np.frombuffer(message, "<u8", first.size)
    others += unpack_words(message[first.nbytes : end], others.size, DIGIT_BITS).reshape(
        others.shape
    )
    return message[end:]
