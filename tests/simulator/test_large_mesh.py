"""A mesh of over 32 peers, which connects along its backbone until it needs more."""

import dataclasses

import numpy as np
import pytest

from peerd import PeerLostError
from peerd.network.topology import TOPOLOGIES, Graph, edge
from tests.simulator.links import Cut, Weather
from tests.simulator.scenarios import TOLERANCE, Diagonal, check_answer
from tests.simulator.swarm import Crash, Swarm
from tests.support import problems

SOLVER = {"tolerance": TOLERANCE}


def mesh(peers):
    ids = range(1, peers + 1)
    return Graph.connecting(ids, TOPOLOGIES["mesh"](ids))


def fit(peers=33, **faults):
    swarm = Swarm(problems.quadratics(peers), solver=SOLVER, **faults).run()
    check_answer(swarm)
    return swarm


def is_wide(swarm):
    (wide,) = {network.views.current.wide for network in swarm.networks.values()}
    return wide


@pytest.mark.parametrize("peers", [33, 128, 500])
def test_the_backbone_is_thin_and_shallow_and_can_spare_any_edge(peers):
    backbone = mesh(peers).backbone()
    assert max(map(len, backbone.neighbours.values())) <= 7
    assert backbone._grow(1)[1] <= np.ceil(np.log(peers) / np.log(4))
    assert all(backbone.core([gone]) for gone in backbone.edges()[::7])


def test_a_peer_among_128_sends_little_more_than_one_among_16():
    def bytes_a_round(swarm):
        sent = [sum(result.bytes_sent.values()) for result in swarm.outcomes.values()]
        return np.mean(sent) / swarm.result.rounds

    slow = {"weather": Weather(latency_s=0.05)}  # so that beats count
    many, few = fit(128, **slow), fit(16, **slow)
    assert bytes_a_round(many) < 1.5 * bytes_a_round(few)
    assert not is_wide(many) and many.result.epoch == 0


def test_a_dead_link_and_a_restart_need_no_more_edges():
    cut = Cut(frozenset([edge(1, 2)]), 0.05)
    swarm = fit(weather=Weather(cuts=(cut,)), crashes=(Crash(7, 40, 3.0),))
    assert swarm.wires.fired["crash"] and swarm.wires.fired["cut"] and not is_wide(swarm)


def test_a_peer_that_the_backbone_cannot_reach_is_reached_by_other_edges():
    cut = Cut(frozenset(edge(20, other) for other in mesh(33).backbone().neighbours[20]), 0.0)
    assert is_wide(fit(weather=Weather(cuts=(cut,)), network={"timeout": 60}))


def test_an_absent_peer_is_named_by_all_after_the_timeout():
    swarm = Swarm(problems.quadratics(33), network={"timeout": 4}, absent=(20,)).run()
    ends = [end for peer, end in swarm.outcomes.items() if peer != 20]
    assert all(isinstance(end, PeerLostError) and "peer 20 at" in str(end) for end in ends)
    assert swarm.ended_s < 4 + 6


def test_a_long_vector_gets_slices_also_after_a_restart():
    rng = np.random.default_rng(0)
    calm = Swarm([Diagonal(rng, 14_000) for _ in range(33)], solver=SOLVER).run()
    check_answer(calm)
    sent = [result.bytes_sent["cheap"] for result in calm.outcomes.values()]
    assert is_wide(calm) and max(sent) < 4 * min(sent) * 1.2 and calm.result.epoch == 1
    crashes = (Crash(9, calm.wires.frames[9] // 2, 1.0, keeps_checkpoint=False),)
    rough = dataclasses.replace(calm, crashes=crashes, disks={}).run()
    check_answer(rough)
    assert is_wide(rough) and rough.wires.fired["crash"]
