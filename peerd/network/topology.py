"""Who talks to whom, and the spanning tree that every peer derives alike."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from peerd.core.errors import InputError

Edge = tuple[int, int]

# On a mesh any tree is possible. A wider one is shallower, but loads its inner peers more.
MESH_FAN_OUT = 4
# A larger mesh begins on its `backbone`.
LARGEST_FULL_MESH = 32

TOPOLOGIES: dict[str, Callable[[Sequence[int]], Iterable[Edge]]] = {
    "mesh": lambda ids: itertools.combinations(ids, 2),
    "line": itertools.pairwise,
    "ring": lambda ids: itertools.pairwise([*ids, ids[0]] if len(ids) > 2 else ids),
    "star": lambda ids: [(ids[0], other) for other in ids[1:]],
}


def edge(a: int, b: int) -> Edge:
    return (a, b) if a < b else (b, a)


@dataclass(frozen=True)
class Tree:
    parents: dict[int, int | None]

    def children(self, peer: int) -> tuple[int, ...]:
        return tuple(child for child, parent in self.parents.items() if parent == peer)

    def edges(self) -> list[Edge]:
        """Pairs of parent and child."""
        return [(parent, child) for child, parent in self.parents.items() if parent is not None]


@dataclass(frozen=True)
class Graph:
    """Peers and their neighbours, all in ascending order."""

    neighbours: dict[int, tuple[int, ...]]
    relays: frozenset[int] = frozenset()  # the peers that a run can do without

    @classmethod
    def connecting(cls, ids: Iterable[int], edges: Iterable[Edge], key: str = "edges") -> "Graph":
        """Refuse what is not a connected graph on `ids`, naming the setting `key`."""
        adjacent: dict[int, set[int]] = {peer: set() for peer in sorted(ids)}
        for a, b in edges:
            if a == b:
                raise InputError(f"{key}: [{a}, {b}] is a self-loop; an edge joins two peers")
            for end, other in ((a, b), (b, a)):
                if end not in adjacent:
                    raise InputError(f"{key}: the edge [{a}, {b}] names the unknown peer {end}")
                adjacent[end].add(other)
        graph = cls({peer: tuple(sorted(others)) for peer, others in adjacent.items()})
        if len(parts := graph.parts()) > 1:
            raise InputError(
                f"{key}: the graph is disconnected; add edges between its parts "
                + ", ".join(map(str, parts))
            )
        return graph

    @property
    def peers(self) -> list[int]:
        return list(self.neighbours)

    @property
    def is_complete(self) -> bool:
        return all(len(others) == len(self.neighbours) - 1 for others in self.neighbours.values())

    @property
    def is_regular(self) -> bool:
        return len({len(others) for others in self.neighbours.values()}) == 1

    def edges(self) -> list[Edge]:
        return [(a, b) for a, others in self.neighbours.items() for b in others if a < b]

    def without(self, edges: Iterable[Edge]) -> "Graph":
        if not (gone := set(edges)):
            return self
        return Graph(
            {
                peer: tuple(other for other in others if edge(peer, other) not in gone)
                for peer, others in self.neighbours.items()
            },
            self.relays,
        )

    def core(self, dead_edges: Iterable[Edge]) -> "Graph | None":
        """The part that still holds all peers with data, or None if these edges divide them."""
        rest, sites = self.without(dead_edges), self.neighbours.keys() - self.relays
        reached = rest._grow(min(sites))[0].keys()
        if not sites <= reached:
            return None
        kept = {peer: others for peer, others in rest.neighbours.items() if peer in reached}
        return Graph(kept, self.relays.intersection(reached))

    def backbone(self) -> "Graph":
        """Of a large mesh: its tree, and a ring for detours. A peer has at most 7 neighbours."""
        if len(self.neighbours) <= LARGEST_FULL_MESH or not self.is_complete:
            return self
        tree = self.spanning_tree()
        edges = [*tree.edges(), *TOPOLOGIES["ring"](list(tree.parents))]
        return Graph(Graph.connecting(self.peers, edges).neighbours, self.relays)

    def parts(self) -> list[list[int]]:
        parts, left = [], set(self.neighbours)
        while left:
            parts.append(sorted(self._grow(min(left))[0]))
            left.difference_update(parts[-1])
        return parts

    def spanning_tree(self) -> Tree:
        """Breadth first from a central peer: a relay, unless another makes it shallower."""
        peers = sorted(self.peers, key=lambda peer: peer not in self.relays)
        if self.is_complete:
            above = {peer: peers[i // MESH_FAN_OUT] for i, peer in enumerate(peers[1:])}
            return Tree({peers[0]: None, **above})
        # The middle of a long path is the centre of a tree and nearly that of other graphs.
        far = next(reversed(self._grow(peers[0])[0]))
        parents, depth = self._grow(far)
        middle: int | None = next(reversed(parents))
        for _ in range(depth // 2):
            middle = parents[middle] if middle is not None else None
        hubs = sorted(peers, key=lambda peer: -len(self.neighbours[peer]))[:8]
        grown = [
            self._grow(root)
            for root in [*sorted(self.relays)[:8], *hubs, middle]
            if root is not None
        ]
        return Tree(min(grown, key=lambda tree: tree[1])[0])

    def _grow(self, root: int) -> tuple[dict[int, int | None], int]:
        """Each reachable peer's parent, nearest peers first, and the depth."""
        parents: dict[int, int | None] = {root: None}
        level, depth = {root: 0}, 0  # the peers at this depth, and how many children each has
        while below := sorted({b for a in level for b in self.neighbours[a]} - parents.keys()):
            for peer in below:
                parent = min(
                    (a for a in self.neighbours[peer] if a in level), key=level.__getitem__
                )
                parents[peer] = parent
                level[parent] += 1
            level, depth = dict.fromkeys(below, 0), depth + 1
        return parents, depth
