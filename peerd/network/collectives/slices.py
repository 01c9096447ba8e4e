"""How a vector is cut up for summing, and what a sum gives.

Each slice has a tree. On a mesh, a long vector has up to a slice for each peer, with its owner as
the root of a star. Otherwise there is one slice, on the spanning tree. Either way a peer sends
about two payloads a round on average, however many peers there are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import msgspec

from peerd.core.vectors import Vector
from peerd.network.collectives.group import Group
from peerd.network.collectives.notes import Notes
from peerd.network.topology import MESH_FAN_OUT, Graph

T = TypeVar("T")

# A shorter slice would be mostly headers.
SHORTEST_SLICE = 1400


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


@dataclass(frozen=True, eq=False)
class Slice:
    span: slice
    parent: int | None
    children: tuple[int, ...]

    @property
    def size(self) -> int:
        return int(self.span.stop - self.span.start)


def cut_slices(group: Group, size: int) -> list[Slice]:
    """In the order in which this peer sends them."""
    peers, count = group.graph.peers, slice_count(group.graph, size)
    if count == 0:
        return [Slice(slice(0, size), group.parent, group.children)]
    # Each peer starts with its successor, so that they do not all send to one at once.
    first = peers.index(group.me) + 1
    order = [(first + i) % group.size for i in range(group.size)]
    others = tuple(peers[i] for i in order[:-1])
    spans = {i: slice(size * i // count, size * (i + 1) // count) for i in order if i < count}
    return [
        Slice(span, None, others) if peers[i] == group.me else Slice(span, peers[i], ())
        for i, span in spans.items()
    ]


async def fold_slices(
    group: Group, size: int, own: Callable[[slice], T], combine: Callable[[T, T], T], kind: Any
) -> list[T]:
    """`Group.fold` for each slice of something as long as `size` codes, in their order."""
    decode, slices = msgspec.msgpack.Decoder(kind).decode, cut_slices(group, size)
    messages: dict[int, bytes] = {}
    for part in slices:
        value = own(part.span)
        for child in part.children:
            value = combine(value, decode(await group.receive(child)))
        message = messages[part.span.start] = msgspec.msgpack.encode(value)
        for peer in part.children if part.parent is None else (part.parent,):
            group.send(peer, message)
    for part in reversed(slices):
        if part.parent is not None:
            message = messages[part.span.start] = await group.receive(part.parent)
            for child in part.children:
                group.send(child, message)
    return [decode(messages[start]) for start in sorted(messages)]
