"""Paths that pass small frames and drop large ones, against links that are merely slow."""

import itertools

import numpy as np
import pytest

from peerd import PeerLostError
from peerd.network.links import Channel
from tests.simulator.links import Cut, Hole, Weather
from tests.simulator.scenarios import Diagonal
from tests.simulator.swarm import Crash, Swarm

SHARDS = [Diagonal(np.random.default_rng(peer), 5000) for peer in range(4)]
PATHS = {"up": {(2, 1)}, "down": {(1, 2)}, "both": {(1, 2), (2, 1)}}


def swarm(peers, timeout_s, topology="line", **options):
    network = {"topology": topology, "timeout": timeout_s}
    return Swarm(SHARDS[:peers], network=network, **options).run()


def holed(paths, **options):
    return Weather(hole=Hole(frozenset(paths), **options))


def assert_all_name_the_mtu(run):
    for outcome in run.outcomes.values():
        assert isinstance(outcome, PeerLostError) and "MTU" in str(outcome), outcome


@pytest.mark.parametrize("timeout_s", [2, 12, 70, 300])
@pytest.mark.parametrize("direction", PATHS)
def test_both_ends_and_far_peers_name_the_mtu_after_the_timeout(direction, timeout_s):
    run = swarm(4, timeout_s, weather=holed(PATHS[direction]))
    assert_all_name_the_mtu(run)
    assert timeout_s <= min(run.left_s.values())
    assert run.ended_s < timeout_s + min(timeout_s, 12) + 6


@pytest.mark.parametrize("outbound", [1, 2])
@pytest.mark.parametrize("direction", PATHS)
def test_a_hole_in_the_only_connection(direction, outbound):
    assert_all_name_the_mtu(swarm(3, 70, weather=holed(PATHS[direction]), outbound=(outbound,)))


@pytest.mark.parametrize("direction", PATHS)
def test_a_hole_in_the_reliable_channel_alone(direction):
    weather = holed(PATHS[direction], channels=(Channel.RELIABLE,))
    assert_all_name_the_mtu(swarm(3, 70, weather=weather, solver={"r": 0.0}))


@pytest.mark.parametrize("timeout_s", [2, 12, 300])
@pytest.mark.parametrize("direction", PATHS)
def test_a_hole_in_the_cheap_channel_alone_changes_no_bit(direction, timeout_s):
    run = swarm(3, timeout_s, weather=holed(PATHS[direction], channels=(Channel.CHEAP,)))
    assert run.wires.fired["hole"] and run.result.epoch == 0
    assert run.result.model.x.tobytes() == swarm(3, timeout_s).result.model.x.tobytes()


@pytest.mark.parametrize("direction", PATHS)
def test_the_tree_routes_around_a_hole(direction):
    run = swarm(3, 300, "mesh", weather=holed(PATHS[direction]))
    assert run.result.status == "converged"
    assert {1, 2} not in map(set, run.result.topology["tree"])


@pytest.mark.parametrize("timeout_s", [12, 70, 300])
@pytest.mark.parametrize("narrow", [{1}, {3}, {1, 2, 3, 4}])
@pytest.mark.parametrize("ends", [slice(0, 1), slice(1, 2), slice(0, 2)], ids=["out", "in", "both"])
def test_the_tree_does_not_swing_between_holes_for_ever(ends, narrow, timeout_s):
    paths = [path for path in itertools.permutations((1, 2, 3, 4), 2) if narrow & set(path[ends])]
    run = swarm(4, timeout_s, "mesh", weather=holed(paths))
    assert_all_name_the_mtu(run)
    assert run.ended_s < timeout_s + 200


def test_a_hole_that_keeps_a_stored_result_from_being_confirmed():
    disks = swarm(2, 70).disks
    assert_all_name_the_mtu(swarm(2, 70, disks=disks, weather=holed(PATHS["both"])))


@pytest.mark.parametrize("frame", range(8, 20))
def test_a_peer_that_dies_with_data_owed_is_not_taken_for_a_hole(frame):
    outcome = swarm(2, 70, crashes=(Crash(2, frame, down_s=500),)).outcomes[1]
    assert "no word for 70 s from peer 2" in str(outcome) and "MTU" not in str(outcome)


def test_a_partition_that_heals_in_time_is_not_taken_for_a_hole():
    weather = Weather(cuts=(Cut(frozenset([(1, 2)]), 0.03, length_s=65),))
    run = swarm(2, 70, weather=weather)
    assert run.result.status == "converged" and run.ended_s > 65


def test_a_slow_and_lossy_link_is_not_taken_for_a_hole():
    """A chunk that is sent again waits behind a window of others, for longer than the timeout."""
    shards = [Diagonal(np.random.default_rng(peer), 200_000) for peer in range(2)]
    weather = Weather(bytes_per_s=8000, loss=0.05)
    solver = {"tolerance": 1e-1, "r": 0.0}
    run = Swarm(shards, solver=solver, network={"timeout": 30}, weather=weather, limit_s=1e5).run()
    assert run.result.status == "converged" and run.wires.fired["loss"] > 10
