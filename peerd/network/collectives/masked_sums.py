"""`VectorSum` with masks: a peer sees only totals.

Going up, each site rounds the change in its vector to a grid that all share, masks the integers,
and keeps what the rounding lost for next time. They are added modulo 2ᵇ, so only the total has to
fit, however large the sites' own vectors are. The grid comes from the last total's norm. The root
of a slice gets the total, and sends it down through the usual codec.

A total that wrapped around fails a checksum of 64 bits, and that slice is summed again with more.
"""

import functools
import hashlib
import math
import struct
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from peerd.core.errors import InputError, NumericalError
from peerd.core.vectors import Vector, norm, root_sum_square
from peerd.network.codecs import EXACT, FINE, DifferenceCodec
from peerd.network.codecs.fixed_point import (
    Words,
    add_digits,
    carry,
    from_digits,
    pack_digits,
    to_digits,
)
from peerd.network.codecs.packing import expect_end, pack_words, unpack_words
from peerd.network.collectives.group import Group
from peerd.network.collectives.masks import Masks
from peerd.network.collectives.notes import (
    TRIES,
    UNCANCELLED,
    UNSCALED,
    VECTOR_DIGITS,
    MaskedParcel,
    Notes,
    Scales,
)
from peerd.network.collectives.slices import Slice, Total, cut_slices
from peerd.network.links import Channel

_RANGE = 6  # deviations of the last total, either way
_MORE_BITS = 3  # going up than coming down
_FINER = 0.25  # bits more coming down, where they cost least beside the rounds that they save
# With no earlier total to go by, the grid is a guess, and needs room on both sides.
_GUESSING_BITS = 16
_LARGEST_CODE = 2.0**52
_DOWN = struct.Struct("<?2d")  # whether it wrapped; the total's error and norm

# From a slice and its summed words to its total; None if that wrapped.
Reader = Callable[[Slice, Words], Vector | None]


