from collections import Counter

import pytest

from tests.simulator.standing_scenarios import simulate


@pytest.mark.parametrize("first", [0, 12])
def test_standing_sites_answer_rightly_through_any_faults(first):
    fired = sum((simulate(seed).wires.fired for seed in range(first, first + 12)), Counter())
    assert fired["site"] and fired["loss"]


def test_a_site_that_restarts_in_mid_handshake_is_greeted_anew():
    assert simulate(1540).wires.fired["site"]


def test_an_analyst_forgets_the_routes_of_a_relay_that_has_restarted():
    assert simulate(3921).wires.fired["relay"]
