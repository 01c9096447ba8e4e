"""The peers of one epoch, and the small exchanges among all of them.

Every peer must make the same calls in the same order; a message is known by its place in line.
"""

import asyncio
import struct
import zlib
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np

from peerd.collectives.link import Link
from peerd.topology import Graph
from peerd.transport.links import Channel
from peerd.vectors import Vector, from_bytes, to_bytes

T = TypeVar("T")


class Notes(NamedTuple):
    """A few exact numbers from each peer: some to add up, some to take the largest of."""

    sums: Sequence[float] = ()
    maxima: Sequence[float] = ()

    def merged(self, other: "Notes") -> "Notes":
        return Notes(
            [a + b for a, b in zip(self.sums, other.sums, strict=True)],
            [max(a, b) for a, b in zip(self.maxima, other.maxima, strict=True)],
        )

    def pack(self) -> bytes:
        return struct.pack(f"<{len(self.sums) + len(self.maxima)}d", *self.sums, *self.maxima)

    def read(self, message: memoryview) -> tuple["Notes", memoryview]:
        """Take notes of this shape off the front of a message."""
        count = len(self.sums) + len(self.maxima)
        values = struct.unpack_from(f"<{count}d", message)
        return Notes(values[: len(self.sums)], values[len(self.sums) :]), message[8 * count :]


class Group:
    def __init__(self, me: int, epoch: int, graph: Graph, links: Mapping[int, Link]) -> None:
        self.me, self.epoch, self.graph = me, epoch, graph
        self.size = len(graph.neighbours)
        self.tree = graph.spanning_tree()
        self.parent, self.children = self.tree.parents[me], self.tree.children(me)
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

    async def fold(self, value: T, combine: Callable[[T, T], T], kind: Any) -> T:
        """Combine everyone's value of type `kind` up the tree; all get the root's result."""
        for child in self.children:
            value = combine(value, msgspec.msgpack.decode(await self.receive(child), type=kind))
        result: T = await self._answer(msgspec.msgpack.encode(value), kind)
        return result

    async def conclude(
        self, vector: Vector, finish: Callable[[Vector], Awaitable[T]], kind: type[T]
    ) -> T:
        """Sum exactly, and give all what the root makes of the total.

        This is for conclusions that take BLAS, whose last bits differ between CPUs.
        """
        for child in self.children:
            vector = vector + _inflate(await self.receive(child), vector.nbytes)
        is_root = self.parent is None
        message = msgspec.msgpack.encode(await finish(vector)) if is_root else _deflate(vector)
        result: T = await self._answer(message, kind)
        return result

    async def _answer(self, message: bytes, kind: Any) -> Any:
        """Pass a message up; the root's comes down to everyone."""
        if self.parent is not None:
            self.send(self.parent, message)
            message = await self.receive(self.parent)
        for child in self.children:
            self.send(child, message)
        return msgspec.msgpack.decode(message, type=kind)

    async def pool(self, notes: Notes) -> Notes:
        return await self.fold(notes, Notes.merged, Notes)


def _deflate(vector: Vector) -> bytes:
    """Counts and zeros shrink a hundredfold. Anything else stays as it is."""
    raw = to_bytes(vector)
    packed = zlib.compress(raw, 1) if 4 * np.count_nonzero(vector % 1) < 3 * vector.size else raw
    return min(raw, packed, key=len)


def _inflate(message: bytes, size: int) -> Vector:
    if len(message) < size:
        message = zlib.decompressobj().decompress(message, size)
    return from_bytes(message)
