"""Summing a vector inside the network, quantized or exactly.

Partial sums go up each slice's tree, quantized anew at each hop; the root quantizes the total
once, and that payload comes down unchanged, so all peers decode the same bits.

Each payload carries the errors made so far, measured by those who made them. A peer whose own
error is lost among the others' spends its bits in vain, and in a `thrifty` sum it spares some.
"""

import functools
import math
import struct
from collections.abc import Callable

from peerd.core.vectors import Vector, exact_norm, norm, root_sum_square
from peerd.network.codecs import EXACT, FINE, DifferenceCodec
from peerd.network.codecs.levels import GaussianLevels
from peerd.network.codecs.packing import expect_end, from_short, to_short
from peerd.network.codecs.quantizer import Quantizer
from peerd.network.collectives.group import Group
from peerd.network.collectives.masked_sums import MaskedSum
from peerd.network.collectives.notes import Notes, PlainParcel
from peerd.network.collectives.slices import Slice, Total, cut_slices
from peerd.network.links import Channel

_LONGEST_WITH_FULL_HISTORY = 2**16
# The share of the squared error that the partial sums together may have, and the bits to spare.
_UPWARD, _MOST_SPARED = 0.35, 3.0

_UP = struct.Struct("<2I")  # the errors' sum and their root sum of squares, as short floats
_DOWN = struct.Struct("<2Id")  # the same, and the norm of the slice's total


class _Slice:
    def __init__(self, part: Slice, codec: Callable[[int], DifferenceCodec]) -> None:
        self.span, self.parent = part.span, part.parent
        self.children = {child: codec(part.size) for child in part.children}
        self.up = codec(part.size if part.parent is not None else 0)
        self.down, self.error = codec(part.size), 0.0  # of this peer's last payload

    def aim_at(self, error: float) -> None:
        """Halfway, since one round is a rough guide to the next."""
        if self.parent is not None and self.error and 0 < error / self.error < math.inf:
            wanted = self.up.spared + math.log2(error / self.error) / 2
            self.up.spared = min(max(wanted, 0.0), _MOST_SPARED)


class VectorSum:
    """Sums of one quantity as it changes. An exact sum resets the codecs' references."""

    def __init__(
        self,
        group: Group,
        size: int,
        codec: Callable[[int], DifferenceCodec] = DifferenceCodec,
        *,
        thrifty: bool = False,
    ) -> None:
        self._group, self._is_thrifty = group, thrifty
        self._slices = [_Slice(part, codec) for part in cut_slices(group, size)]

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
        """The total takes the place of `vector`, and `lost` gets what this peer's codes lost.

        Without `spread`, only the norm and the notes come back, at half the cost. A masked sum
        takes its grid from the `expected` norm of the change, if the last total is no guide.
        """
        group = self._group
        channel = Channel.RELIABLE if bits >= FINE else Channel.CHEAP
        totals: dict[_Slice, bytes] = {}
        for part in self._slices:
            own = notes if part.span.start == 0 else Notes()
            message = await self._gather(part, vector[part.span], own, bits, spread, lost)
            if part.parent is not None:
                group.send(part.parent, message, channel)
            else:
                totals[part] = message
                for child in part.children:
                    group.send(child, message, channel)

        headers = []
        for part in reversed(self._slices):  # the order in which the totals tend to arrive
            if part.parent is not None:
                totals[part] = await group.receive(part.parent)
                for child in part.children:
                    group.send(child, totals[part], channel)
            message = totals.pop(part)
            with group.reading(part.parent):
                *errors, length = _DOWN.unpack_from(message)
                headers.append((*map(from_short, errors), length))
                payload = memoryview(message)[_DOWN.size :]
                if part.span.start == 0:
                    notes, payload = notes.read(payload)
                if spread:
                    is_root = part.parent is None
                    vector[part.span] = part.down.held if is_root else part.down.decode(payload)
                else:
                    expect_end(payload)
        bound, estimate, length = (root_sum_square(column) for column in zip(*headers, strict=True))
        for part in self._slices if self._is_thrifty and spread and bits < FINE else ():
            share = _UPWARD * part.down.held.size / vector.size / max(group.size - 1, 1)
            part.aim_at(estimate * math.sqrt(share))
        return Total(vector, length, bound, estimate, notes)

    async def _gather(
        self,
        part: _Slice,
        partial: Vector,
        notes: Notes,
        bits: int,
        spread: bool,
        lost: Vector | None,
    ) -> bytes:
        """Add the children's sums; return the message for the parent, or the root's for all."""
        bound, estimate, parcel = 0.0, 0.0, PlainParcel(notes)
        for child, codec in reversed(part.children.items()):
            message = memoryview(await self._group.receive(child))
            with self._group.reading(child):
                their_bound, their_estimate = map(from_short, _UP.unpack_from(message))
                partial = partial + codec.decode(parcel.add(message[_UP.size :]))
            bound, estimate = bound + their_bound, math.hypot(estimate, their_estimate)
        if part.parent is None and not spread:
            return _DOWN.pack(to_short(bound), to_short(estimate), norm(partial)) + parcel.pack()
        codec = part.down if part.parent is None else part.up
        codec.bits, codec.spared = bits, codec.spared * spread  # a norm alone is for a check
        encoded, error = codec.encode(partial)
        part.error = error
        if lost is not None:
            lost[part.span] = partial - codec.held
        errors = to_short(bound + error), to_short(math.hypot(estimate, error))
        header = _DOWN.pack(*errors, norm(codec.held)) if codec is part.down else _UP.pack(*errors)
        return b"".join((header, parcel.pack(), encoded))


class FlatSum:
    """Short exact sums take one hop. They need no codec, until one has references to reset."""

    def __init__(self, group: Group, make: Callable[[], VectorSum | MaskedSum]) -> None:
        self._group, self._make = group, make
        self._coded: VectorSum | MaskedSum | None = None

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
        whole = notes._replace(vectors=[*notes.vectors, vector])
        if self._coded or bits != EXACT or not self._group.is_short(whole):
            self._coded = coded = self._coded or self._make()
            return await coded.add(vector, notes, bits, spread=spread, lost=lost, expected=expected)
        sums, maxima, (*vectors, total) = await self._group.pool(whole)
        if spread:
            vector[:] = total
        if lost is not None:
            lost.fill(0)
        return Total(vector, exact_norm(total), 0.0, 0.0, Notes(sums, maxima, vectors))


def vector_sum(
    group: Group,
    size: int,
    *,
    once: bool = False,
    quantizer: Callable[[], Quantizer] = GaussianLevels,
    thrifty: bool = False,
) -> VectorSum | MaskedSum | FlatSum:
    lean = once or size > _LONGEST_WITH_FULL_HISTORY
    codec = functools.partial(DifferenceCodec, lean=lean, quantizer=quantizer)

    def make() -> VectorSum | MaskedSum:
        if group.masks is None:
            return VectorSum(group, size, codec, thrifty=thrifty)
        return MaskedSum(group, group.masks, size, codec)

    return FlatSum(group, make) if group.is_flat else make()


async def average(group: Group, replica: Vector, notes: Notes) -> tuple[Vector, Notes]:
    """The exact mean of the replicas."""
    total = await vector_sum(group, replica.size).add(replica.copy(), notes, EXACT)
    return total.vector / group.size, total.notes
