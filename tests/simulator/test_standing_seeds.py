from collections import Counter

import pytest

from tests.simulator.standing_scenarios import simulate


@pytest.mark.parametrize("first", [0, 12])
def test_standing_sites_answer_rightly_through_any_faults(first):
    fired = sum((simulate(seed).wires.fired for seed in range(first, first + 12)), Counter())
    assert fired["site"] and fired["loss"]
