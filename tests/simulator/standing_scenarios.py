"""A seed picks a layout of standing sites, its requests and its faults, and replays exactly."""

import asyncio
import contextlib
import itertools
import random
import sqlite3
from unittest.mock import patch

import numpy as np
import pandas as pd

from tests.simulator.audit import watching_masks
from tests.simulator.links import Cut, Weather
from tests.simulator.standing import Standing

COLUMNS = {"x": {}, "z": {}, "y": {}}
_CALM_AFTER_S = 60.0


def rows(seed, count):
    values = np.random.default_rng(seed).uniform(size=(count, 3))
    values[:, 1] = (values[:, 1] + np.arange(count) % 2) / 2  # so half the rows have z > 0.5
    return pd.DataFrame(values, columns=list(COLUMNS))


def describe(seed):
    pick = random.Random(seed)
    sites, relays = pick.choice([1, 2, 3, 3, 3, 4]), pick.choice([0, 1, 1, 2])
    network = {"topology": pick.choice(["mesh", "line"])} if not relays else {}
    faults = pick.choice([{}, {"loss": 0.1}, {"loss": 0.03, "duplication": 0.1, "reordering": 0.1}])
    cut = Cut(frozenset([(1, sites + 1 if relays else 2)]), pick.uniform(0, 1), pick.uniform(1, 20))
    weather = Weather(**faults, until_s=_CALM_AFTER_S, cuts=(cut,) * (pick.random() < 0.2))
    shards = [rows([seed, site], 30) for site in range(sites)]
    return Standing(
        shards, COLUMNS, {}, {}, relays, 2, network, weather, pick.choice([0, 0.003]), seed
    )


def simulate(seed):
    play = _Play(describe(seed), random.Random(-seed))
    with watching_masks() if seed % 4 == 0 else contextlib.nullcontext():
        play.sites.run(play.scenario)
    return play.sites


class _Play:
    def __init__(self, sites, pick):
        self.sites, self.pick = sites, pick
        self.versions = {
            site: [shard] for site, shard in zip(sites.sites, sites.shards, strict=True)
        }
        self.asking, self.struck, self.due = {}, set(), []

    async def scenario(self):
        sites, pick = self.sites, self.pick
        # No change of data moves these rows, which are the first site's.
        near = [f"x <> {value!r}" for value in sites.shards[0].x[:2].tolist()]
        plans = [
            [("y ~ x", "z > 0.5"), ("y ~ 1", near[0])],
            [("y ~ 1", near[1])],
        ]
        sites.wires.on_send = self.count
        faults = [asyncio.create_task(self.strike()) for _ in range(1 + pick.randrange(4))]
        found = await asyncio.gather(*map(self.insist, sites.analyst_ids, plans))
        assert {found[0][-1].status, found[1][-1].status} != {"done"} or self.has_changed
        for _, is_due in self.due:  # whose frame may never come
            is_due.set()
        await asyncio.gather(*faults)
        for analyst, plan, answers in zip(sites.analyst_ids, plans, found, strict=True):
            if self.has_changed or answers[-1].status == "held":
                for answer in await self.insist(analyst, plan):
                    for site in sites.sites if answer.status == "held" else ():
                        sites.decide(site, answer.request)
                assert {answer.status for answer in await self.insist(analyst, plan)} == {"done"}
        await asyncio.sleep(2)
        assert not any(sites.servers[site].desk.open for site in sites.sites)

    def count(self, sender):
        for frames, is_due in self.due:
            if self.sites.wires.frames.total() >= frames:
                is_due.set()

    @property
    def has_changed(self):
        return any(len(versions) > 1 for versions in self.versions.values())

    async def insist(self, analyst, plan):
        """Ask until the analyst's process lives to see the answers, and check them."""
        requests = [{"model": "linear", "formula": f, "where": where} for f, where in plan]
        while True:
            while analyst in self.struck:
                await asyncio.sleep(0.1)
            since = {site: len(versions) - 1 for site, versions in self.versions.items()}
            self.asking[analyst] = task = asyncio.create_task(self.sites.ask_all(requests, analyst))
            await asyncio.wait([task])
            if not task.cancelled():
                break
        for (formula, where), answer in zip(plan, task.result(), strict=True):
            assert answer.status == "done" or "nearness" in answer.message, answer.message
            if answer.status == "done":
                self.check(formula, where, answer, since)
        return task.result()

    def check(self, formula, where, answer, since):
        """It is from every site's rows, as they were no earlier than the question."""
        assert all(
            "released" in self.sites.events(site, answer.request) for site in self.sites.sites
        )
        target, *terms = (word for word in formula.split() if word in COLUMNS)
        for shards in itertools.product(*(own[since[s] :] for s, own in self.versions.items())):
            d = pd.concat(shards)
            d = d[d.z > 0.5] if where == "z > 0.5" else d[d.x != float(where.split()[-1])]
            right = np.linalg.lstsq(np.c_[np.ones(len(d)), d[terms]], d[target])[0]
            if answer.rows == len(d) and np.allclose(answer.table["estimate"], right, 1e-6, 1e-9):
                return
        raise AssertionError(f"a wrong or old answer to {formula}")

    async def strike(self):
        sites, pick, wires = self.sites, self.pick, self.sites.wires
        # By frames, so that it falls in mid-protocol however slow the weather is.
        self.due.append(
            (pick.randrange(15 + 45 * len(sites.sites) ** 2), is_due := asyncio.Event())
        )
        await is_due.wait()
        kind = pick.choice(["kill"] * 5 + ["data", "disk"])
        peer = pick.choice(list(sites.public) if kind == "kill" else sites.sites)
        if peer in self.struck:
            return
        self.struck.add(peer)
        lasting_s = pick.choice([0, 0.01, 1, 12])
        if kind == "data":
            old, own = sites.shards[peer - 1], self.versions[peer]
            own.append(pd.concat([old, rows([sites.seed, peer, len(own)], 40)]))
            sites.replace_data(peer, own[-1])
        elif kind == "disk":
            with patch.object(sites.states[peer], "write", side_effect=sqlite3.OperationalError):
                await asyncio.sleep(lasting_s)
        else:
            await sites.kill(peer)
            kind = (
                "analyst"
                if peer in sites.analyst_ids
                else "relay"
                if peer in sites.relay_ids
                else "site"
            )
            with contextlib.suppress(KeyError):
                self.asking[peer].cancel()  # whose farewell goes nowhere
            await asyncio.sleep(lasting_s)
            sites.start(peer)
        wires.fired[kind] += 1
        self.struck.discard(peer)
