"""How long an analyst waits, in round trips to the relay on the simulator's clock."""

import asyncio
from unittest.mock import patch

import pytest

from peerd.node.serving import runs
from tests.simulator.links import Weather
from tests.simulator.standing import Standing
from tests.support import plans

ROUND_TRIP_S = 0.2


def asked(columns, shards, *each):
    """The round trips and the answers of each plan, once all are connected."""
    weather = Weather(latency_s=ROUND_TRIP_S / 2)
    sites = Standing(shards, columns, {"release": {"by_site": True}}, weather=weather)

    async def scenario():
        await sites.ask({"kind": "flow"})
        clock, found = asyncio.get_running_loop().time, []
        for requests in each:
            began, answers = clock(), await sites.ask_all(requests)
            assert {answer.status for answer in answers} == {"done"}
            found.append(((clock() - began) / ROUND_TRIP_S, answers))
        return found

    return sites.run(scenario)


def content(answer):
    return repr((answer.statistics, {k: list(v) for k, v in answer.table.items()}, answer.warnings))


def test_a_fit_takes_under_30_and_30_fits_no_more_with_the_same_bits():
    ((one, (alone,)),) = asked(plans.COLUMNS, plans.shards(), plans.FITS[7:8])
    ((every, answers),) = asked(plans.COLUMNS, plans.shards(), plans.FITS[:30])
    assert len(alone.table["term"]) == 10 and one <= 30 and every <= 1.1 * one
    assert content(answers[7]) == content(alone)


@pytest.fixture(scope="module")
def example():
    columns, plan, shards = plans.hospitals()
    requests = [{k: v for k, v in x.items() if k != "name"} for x in plan["analysis"]]
    requests = [request | {"where": plan["where"]} for request in requests]
    (one, _), (every, answers) = asked(columns, shards, requests[2:3], requests)
    return every / one, answers, lambda *at: asked(columns, shards, [requests[i] for i in at])


def test_the_examples_plan_takes_at_most_three_times_one_fit(example):
    assert example[0] <= 3


def test_parts_that_have_no_room_to_run_at_once_give_the_same_bits(example):
    _, answers, ask = example
    with patch.object(runs, "_PARTS_MB", 0):
        ((trips, apart),) = ask(3, 5)
    assert [answer.kind for answer in apart] == ["compare", "validate"] and trips > 100
    assert list(map(content, apart)) == [content(answers[3]), content(answers[5])]