class MaskedSum:
    def __init__(
        self, group: Group, masks: Masks, size: int, codec: Callable[[int], DifferenceCodec]
    ) -> None:
        self._group, self._masks, self._slices = group, masks, cut_slices(group, size)
        self._down = {part: codec(part.size) for part in self._slices}
        self._sent = np.zeros(size)  # this site's vector, as far as the sums have it
        self._summed = {part: np.zeros(part.size) for part in self._slices if part.parent is None}
        self._last_norm = 0.0

    async def add(
        self,
        vector: Vector,
        notes: Notes,
        bits: int,
        *,
        spread: bool = True,
        lost: Vector | None = None,
        expected: float | None = None,
    ) -> Total:
        """As `VectorSum.add`."""
        if bits == EXACT:
            total = await self._add_exactly(vector, notes, spread)
        else:
            total = await self._add_on_grid(vector, notes, bits, spread, lost, expected)
        self._last_norm = total.norm
        return total

    async def _add_exactly(self, vector: Vector, notes: Notes, spread: bool) -> Total:
        self._sent = own = vector.copy()
        for _ in range(TRIES):
            scales = Scales(self._masks, notes.sums, [*notes.vectors, own])
            top = scales.tops[-1]

            def read(part: Slice, words: Words, top: int = top) -> Vector:
                self._summed[part] = from_digits(carry(words), top)
                return self._summed[part]

            words = self._masks.cover_digits(to_digits(own, top, VECTOR_DIGITS))
            shares = {part: words[:, part.span] for part in self._slices}
            totals, sizes, answers = await self._pass(
                shares, None, notes, scales, read, EXACT, spread
            )
            if scales.learn(sizes):
                return self._total(vector, answers, totals, 0.0, 0.0, spread)
        raise NumericalError(UNSCALED)

    async def _add_on_grid(
        self,
        vector: Vector,
        notes: Notes,
        bits: int,
        spread: bool,
        lost: Vector | None,
        expected: float | None,
    ) -> Total:
        width, grid = self._grid(vector.size, bits, expected)
        codes = np.rint(np.clip((vector - self._sent) / grid, -_LARGEST_CODE, _LARGEST_CODE))
        self._sent += codes * grid
        error = min(norm(vector - self._sent), 1e60)
        if lost is not None:
            lost[:] = vector - self._sent
        own = codes.astype(np.int64).view(np.uint64)

        def read(part: Slice, words: Words) -> Vector | None:
            # A good step cancels the last gradient, so the change is nearer to that than to 0.
            summed = self._summed[part]
            for guess in (np.zeros(part.size),) if expected else (summed / -grid, 0 * summed):
                if (total := _unwrapped(words, width, guess)) is not None:
                    summed += total * grid
                    return summed
            return None

        noted = notes._replace(sums=[*notes.sums, error, error * error])
        pending, answers, totals = self._slices, dict[Slice, tuple[float, float]](), None
        while pending:
            shares = self._shares(own, width, pending)
            scales = Scales(self._masks, noted.sums, noted.vectors)
            with_notes = noted if totals is None else None
            found, sizes, told = await self._pass(
                shares, width, with_notes, scales, read, bits, spread
            )
            if totals is None:
                totals = found if scales.learn(sizes) else await self._group.pool(noted)
            answers |= told
            pending = [part for part in pending if part not in told]
            if pending and width == 64:  # in which no total wraps
                raise InputError(UNCANCELLED)
            width = min(2 * width, 64)
        assert totals is not None
        *sums, bound, squares = totals.sums
        for part, summed in self._summed.items() if lost is not None else ():
            lost[part.span] += summed - self._down[part].held  # type: ignore[index]
        return self._total(vector, answers, totals._replace(sums=sums), bound, squares, spread)

    def _grid(self, size: int, bits: int, expected: float | None) -> tuple[int, float]:
        """The bits that go up, and the grid. The sites' rounding errors add in squares."""
        width = bits + _MORE_BITS + max(0, (self._masks.sites - 1).bit_length() - 1) // 2
        reach = _RANGE * (expected or self._last_norm)
        if bits == FINE:
            width = FINE
        if expected:  # which is a rougher guide than a last total
            width, reach = width + 2, 5 * reach
        elif not reach:
            width, reach = _GUESSING_BITS, 5.0 * _RANGE
        return width, max(reach / math.sqrt(size) / 2 ** (width - 1), 1e-300)

    def _shares(self, own: Words, width: int, parts: list[Slice]) -> dict[Slice, Words]:
        """Each slice's masked codes, and last its masked checksum."""
        small, shares = np.min_scalar_type(2**width - 1), {}
        for part in sorted(parts, key=lambda part: part.span.start):  # the same order everywhere
            codes = self._masks.cover(own[part.span].astype(small))
            check = self._masks.cover(np.array([_checksum(own[part.span])]))
            shares[part] = np.concatenate([codes, check], dtype=np.uint64)
        return {part: shares[part] for part in parts}

    async def _pass(
        self,
        shares: dict[Slice, Words],
        width: int | None,
        notes: Notes | None,
        scales: Scales,
        read: Reader,
        bits: int,
        spread: bool,
    ) -> tuple[Notes, list[float], dict[Slice, tuple[float, float]]]:
        """Up and down once. Return the notes, the scales' sizes, and each error and norm.

        The shares are codes of that `width` and a checksum, or with None numbers in fixed point.
        """
        group, channel = self._group, Channel.RELIABLE if bits >= FINE else Channel.CHEAP
        count, parcel, totals = 0, None, Notes()
        if notes is not None:
            count, totals = len(notes.sums), notes._replace(sums=[*notes.sums, *scales.sizes])
            tops = scales.tops[: len(notes.vectors)]
            parcel = MaskedParcel(
                self._masks, totals, tops, [VECTOR_DIGITS] * len(tops), wide=scales.wide
            )
        messages: dict[Slice, bytes] = {}
        for part, words in shares.items():
            own = parcel if part.span.start == 0 else None
            for child in reversed(part.children):
                theirs = memoryview(await group.receive(child))
                with group.reading(child):
                    _add(words, own.add(theirs) if own else theirs, width)
            if part.parent is not None:
                group.send(part.parent, (own.pack() if own else b"") + _pack(words, width), channel)
                continue
            down = self._encode(part, read(part, words), bits, spread)
            messages[part] = (own.open().pack() if own else b"") + down
            for child in part.children:
                group.send(child, messages[part], channel)
        answers = {}
        for part in reversed(shares):
            if part.parent is not None:
                messages[part] = await group.receive(part.parent)
                for child in part.children:
                    group.send(child, messages[part], channel)
            message = memoryview(messages.pop(part))
            with group.reading(part.parent):
                if parcel and part.span.start == 0:
                    totals, message = totals.read(message)
                wrapped, error, length = _DOWN.unpack_from(message)
                if wrapped or not spread:
                    expect_end(message[_DOWN.size :])
                elif part.parent is not None:
                    self._down[part].decode(message[_DOWN.size :])
            if not wrapped:
                answers[part] = error, length
        return totals._replace(sums=totals.sums[:count]), list(totals.sums[count:]), answers

    def _encode(self, part: Slice, total: Vector | None, bits: int, spread: bool) -> bytes:
        if total is None or not spread:
            return _DOWN.pack(total is None, 0.0, 0.0 if total is None else norm(total))
        codec = self._down[part]
        codec.bits, codec.spared = bits, -_FINER
        payload, error = codec.encode(total)
        return _DOWN.pack(False, error, norm(codec.held)) + payload

    def _total(
        self,
        vector: Vector,
        answers: dict[Slice, tuple[float, float]],
        notes: Notes,
        bound: float,
        squares: float,
        spread: bool,
    ) -> Total:
        error, length = (root_sum_square(column) for column in zip(*answers.values(), strict=True))
        for part, codec in self._down.items() if spread else ():
            vector[part.span] = codec.held
        estimate = root_sum_square([math.sqrt(squares), error])
        return Total(vector, length, bound + error, estimate, notes)


@functools.lru_cache(maxsize=8)
def _factors(size: int) -> NDArray[np.uint64]:
    stream = hashlib.shake_128(b"peerd checksum").digest(8 * size)
    return np.asarray(np.frombuffer(stream, "<u8") | np.uint64(1), np.uint64)


def _checksum(codes: Words) -> np.uint64:
    """Linear, so the sites' add up to the total's. With odd factors one wrap always shows."""
    return np.uint64(np.dot(codes, _factors(codes.size)))


def _unwrapped(words: Words, width: int, guess: Vector) -> NDArray[np.int64] | None:
    """The numbers nearest to the guess that have these lowest bits, if the checksum is theirs."""
    centre, spare = np.clip(guess, -_LARGEST_CODE, _LARGEST_CODE).astype(np.int64), 64 - width
    total = centre + ((words[:-1].view(np.int64) - centre) << spare >> spare)
    return total if _checksum(total.view(np.uint64)) == words[-1] else None


def _pack(words: Words, width: int | None) -> bytes:
    if width is None:
        return pack_digits(words)
    return pack_words(words[:-1], width) + pack_words(words[-1:], 64)


def _add(words: Words, message: memoryview, width: int | None) -> None:
    if width is None:
        return expect_end(add_digits(words, message))
    words[:-1] += unpack_words(message[:-8], words.size - 1, width)
    words[-1:] += unpack_words(message[-8:], 1, 64)
