"""Sites that only dial out, and the relays that they dial."""

import dataclasses
import math

import numpy as np
import pytest

from peerd import PeerLostError
from tests.simulator.links import Cut, Hole, Weather
from tests.simulator.scenarios import Diagonal
from tests.simulator.swarm import Crash, Swarm
from tests.support import problems

PARTS = problems.quadratics(3)
SITES = (3, 4, 5)
SLOW = dict.fromkeys(SITES, 2.0)  # so that a run outlasts a relay's absence


def swarm(**options):
    options = {"solver": {"tolerance": 1e-9}, "network": {"timeout": 100}, **options}
    return Swarm([None, None, *PARTS], outbound=SITES, **options).run()


def check(run, missed=()):
    assert run.missed == set(missed)
    assert problems.relative_error(run.result.model.x, problems.optimum(PARTS)) < 1e-7
    return run.result


def edges_of(peer):
    return frozenset((min(peer, other), max(peer, other)) for other in range(1, 6) if other != peer)


@pytest.mark.parametrize("relay", [0, 1, 2])
def test_two_sites_and_a_relay_take_one_round_trip_a_round(relay):
    shards = PARTS[:2]
    shards.insert(relay, None)
    outbound = tuple({1, 2, 3} - {relay + 1})
    run = Swarm(shards, outbound=outbound, one_port=(relay + 1,), weather=Weather(latency_s=0.5))
    result = run.run().result
    assert {parent for parent, _ in result.topology["tree"]} == {relay + 1}
    assert result.rounds < run.ended_s < result.rounds + 9


def test_with_both_relays_every_peer_is_a_child_of_the_first():
    assert check(swarm()).topology["tree"] == [(1, 2), (1, 3), (1, 4), (1, 5)]


@pytest.mark.parametrize("relay", [1, 2])
def test_a_relay_that_never_comes_costs_seconds_and_is_handed_the_model_later(relay):
    first = swarm(absent=(relay,))
    assert check(first, [relay]).confirmed and first.ended_s < 8
    second = swarm(disks=first.disks)
    assert check(second).model.x.tobytes() == first.result.model.x.tobytes()
    assert not any(second.rounds.values())


@pytest.mark.parametrize("relay", [1, 2])
def test_a_relay_may_die_at_any_message(relay):
    calm = swarm(solver={"tolerance": 1e-9, "method": "newton"})
    for frame in range(1, calm.wires.frames[relay] + 1):
        run = dataclasses.replace(calm, crashes=(Crash(relay, frame, math.inf),), disks={}).run()
        assert check(run, [relay]).confirmed and run.ended_s < 14, frame


@pytest.mark.parametrize(
    "fault",
    [
        {"start_s": {1: 15}},
        {"crashes": (Crash(1, 30, 15, keeps_checkpoint=False),)},
        {"weather": Weather(cuts=(Cut(edges_of(1), 3, 15),))},
    ],
    ids=["late", "restarted", "cut off"],
)
def test_a_relay_that_returns_is_taken_back(fault, caplog):
    result = check(swarm(gradient_s=SLOW, **fault))
    assert result.topology["tree"] == [(1, 2), (1, 3), (1, 4), (1, 5)]
    assert "going on without the silent relay, peer 1 at" in caplog.text
    assert result.epoch <= 5


def test_the_relays_may_take_turns_in_dying():
    crashes = (Crash(1, 30, 12), Crash(2, 130, math.inf))
    run = swarm(gradient_s=SLOW, crashes=crashes)
    assert check(run, [2]).status == "converged" and run.wires.fired["crash"] == 2


def test_a_relay_that_is_cut_off_gives_up_alone():
    run = swarm(gradient_s=dict.fromkeys(SITES, 20), weather=Weather(cuts=(Cut(edges_of(1), 3),)))
    assert check(run, [1]).epoch == 1
    assert "no word for 100 s" in str(run.outcomes[1]) and run.left_s[1] < run.left_s[2]


def test_a_relay_that_comes_as_the_sites_leave_does_not_stop_them():
    ended_s = swarm(absent=(1,)).ended_s
    for step in range(40):
        run = swarm(start_s={1: ended_s - 0.001 * step})
        assert check(run, run.missed).confirmed and max(run.left_s[p] for p in SITES) < 14
    assert not run.missed


def test_a_site_that_reaches_only_the_second_relay():
    assert check(swarm(weather=Weather(cuts=(Cut(frozenset([(1, 4)]), 0),)))).epoch == 1


def test_a_relay_behind_a_narrow_path_is_left_out_for_good():
    paths = frozenset((1, other) for other in range(2, 6))
    parts = [Diagonal(np.random.default_rng(peer), 5000) for peer in SITES]
    run = Swarm([None, None, *parts], outbound=SITES, weather=Weather(hole=Hole(paths))).run()
    assert run.wires.fired["hole"] and run.outcomes[3].status == "converged"


@pytest.mark.parametrize(
    ("absent", "named"), [((1, 2), "peer 1 at"), ((5,), "peer 5 (which dials")]
)
def test_no_run_goes_on_without_a_site_or_without_any_relay(absent, named):
    run = swarm(absent=absent)
    for outcome in (run.outcomes[3], run.outcomes[4]):
        assert isinstance(outcome, PeerLostError)
        assert named in str(outcome) and "firewall" in str(outcome)
