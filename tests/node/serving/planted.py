"""A made-up study with a planted row, and the means to play a trick on it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tests.simulator.standing import Standing

AGE, SECRET, INCOME = 61.25, 7.3125, 9e6  # of the planted row; the analyst knows the first
COLUMNS = {name: {} for name in ("age", "y", "dose", "income", "years", "lab")}
COLUMNS |= {"ill": {"range": [0, 1]}, "sex": {"levels": ["f", "m"]}}
COLUMNS |= {"ward": {"levels": ["a", "b", "c"]}, "blood": {"levels": ["A", "O", "rare"]}}


def _made_up(count=120):
    """Nobody else is within 0.2 years of the planted row, which is the only man in ward c."""
    draw = np.random.default_rng(22)
    ages = np.linspace(40, 79, count - 1) + draw.uniform(-0.03, 0.03, count - 1)
    others = pd.DataFrame(
        {
            "age": draw.permutation(ages + 0.3 * (ages > AGE - 0.2)),
            **{name: draw.uniform(2, 9, count - 1) for name in ("y", "dose", "years", "lab")},
            "income": draw.uniform(2e4, 6e4, count - 1),
            "ill": draw.integers(0, 2, count - 1),
            "ward": draw.choice(["a", "b", "c"], count - 1),
            "blood": draw.choice(["A", "O"], count - 1),
        }
    )
    others["sex"] = np.where(others.ward == "c", "f", draw.choice(["f", "m"], count - 1))
    others.loc[::4, "lab"] = np.nan  # as in the planted row
    planted = {"age": AGE, "y": SECRET, "dose": 5.0, "income": INCOME, "years": 4.0, "ill": 1}
    planted |= {"ward": "c", "sex": "m", "blood": "rare"}
    return pd.concat([others, pd.DataFrame([planted])], ignore_index=True)


ROWS = _made_up()
SHARDS = [ROWS[:40], ROWS[40:80], ROWS[80:]]


# Ways to ask. Each gives the answers in the order of the requests.


async def in_turn(sites, requests):
    return [await sites.ask(request) for request in requests]


async def as_one_plan(sites, requests):
    return await sites.ask_all(requests)


async def by_two_analysts(sites, requests):
    return [await sites.ask(*pair) for pair in zip(requests, sites.analyst_ids, strict=True)]


async def at_one_moment(sites, requests):
    return await asyncio.gather(*map(sites.ask, requests, sites.analyst_ids))


async def across_a_restart(sites, requests):
    first = await sites.ask(requests[0])
    await sites.restart(*sites.sites, *sites.relay_ids, down_s=5)
    return [first, await sites.ask(requests[1])]


def around_a_change(before, after):
    """Of the file of the planted row's site."""

    async def way(sites, requests):
        answers = []
        for frame, request in zip((before, after), requests, strict=True):
            sites.replace_data(3, frame)
            answers.append(await sites.ask(request))
        return answers

    return way


@dataclass
class Trick:
    check: str  # that holds it
    requests: list  # of any kind of analysis
    recover: Callable  # from all of their answers
    truth: float = SECRET
    way: Callable = in_turn
    rules: dict = field(default_factory=dict)  # that differ from the defaults

    def answers(self, policy):
        sites = Standing(SHARDS, COLUMNS, policy=policy, analysts=2)
        return sites.run(lambda: self.way(sites, self.requests))
