"""A peer's graph and source, from its configuration."""

import operator

from peerd.config import Config
from peerd.config.suggest import suggestion
from peerd.errors import InputError
from peerd.fitting.inputs import build_source as build_source
from peerd.log import Logger
from peerd.objectives.guarded import blaming
from peerd.plugins import load_factory
from peerd.topology import TOPOLOGIES, Graph


def build_graph(config: Config, log: Logger) -> Graph:
    ids, name = list(config.peers), config.network.topology or "mesh"
    key = f"{config.path}: network.topology"
    if config.network.edges is not None:
        graph = Graph.connecting(ids, config.network.edges, f"{config.path}: network.edges")
    elif name in TOPOLOGIES:
        graph = Graph.connecting(ids, TOPOLOGIES[name](ids), key)
    elif ":" in name:
        factory = load_factory(name, config.folder, key)
        with blaming(f"{key}: {name}, which must return pairs of ids,", InputError, log):
            edges = [(operator.index(a), operator.index(b)) for a, b in factory(list(ids))]
        graph = Graph.connecting(ids, edges, key)
    else:
        advice = suggestion(name, [*TOPOLOGIES, "module:factory"])
        raise InputError(f"{key}: {name!r} is not a topology; {advice}")
    if config.solver.method == "paper" and not graph.is_complete and config.solver.zeta is None:
        raise InputError(
            f"{config.path}: method 'paper' on a graph that is not a mesh needs solver.zeta, "
            "the bound on a gradient's norm"
        )
    return graph
