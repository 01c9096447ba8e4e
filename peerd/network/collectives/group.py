"""The peers of one epoch, and the small exchanges among all of them.

Every peer must make the same calls in the same order; a message is known by its place in line.
With `masks`, all sums are masked. `fold` is no sum, and never is.

A flat group spends bytes to save hops. Its tree is a star, and in a short sum each peer sends its
share to all others, which takes one hop. A peer then sees no more than the star's root does.
"""

import asyncio
import contextlib
import itertools
import struct
import zlib
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from typing import Any, Protocol, TypeVar, cast

import msgspec
import numpy as np

from peerd.core.errors import InputError, NumericalError
from peerd.core.vectors import Vector
from peerd.network.codecs.fixed_point import DIGIT_BITS, WIDE_DIGITS, WIDE_TOP
from peerd.network.codecs.packing import expect_end
from peerd.network.collectives.masks import Masks
from peerd.network.collectives.notes import (
    TRIES,
    UNSCALED,
    VECTOR_DIGITS,
    MaskedParcel,
    Notes,
    Parcel,
    PlainParcel,
    Scales,
    count_of_peers,
)
from peerd.network.links import Channel
from peerd.network.topology import Graph, Tree

T = TypeVar("T")

# The first guess of `pool_each`, which holds all digits from 1e-11 to 1e19.
_USUAL_TOP, _USUAL_DIGITS = 66, 3
# The shares of a short sum, from all to all, which may have to pass one relay: 20 ms at 100 Mbit/s.
_SHORT_BYTES = 2**18


class Stream(Protocol):
    def send(self, message: bytes, channel: Channel) -> None: ...

    async def receive(self) -> bytes: ...


