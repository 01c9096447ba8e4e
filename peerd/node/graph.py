"""The peers' graph, from the configuration."""

import operator
from dataclasses import replace

from peerd.core.errors import InputError
from peerd.core.log import Logger
from peerd.core.plugins import load_factory
from peerd.core.text import suggestion
from peerd.network.topology import TOPOLOGIES, Graph
from peerd.node.config import Config
from peerd.solver.user_objective import blaming


def build_graph(config: Config, log: Logger, me: int | None = None) -> Graph:
    """`me` is the peer whose policy `config` holds."""
    ids, name = list(config.peers), config.network.topology or "mesh"
    key = f"{config.path}: network.topology"
    if config.network.edges is not None:
        graph = Graph.connecting(ids, config.network.edges, f"{config.path}: network.edges")
    elif name in TOPOLOGIES:
        graph = Graph.connecting(ids, TOPOLOGIES[name](ids), key)
    elif ":" in name:
        if me is not None:
            config.guards(me).check_code("network.topology", name)
        factory = load_factory(name, config.folder, key)
        with blaming(f"{key}: {name}, which must return pairs of ids,", InputError, log):
            edges = [(operator.index(a), operator.index(b)) for a, b in factory(list(ids))]
        graph = Graph.connecting(ids, edges, key)
    else:
        advice = suggestion(name, [*TOPOLOGIES, "module:factory"])
        raise InputError(f"{key}: {name!r} is not a topology; {advice}")
    graph = _adapt(graph, config, log)
    if config.solver.method == "paper" and not graph.is_complete and config.solver.zeta is None:
        raise InputError(
            f"{config.path}: method 'paper' on a graph that is not a mesh needs solver.zeta, "
            "the bound on a gradient's norm"
        )
    return graph


def _adapt(graph: Graph, config: Config, log: Logger) -> Graph:
    """Of two neighbours, one must be able to dial the other."""
    mute = config.peers.keys() - config.addresses.keys()
    impossible = [edge for edge in graph.edges() if mute.issuperset(edge)] if mute else []
    graph = graph.without(impossible)
    if impossible and len(parts := graph.parts()) > 1:
        a, b = next(e for e in impossible if not any(set(e) <= set(part) for part in parts))
        key = "network.topology" if config.network.edges is None else "network.edges"
        raise InputError(
            f"{config.path}: {key}: peers {a} and {b} both have no address, so they cannot be "
            f"neighbours, and the graph is disconnected into {', '.join(map(str, parts))}. Give "
            f"one of them an address, or remove {key}"
        )
    if impossible and config.network.edges is not None:
        pairs = ", ".join(str(list(edge)) for edge in impossible)
        log.warning(f"network.edges: leaving out {pairs}, where neither peer has an address")
    return replace(graph, relays=frozenset(config.peers.keys() - config.sites))
