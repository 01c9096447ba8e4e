"""Groups joined by plain queues: no faults and no clock, for numerics that need many runs."""

import asyncio
from collections import Counter, defaultdict
from types import SimpleNamespace

from peerd.network.collectives.group import Group
from peerd.network.topology import TOPOLOGIES, Graph


def groups(topology, peers):
    """A group for each of the ids from 0, and the bytes sent on each channel."""
    graph = Graph.connecting(range(peers), TOPOLOGIES[topology](range(peers)))
    queues, sent = defaultdict(asyncio.Queue), Counter()

    def link(me, other):
        def send(message, channel):
            sent[channel.name] += len(message)
            queues[me, other].put_nowait(message)

        return SimpleNamespace(send=send, receive=queues[other, me].get)

    links = {me: {other: link(me, other) for other in graph.neighbours[me]} for me in graph.peers}
    return [Group(me, 0, graph, links[me]) for me in graph.peers], sent
