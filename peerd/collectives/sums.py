"""Summing a vector inside the network, quantized or exactly.

The vector is cut into slices, and each slice has a tree. Partial sums go up it, quantized anew
at each hop; the root quantizes the total once, and that payload comes down unchanged, so all
peers decode the same bits. On a mesh, a long vector has up to a slice for each peer, with its
owner as the root of a star. Otherwise there is one slice, on the spanning tree. Either way a peer
sends about two payloads a round on average, however many peers there are.

Each payload carries the errors made so far, measured by those who made them.
"""

import math
import struct
from typing import NamedTuple

from peerd.codecs import EXACT, DifferenceCodec
from peerd.codecs.packing import from_short, to_short
from peerd.collectives.group import Group, Notes
from peerd.topology import MESH_FAN_OUT, Graph
from peerd.transport.links import Channel
from peerd.vectors import Vector, norm, root_sum_square

# A shorter slice would be mostly headers.
SHORTEST_SLICE = 768
_LONGEST_WITH_FULL_HISTORY = 2**16

_UP = struct.Struct("<2I")  # the errors' sum and their root sum of squares, as short floats
_DOWN = struct.Struct("<2Id")  # the same, and the norm of the slice's total


class Total(NamedTuple):
    """Every peer has the same bits in every field."""

    vector: Vector
    norm: float
    error_bound: float  # by the triangle inequality
    error_estimate: float  # taking the errors to be independent
    notes: Notes


def slice_count(graph: Graph, size: int) -> int:
    """How many of the peers own a slice; 0 where the spanning tree does better."""
    peers = len(graph.neighbours)
    count = min(peers, size // SHORTEST_SLICE)
    # An owner handles peers/count payloads each way, and one of the tree's inner peers about 4.
    return count if graph.is_complete and count * MESH_FAN_OUT >= peers else 0


class _Slice:
    def __init__(
        self, span: slice, parent: int | None, children: tuple[int, ...], lean: bool
    ) -> None:
        size = span.stop - span.start
        self.span, self.parent = span, parent
        self.children = {child: DifferenceCodec(size, lean=lean) for child in children}
        self.up = DifferenceCodec(size if parent is not None else 0, lean=lean)
        self.down = DifferenceCodec(size, lean=lean)


class VectorSum:
    """Sums of one quantity as it changes. An exact sum resets the codecs' references."""

    def __init__(self, group: Group, size: int, *, once: bool = False) -> None:
        self._group, lean = group, once or size > _LONGEST_WITH_FULL_HISTORY
        peers, count = group.graph.peers, slice_count(group.graph, size)
        if count == 0:
            self._slices = [_Slice(slice(0, size), group.parent, group.children, lean)]
            return
        # Each peer starts with its successor, so that they do not all send to one at once.
        first = peers.index(group.me) + 1
        order = [(first + i) % group.size for i in range(group.size)]
        others = tuple(peers[i] for i in order[:-1])
        spans = {i: slice(size * i // count, size * (i + 1) // count) for i in order if i < count}
        self._slices = [
            _Slice(span, None, others, lean)
            if peers[i] == group.me
            else _Slice(span, peers[i], (), lean)
            for i, span in spans.items()
        ]

    async def add(
        self,
        vector: Vector,
        notes: Notes,
        bits: int,
        *,
        spread: bool = True,
        lost: Vector | None = None,
    ) -> Total:
        """The total takes the place of `vector`, and `lost` gets what this peer's codes lost.

        Without `spread`, only the norm and the notes come back, at half the cost.
        """
        group = self._group
        channel = Channel.RELIABLE if bits == EXACT else Channel.CHEAP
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
            *errors, length = _DOWN.unpack_from(message)
            headers.append((*map(from_short, errors), length))
            payload = memoryview(message)[_DOWN.size :]
            if part.span.start == 0:
                notes, payload = notes.read(payload)
            if spread:
                is_root = part.parent is None
                vector[part.span] = part.down.held if is_root else part.down.decode(payload)
        bound, estimate, length = (root_sum_square(column) for column in zip(*headers, strict=True))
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
        bound = estimate = 0.0
        for child, codec in reversed(part.children.items()):
            message = memoryview(await self._group.receive(child))
            their_bound, their_estimate = map(from_short, _UP.unpack_from(message))
            theirs, payload = notes.read(message[_UP.size :])
            partial = partial + codec.decode(payload)
            notes = notes.merged(theirs)
            bound, estimate = bound + their_bound, math.hypot(estimate, their_estimate)
        if part.parent is None and not spread:
            return _DOWN.pack(to_short(bound), to_short(estimate), norm(partial)) + notes.pack()
        codec = part.down if part.parent is None else part.up
        codec.bits = bits
        encoded, error = codec.encode(partial)
        if lost is not None:
            lost[part.span] = partial - codec.held
        errors = to_short(bound + error), to_short(math.hypot(estimate, error))
        header = _DOWN.pack(*errors, norm(codec.held)) if codec is part.down else _UP.pack(*errors)
        return b"".join((header, notes.pack(), encoded))


async def average(group: Group, replica: Vector, notes: Notes) -> tuple[Vector, Notes]:
    """The exact mean of the replicas."""
    total = await VectorSum(group, replica.size).add(replica.copy(), notes, EXACT)
    return total.vector / group.size, total.notes