class Group:
    def __init__(
        self, me: int, epoch: int, graph: Graph, links: Mapping[int, Stream], *, flat: bool = False
    ) -> None:
        """Only a mesh can be `flat`."""
        self.me, self.epoch, self.graph, self.is_flat = me, epoch, graph, flat
        self.size, (root, *others) = len(graph.neighbours), graph.peers
        self.tree = (
            Tree({root: None, **dict.fromkeys(others, root)}) if flat else graph.spanning_tree()
        )
        self.parent, self.children = self.tree.parents[me], self.tree.children(me)
        self.masks: Masks | None = None  # once the greeting has settled them
        # Opens a group that can run beside this one. Every peer must open them in the same order.
        self.branch: Callable[[], Group] | None = None
        self.waited_s = 0.0
        self._links = links
        self._clock = asyncio.get_running_loop().time

    def send(self, peer: int, message: bytes, channel: Channel = Channel.RELIABLE) -> None:
        self._links[peer].send(message, channel)

    async def receive(self, peer: int) -> bytes:
        began = self._clock()
        message = await self._links[peer].receive()
        self.waited_s += self._clock() - began
        return message

    @contextlib.contextmanager
    def reading(self, peer: int | None) -> Iterator[None]:
        """Around taking apart what `peer` sent in a sum. With None it is the root's own message."""
        try:
            yield
        except (ValueError, IndexError, struct.error, zlib.error, msgspec.DecodeError) as error:
            if peer is None:
                raise
            raise InputError(
                f"peer {peer}'s part of a sum does not have the length that peer {self.me} "
                "expects. Check that both run the same peerd and the same objective"
            ) from error

    async def exchange(self, message: bytes) -> dict[int, bytes]:
        """With every neighbour. Theirs and this one come back in the order of the ids."""
        others = self.graph.neighbours[self.me]
        for peer in others:
            self.send(peer, message)
        order = sorted((self.me, *others))
        return {peer: message if peer == self.me else await self.receive(peer) for peer in order}

    async def from_root(self, message: bytes) -> bytes:
        """The root's message. It waits for the others too, so that all go on together."""
        own = message if self.parent is None else b""
        if self.is_flat:
            return (await self.exchange(own))[self.graph.peers[0]]
        return await self.fold(own, lambda ours, _: ours, bytes)

    def is_short(self, notes: Notes) -> bool:
        """Whether `pool` sums these in one hop."""
        count = len(notes.sums) + len(notes.maxima) + sum(vector.size for vector in notes.vectors)
        return self._goes_direct(count * (8 * VECTOR_DIGITS if self.masks else 8))

    async def fold(self, value: T, combine: Callable[[T, T], T], kind: Any) -> T:
        """Combine everyone's value of type `kind` up the tree; all get the root's result."""
        (result,) = await self.fold_apart([value], lambda a, b: [combine(*a, *b)], [kind])
        return cast(T, result)

    async def fold_apart(
        self,
        parts: list[Any],
        combine: Callable[[list[Any], list[Any]], list[Any]],
        kinds: list[Any],
    ) -> list[Any]:
        """`fold` for a value whose parts go as messages of their own, in the same round trip."""
        decode = msgspec.msgpack.decode
        for child in self.children:
            parts = combine(parts, [decode(await self.receive(child), type=kind) for kind in kinds])
        messages = await self._answer(*map(msgspec.msgpack.encode, parts))
        return [decode(message, type=kind) for message, kind in zip(messages, kinds, strict=True)]

    async def pool(self, notes: Notes) -> Notes:
        async def pack(totals: Notes) -> bytes:
            return totals.pack()

        if not self.is_short(notes):
            return self._read_totals(notes, await self.conclude(notes, pack, bytes))
        for _ in range(TRIES):
            parcel, scales = self._wrap(notes)
            totals, count = await self._sum_directly(parcel), len(notes.sums)
            if not scales or scales.learn(totals.sums[count:]):
                return totals._replace(sums=totals.sums[:count])
        raise NumericalError(UNSCALED)

    async def conclude(
        self,
        notes: Notes,
        finish: Callable[[Notes], Awaitable[T]],
        kind: type[T],
        *,
        counts: int = 0,
    ) -> T:
        """Sum exactly, and give all what the root makes of the totals.

        This is for conclusions that take BLAS, whose last bits differ between CPUs. The first
        `counts` vectors can do with half the digits under masks.
        """
        for _ in range(TRIES):
            parcel, scales = self._wrap(notes, counts)
            message = await self._gather(parcel)
            if self.parent is None:
                totals, count = parcel.open(), len(notes.sums)
                is_right = not scales or scales.fit(totals.sums[count:])
                found = (
                    await finish(totals._replace(sums=totals.sums[:count])) if is_right else None
                )
                message = msgspec.msgpack.encode((totals.sums[count:], found))
            (message,) = await self._answer(message)
            with self.reading(self.parent):
                sizes, raw = msgspec.msgpack.decode(message, type=_Told)
            if not scales or scales.learn(sizes):
                return msgspec.msgpack.decode(raw, type=kind)
        raise NumericalError(UNSCALED)

    async def pool_each(
        self, sums: Sequence[float], vector: Vector
    ) -> tuple[Sequence[float], Vector]:
        """A masked sum in which each entry keeps its own digits, however they differ in size.

        Entries that are too large come back infinite.
        """
        assert self.masks is not None
        for top, digits in ((_USUAL_TOP, _USUAL_DIGITS), (WIDE_TOP, WIDE_DIGITS)):
            sizes, least = np.abs(vector), 2.0 ** (top - digits * DIGIT_BITS + 53)
            flags = [not (sizes < 2.0**top).all(), ((sizes > 0) & (sizes < least)).any()]
            notes = Notes([*sums, *map(float, np.array(flags))], vectors=[vector])
            parcel = MaskedParcel(self.masks, notes, [top], [digits], wide=True)
            (*totals, large, small), _, (total,) = await self._sum(notes, parcel)
            too_large, too_small = count_of_peers(large), count_of_peers(small)
            if not too_large and not (too_small and (np.abs(total) < least).any()):
                break
        return totals, np.where(
            np.abs(total) < 2.0 ** (top - 1), total, np.inf
        ) if too_large else total

    def _wrap(self, notes: Notes, counts: int = 0) -> tuple[Parcel, Scales | None]:
        if self.masks is None:
            return PlainParcel(notes), None
        scales = Scales(self.masks, notes.sums, notes.vectors)
        sized = notes._replace(sums=[*notes.sums, *scales.sizes])
        digits = [1] * counts + [VECTOR_DIGITS] * (len(notes.vectors) - counts)
        return MaskedParcel(self.masks, sized, scales.tops, digits, wide=scales.wide), scales

    def _goes_direct(self, share_bytes: int) -> bool:
        """A bare share goes to no third peer."""
        is_hidden = self.masks is not None or self.size == 2
        pairs = self.size * (self.size - 1)
        return self.is_flat and is_hidden and pairs * share_bytes <= _SHORT_BYTES

    async def _sum(self, notes: Notes, parcel: Parcel) -> Notes:
        if self._goes_direct(parcel.size):
            return await self._sum_directly(parcel)
        message = await self._gather(parcel)
        (message,) = await self._answer(parcel.open().pack() if self.parent is None else message)
        return self._read_totals(notes, message)

    async def _sum_directly(self, parcel: Parcel) -> Notes:
        """All add in one order, and so get the same bits."""
        shares = await self.exchange(_deflate(parcel.pack()))
        parcel.clear()
        for peer, share in shares.items():
            self._add(parcel, peer, share)
        return parcel.open()

    def _add(self, parcel: Parcel, peer: int, message: bytes) -> None:
        size = parcel.size
        with self.reading(peer):
            whole = _inflate(message, size) if len(message) < size else message
            expect_end(parcel.add(memoryview(whole)))

    def _read_totals(self, notes: Notes, message: bytes) -> Notes:
        with self.reading(self.parent):
            totals, rest = notes.read(memoryview(message))
            expect_end(rest)
        return totals

    async def _gather(self, parcel: Parcel) -> bytes:
        """Add the children's to the parcel, and return the message for the parent."""
        for child in self.children:
            self._add(parcel, child, await self.receive(child))
        return b"" if self.parent is None else _deflate(parcel.pack())

    async def _answer(self, *messages: bytes) -> Sequence[bytes]:
        """Pass messages up; the root's come down to everyone."""
        if self.parent is not None:
            for message in messages:
                self.send(self.parent, message)
            messages = tuple([await self.receive(self.parent) for _ in messages])
        for child, message in itertools.product(self.children, messages):
            self.send(child, message)
        return messages


_Told = tuple[list[float], msgspec.Raw]


def _inflate(message: bytes, size: int) -> bytes:
    inflater = zlib.decompressobj()
    whole = inflater.decompress(message, size + 1)
    if not inflater.eof or inflater.unused_data:
        raise ValueError(f"not {size} bytes, compressed")
    return whole


def _deflate(message: bytes) -> bytes:
    """Counts and zeros shrink a hundredfold."""
    is_thin = len(message) > 100 and 4 * message.count(0) > len(message)
    return min(message, zlib.compress(message, 1), key=len) if is_thin else message
