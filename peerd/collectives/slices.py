"""How a vector is cut up for summing, and what a sum gives.

Each slice has a tree. On a mesh, a long vector has up to a slice for each peer, with its owner as
the root of a star. Otherwise there is one slice, on the spanning tree. Either way a peer sends
about two payloads a round on average, however many peers there are.
"""

from dataclasses import dataclass
from typing import NamedTuple

from peerd.collectives.group import Group
from peerd.collectives.notes import Notes
from peerd.topology import MESH_FAN_OUT, Graph
from peerd.vectors import Vector

# A shorter slice would be mostly headers.
SHORTEST_SLICE = 768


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
