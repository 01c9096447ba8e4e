"""Floats as integers that can be masked and summed.

A number is a few digits of 52 bits, each in a word of its own. The 12 spare bits hold the sign and
the carries of 1,024 peers, so words add independently.
"""

import numpy as np
from numpy.typing import NDArray

from peerd.vectors import Vector

Words = NDArray[np.uint64]

DIGIT_BITS = 52
# From 1e-125 to 1e125: the squares of any value that peerd takes, with all their digits.
WIDE_DIGITS = 16
WIDE_TOP = WIDE_DIGITS * DIGIT_BITS // 2


def to_digits(values: Vector, top: int, digits: int) -> Words:
    """A row for each value. What is beyond ±2**top is cut to that, and NaN counts as beyond."""
    most = 1 - 2.0**-53
    with np.errstate(over="ignore", under="ignore"):
        rest = np.clip(np.nan_to_num(np.ldexp(values, -top), nan=most), -most, most)
    words = np.empty((len(values), digits), np.int64)
    for place in range(digits):
        rest *= 2.0**DIGIT_BITS
        words[:, place] = rest  # towards 0
        rest -= words[:, place]
    return words.view(np.uint64)


def from_digits(words: Words, top: int) -> Vector:
    """The value of a sum, rounded alike on every CPU."""
    digits, total, carry = (
        words.view(np.int64),
        np.zeros(len(words)),
        np.zeros(len(words), np.int64),
    )
    # With each digit brought within half its base, no two can cancel.
    for place in range(words.shape[1] - 1, 0, -1):
        digit = digits[:, place] + carry
        carry = (digit + 2 ** (DIGIT_BITS - 1)) >> DIGIT_BITS
        total = (total + (digit - (carry << DIGIT_BITS))) * 2.0**-DIGIT_BITS
    return np.asarray(np.ldexp(total + (digits[:, 0] + carry), top - DIGIT_BITS))
