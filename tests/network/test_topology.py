import numpy as np
import pytest
from scipy.sparse.csgraph import shortest_path

from peerd.network.topology import TOPOLOGIES, Graph
from tests.support.problems import random_edges


def check_tree(graph):
    """Return the tree's depth."""
    tree = graph.spanning_tree()
    assert sorted(tree.parents) == graph.peers
    assert len(tree.edges()) == len(graph.peers) - 1
    assert all(child in graph.neighbours[parent] for parent, child in tree.edges())

    def depth(peer):
        return 0 if tree.parents[peer] is None else 1 + depth(tree.parents[peer])

    return max(map(depth, graph.peers))


@pytest.mark.parametrize("name", TOPOLOGIES)
@pytest.mark.parametrize("peers", [1, 2, 3, 9, 64])
def test_every_topology_has_a_shallow_tree(name, peers):
    ids = [7 * i for i in range(peers)]
    graph = Graph.connecting(ids, TOPOLOGIES[name](ids))
    assert check_tree(graph) <= {"mesh": 3, "star": 1}.get(name, peers // 2)
    if peers > 2:
        edges = {"mesh": peers * (peers - 1) // 2, "ring": peers}.get(name, peers - 1)
        assert len(graph.edges()) == edges


@pytest.mark.parametrize("seed", range(30))
def test_a_random_graphs_tree_is_nearly_the_shallowest_however_it_is_written(seed):
    edges = random_edges(25, np.random.default_rng(seed), extra=seed % 10)
    graph = Graph.connecting(range(1, 26), edges)
    matrix = np.zeros((25, 25))
    matrix[tuple(np.array(edges).T - 1)] = 1
    assert check_tree(graph) <= shortest_path(matrix, directed=False).max(axis=1).min() + 1
    rewritten = Graph.connecting(range(25, 0, -1), [(b, a) for a, b in reversed(edges)])
    assert rewritten.spanning_tree().edges() == graph.spanning_tree().edges()
