"""A finished run is started again, and not everyone comes, or not with the same data."""

import copy
import functools

import pytest

from peerd import InputError, PeerLostError
from tests.simulator.swarm import Crash, Swarm
from tests.support import problems

PARTS = problems.quadratics(4)
OTHER = problems.quadratics(1, seed=9)[0]
TIMEOUT_S = 100
graphs = pytest.mark.parametrize("topology", ["mesh", "line"])


def swarm(topology, shards=PARTS, **options):
    network = {"topology": topology, "timeout": TIMEOUT_S}
    return Swarm(shards, solver={"tolerance": 1e-9}, network=network, **options).run()


@functools.cache
def first(topology):
    return swarm(topology)


def disks(topology):
    return copy.deepcopy(first(topology).disks)


def replaced(peer, shard):
    return [shard if index == peer else part for index, part in enumerate(PARTS, 1)]


def assert_refused(run, peers, reason, kind=PeerLostError):
    for peer in peers:
        assert isinstance(run.outcomes[peer], kind) and reason in str(run.outcomes[peer])
        written = run.disks[peer]["result"]
        assert (written.status, written.confirmed) == ("failed", False)


@graphs
def test_a_fit_is_confirmed_and_so_is_its_repeat(topology):
    again = swarm(topology, disks=disks(topology), start_s={4: 90})
    for run in (first(topology), again):
        assert all(result.confirmed for result in run.outcomes.values())
    assert not any(again.rounds.values()) and again.ended_s < TIMEOUT_S


@graphs
def test_a_late_site_with_new_data_gets_a_new_fit(topology):
    shards = replaced(4, OTHER)
    result = swarm(topology, shards, disks=disks(topology), start_s={4: 90}).result
    assert problems.relative_error(result.model.x, problems.optimum(shards)) < 1e-7
    assert result.confirmed


@graphs
def test_each_waits_its_own_full_timeout_for_an_absent_peer(topology):
    start_s = {1: 0, 2: 30, 3: 10}
    run = swarm(topology, disks=disks(topology), absent=(4,), start_s=start_s)
    for peer, began_s in start_s.items():
        result = run.outcomes[peer]
        assert (result.exit_code, result.confirmed) == (0, False)
        assert result is run.disks[peer]["result"]
        assert result.model.x.tobytes() == first(topology).result.model.x.tobytes()
        assert TIMEOUT_S <= run.left_s[peer] - began_s < TIMEOUT_S + 40


@graphs
@pytest.mark.parametrize("changed", [1, 3])
def test_word_of_new_data_reaches_everyone_and_outlives_a_restart(topology, changed):
    run = swarm(topology, replaced(changed, OTHER), disks=disks(topology), absent=(4,))
    assert_refused(run, (1, 2, 3), f"peer {changed}'s data has changed")
    alone = swarm(topology, disks=run.disks, absent=(1, 3, 4))
    assert_refused(alone, (2,), f"peer {changed}'s data has changed")
    restored = swarm(topology, disks=run.disks)
    assert restored.result.confirmed and not any(restored.rounds.values())
    assert swarm(topology, disks=run.disks, absent=(1, 3, 4)).outcomes[2].exit_code == 0


def test_word_of_new_data_outlives_a_kill():
    crashes = (Crash(1, 12, down_s=1000),)
    run = swarm("mesh", replaced(3, OTHER), disks=disks("mesh"), absent=(2, 4), crashes=crashes)
    assert run.wires.fired["crash"] == 1
    assert_refused(run, (1,), "peer 3's data has changed")


@graphs
def test_a_peer_without_a_checkpoint_may_have_new_data(topology):
    stored = disks(topology) | {3: {}}
    run = swarm(topology, replaced(3, OTHER), disks=stored, absent=(4,), start_s={3: 90})
    assert_refused(run, (1, 2), "peer 3 has no finished checkpoint")


@graphs
def test_results_of_different_runs_do_not_vouch_for_each_other(topology):
    shards = replaced(3, OTHER)
    stored = disks(topology) | {3: swarm(topology, shards).disks[3]}
    assert_refused(swarm(topology, shards, disks=stored, absent=(4,)), (1, 2, 3), "other data")


@graphs
def test_a_peer_that_cannot_read_its_data_stops_the_others(topology, tmp_path):
    shards = replaced(3, tmp_path / "gone.npz")
    run = swarm(topology, shards, disks=disks(topology), absent=(4,), start_s={3: 50})
    assert_refused(run, (1, 2), "peer 3 stopped the run", InputError)


def test_a_peer_killed_as_the_others_leave_gives_its_result_unconfirmed():
    last = first("line").wires.frames[4]
    run = swarm("line", crashes=(Crash(4, last - 1, down_s=50),))
    assert run.result.status == "converged"
    assert [result.confirmed for result in run.outcomes.values()] == [True, True, True, False]
