"""Pairwise masks, which cancel in the sum over all sites.

Two sites derive a key from their CURVE keys and from keys that each draws for this epoch alone.
ChaCha20 expands it into one stream, which the lower id adds and the higher subtracts. A stream is
only ever read onwards, and dies with its epoch, so no mask can cover two values. What a link sends
again is the same bytes.

Every site must cover the same amounts in the same order.
"""

import hmac
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from peerd.network.codecs.fixed_point import DIGIT_MASK

Words = TypeVar("Words", bound=NDArray[np.unsignedinteger[Any]])

_NONCE_BYTES = 2**30  # under one nonce, ChaCha20's counter ends at 2**38 bytes


def partners(me: int, sites: Sequence[int]) -> list[int]:
    """The nearest ⌈log₂N⌉ on either side, round a ring. Up to 7 sites, that is all the others."""
    if me not in sites:
        return []
    count, place, reach = len(sites), sites.index(me), (len(sites) - 1).bit_length()
    return sorted({sites[(place + step) % count] for step in range(-reach, reach + 1)} - {me})


class _Stream:
    """ChaCha20 under the nonces 0, 1, 2 and so on. No key is used for a second stream."""

    def __init__(self, key: bytes) -> None:
        self._key, self._nonces, self._left_bytes = key, itertools.count(), 0

    def update(self, zeros: bytes) -> bytes:
        """The next bytes, which do not depend on how the earlier ones were asked for."""
        pieces, rest = [], memoryview(zeros)
        while rest:
            if not self._left_bytes:
                self._renew()
            pieces.append(self._cipher.update(rest[: self._left_bytes]))
            rest, self._left_bytes = rest[len(pieces[-1]) :], self._left_bytes - len(pieces[-1])
        return b"".join(pieces)

    def _renew(self) -> None:
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

        start = bytes(8) + next(self._nonces).to_bytes(8, "little")  # the counter, then the nonce
        self._cipher = Cipher(algorithms.ChaCha20(self._key, start), None).encryptor()
        self._left_bytes = _NONCE_BYTES


class Masks:
    """A relay has no keys here, and covers nothing: it has nothing to hide."""

    def __init__(self, me: int, sites: int, keys: Mapping[int, bytes]) -> None:
        self.sites, self._me, self._keys = sites, me, keys
        self.scales: dict[tuple[int, int], int] = {}  # both are for `Scales`
        self.needs_wide = False  # whether a single number has left the usual range
        self._streams = [(me < other, _Stream(key)) for other, key in keys.items()]

    def branch(self, number: int) -> "Masks":
        """Masks of their own for one of several groups. Each number may be taken once."""
        keys = {
            p: hmac.digest(key, b"branch %d" % number, "sha256") for p, key in self._keys.items()
        }
        return Masks(self._me, self.sites, keys)

    def cover(self, words: Words) -> Words:
        """Add the masks in place, modulo the words' size."""
        for apply, mask in self._draw(words):
            apply(words, mask, out=words)
        return words

    def cover_digits(self, words: NDArray[np.uint64]) -> NDArray[np.uint64]:
        """`cover` for numbers in fixed point: a mask is one such number, and its digits carry."""
        first, others = words[0], words[1:]
        for apply, mask in self._draw(words):
            apply(first, mask[0], out=first)
            apply(others, mask[1:] & DIGIT_MASK, out=others)
        return words

    def _draw(self, like: Words) -> Iterator[tuple[np.ufunc, NDArray[Any]]]:
        zeros = bytes(like.nbytes)
        for adds, stream in self._streams:
            mask = np.frombuffer(stream.update(zeros), like.dtype.newbyteorder("<"))
            yield np.add if adds else np.subtract, mask.reshape(like.shape)
