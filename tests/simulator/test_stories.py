"""One fault at a time, on the virtual clock, where minutes cost nothing."""

import dataclasses
import logging

import numpy as np
import pytest

from peerd import InputError, PeerLostError
from peerd.network import wire
from peerd.network.links import Channel
from tests.simulator.links import Cut, Weather
from tests.simulator.scenarios import Diagonal
from tests.simulator.swarm import Crash, Swarm
from tests.support import problems

PARTS = problems.quadratics(4)
FOREVER = 1e4


def swarm(**options):
    return Swarm(PARTS, **{"solver": {"tolerance": 1e-9}, "limit_s": 2 * FOREVER, **options}).run()


def check(run):
    assert run.result.status == "converged"
    assert problems.relative_error(run.result.model.x, problems.optimum(run.shards)) < 1e-7
    return run.result


def test_peers_start_minutes_apart():
    run = swarm(start_s={1: 240, 2: 100, 4: 170}, network={"topology": "line"})
    assert check(run).epoch == 0
    assert run.outcomes[3].seconds["wait"] >= 240 > 1 > run.outcomes[3].seconds["solve"]


def test_a_gradient_that_takes_far_longer_than_the_timeout_drops_nobody():
    assert check(swarm(gradient_s={3: 100}, network={"timeout": 20})).epoch == 0


@pytest.mark.parametrize("bits", [4, 8])
def test_a_slow_link_drops_nobody_and_carries_no_copies(bits):
    rng = np.random.default_rng(0)
    shards = [Diagonal(rng, 100_000) for _ in range(2)]
    solver = {"tolerance": 1e-2, "r": 0.0, "bits": bits}  # a sync of 400 kB each way at every step
    run = Swarm(shards, solver=solver, network={"timeout": 60}, weather=Weather(bytes_per_s=6000))
    result = run.run().result
    assert (result.status, result.epoch, result.dropped_frames) == ("converged", 0, {})
    assert result.syncs >= 2 and run.ended_s > 300


@pytest.mark.parametrize("topology", ["mesh", "ring"])
def test_the_tree_routes_around_a_dead_edge(topology):
    dead = swarm(network={"topology": topology}).result.topology["tree"][0]
    weather = Weather(cuts=(Cut(frozenset([tuple(sorted(dead))]), 0.05),))
    result = check(swarm(network={"topology": topology}, weather=weather))
    assert result.epoch >= 1 and set(dead) not in map(set, result.topology["tree"])


def test_a_dead_cheap_channel_changes_no_bit():
    cut = Cut(frozenset([(1, 2), (1, 3)]), 0.0, channels=(Channel.CHEAP,))
    run = swarm(weather=Weather(cuts=(cut,)))
    assert check(run).model.x.tobytes() == swarm().result.model.x.tobytes()
    assert run.ended_s < 60


@pytest.mark.parametrize("topology", ["mesh", "line"])
def test_survivors_save_and_name_the_missing_peer_and_the_run_resumes(topology):
    network = {"topology": topology, "timeout": 100}
    first = swarm(network=network, crashes=(Crash(4, 18, down_s=1000),))
    for peer in (1, 2, 3):
        assert isinstance(first.outcomes[peer], PeerLostError)
        assert "peer 4 at 127.0.0.1:8" in str(first.outcomes[peer])
        assert first.networks[peer].views.current.number == 0
    second = swarm(network=network, disks=first.disks)
    check(second)
    assert second.rounds[4][0].round == first.rounds[1][-1].round + 1


def test_a_crash_at_every_message_of_the_root_and_a_leaf():
    calm = swarm(solver={"tolerance": 1e-9, "r": 0.05}, network={"topology": "star"})
    assert calm.result.syncs > 0
    for peer in (1, 2):
        for frame in range(1, calm.wires.frames[peer] + 1):
            crash = Crash(peer, frame, down_s=1.0, keeps_checkpoint=frame % 2 == 0)
            run = dataclasses.replace(calm, crashes=(crash,), disks={}).run()
            check(run)
            assert run.wires.fired["crash"] == 1


def test_a_finished_run_hands_its_result_to_a_peer_that_lost_everything():
    first = swarm(network={"topology": "line"})
    first.disks[4].clear()
    second = swarm(network={"topology": "line"}, disks=first.disks, start_s={2: 1, 3: 2})
    assert check(second).model.x.tobytes() == first.result.model.x.tobytes()
    assert not any(second.rounds.values())


def test_a_peer_that_returns_with_other_data_stops_the_run():
    class Changing(list):
        reads = 0

        def __getitem__(self, index):
            self.reads += index == 1
            B, c = super().__getitem__(index)
            return (B, c + 1) if index == 1 and self.reads > 1 else (B, c)

    run = Swarm(Changing(PARTS), crashes=(Crash(2, 18, 1.0),)).run()
    for outcome in run.outcomes.values():
        assert isinstance(outcome, InputError) and "peer 2's data has changed" in str(outcome)


def test_bad_frames_are_counted_and_logged_sparingly_and_change_nothing(caplog):
    status = wire.Status(
        (0, 0),
        wire.View(9),
        wire.Receipt(1, (0, 0), 0, 0, (), False),
        None,
        None,
        (),
        wire.Farewell(4, 9, ""),
    )
    junk = {
        "malformed": b"\xc1junk",
        "stale": wire.encode_chunk(2, 123, 0, 0, True, b"old"),
        "foreign": wire.encode_beat(9, 1, 5, 5, status),
    }

    class Pestered(Swarm):
        def _maybe_crash(self, sender):
            if sender == 2 and self.wires.frames[2] == 15:
                for frame in list(junk.values()) * 1000:
                    self.networks[1].on_frame(frame, Channel.RELIABLE, None)

    with caplog.at_level(logging.WARNING):
        result = check(Pestered(PARTS, solver={"tolerance": 1e-9}).run())
    assert result.dropped_frames == dict.fromkeys(junk, 1000)
    assert result.model.x.tobytes() == swarm().result.model.x.tobytes()
    assert len(caplog.records) == 5
    assert sum("peer 9 tried to join" in record.message for record in caplog.records) == 1


def test_256_peers():
    network = {"edges": problems.random_edges(256, np.random.default_rng(0))}
    check(Swarm(problems.quadratics(256), solver={"tolerance": 1e-9}, network=network).run())
