"""What `lbfgs` should cost on the links of a small mesh, for a long vector, from sizes alone."""

import math
from typing import NamedTuple

from testbed import Link

from peerd.network.collectives.slices import slice_count
from peerd.network.topology import MESH_FAN_OUT, TOPOLOGIES, Graph

_SEGMENT, _PACKET = 1448, 66  # a TCP payload, and the headers around it or of an acknowledgement
_HEADERS = 80  # peerd's, the code's and ZeroMQ's, in each message
_BITS, _FORESEEN_BITS = 3.1, 2.3  # the latter among few peers, with the bits that they spare
_CONNECTIONS = 3300  # opening, greeting and closing, for each neighbour
_BEAT = 200  # a second, for each neighbour


class Cost(NamedTuple):
    bytes: float  # the mean for a peer
    link_s: float  # spent on the busiest links, with arithmetic taken to be free


def on_the_wire(payload: float) -> float:
    """With an acknowledgement for every second packet, and at least one."""
    packets = math.ceil(payload / _SEGMENT)
    return payload + _PACKET * (packets + math.ceil(packets / 2))


def predict(dimension: int, peers: int, rounds: int, columns: int, link: Link) -> Cost:
    assert link.mbit_s is not None
    rate, hop_s = link.mbit_s * 1e6 / 8, link.round_trip_ms / 2000
    ids = range(peers)
    slices = slice_count(Graph.connecting(ids, TOPOLOGIES["mesh"](ids)), dimension)
    bits = _FORESEEN_BITS if peers <= 8 and dimension <= 2**15 else _BITS
    message = on_the_wire(dimension * bits / 8 / (slices or 1) + _HEADERS)
    share, depth = 2 * (peers - 1) / peers, math.ceil(math.log(3 * peers + 1, MESH_FAN_OUT)) - 1
    fan_out = min(peers - 1, MESH_FAN_OUT)
    # An owner takes in, then sends out, a message for each other peer; a tree does so by levels.
    in_turn, hops = (2 * (peers - 1), 2) if slices else (2 * depth * fan_out, 2 * depth)
    sums = rounds + 1 + 1  # the first has 7 bits, and the last is half of one with as many
    statistics = on_the_wire(16 * columns)
    link_s = sums * in_turn * message / rate + (rounds + 6) * hops * hop_s
    link_s += in_turn * statistics / (slices or 1) / rate
    upkeep = (peers - 1) * (_CONNECTIONS + _BEAT * link_s)
    link_s /= 1 - (peers - 1) * _BEAT / rate
    total = sums * share * (slices or 1) * message + share * statistics + upkeep
    return Cost(total, link_s)
