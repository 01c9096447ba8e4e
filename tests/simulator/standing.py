"""Standing sites, relays and analysts: production code on the in-memory links."""

import asyncio
import contextlib
import functools
import random
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from peerd.api.answer import answer_of
from peerd.core.log import get_logger
from peerd.network.overlay.sealed_links import SealedLinks
from peerd.network.transport.keyring import Keyring
from peerd.network.transport.keys import Keys
from peerd.node.config import parse_config, parse_policy, with_policy
from peerd.node.reading import load_table
from peerd.node.serving import office
from peerd.node.serving.client import Client
from peerd.node.serving.opening_up import roster_of
from peerd.node.serving.server import Means, Server
from peerd.node.serving.state import SiteState
from peerd.study.analyses import question_of
from tests.simulator import clock
from tests.simulator.links import MemoryLinks, Weather, Wires

OFF = {"release": {"min_rows": 0, "min_count": 0, "max_leverage": 1, "by_site": True}}


@functools.cache
def keys_of(peer):
    secret = z85.encode(random.Random(peer).randbytes(32))
    return zmq.curve_public(secret), secret


@dataclass
class Standing:
    """The sites have the first ids, then come the relays, and then the analysts."""

    shards: list
    columns: dict
    policy: dict = field(default_factory=dict)
    policies: dict = field(default_factory=dict)  # by site, in place of `policy`
    relays: int = 1  # without any, the sites have addresses
    analysts: int = 1
    network: dict = field(default_factory=dict)
    weather: Weather = field(default_factory=Weather)
    job_s: float = 0.0
    seed: int = 0
    limit_s: float = 3000.0

    def __post_init__(self):
        ids = iter(range(1, 200))
        self.sites, self.relay_ids, self.analyst_ids = (
            [next(ids) for _ in range(count)]
            for count in (len(self.shards), self.relays, self.analysts)
        )
        self.analyst = self.analyst_ids[0]
        listening = self.relay_ids or self.sites
        peers = [{"id": at, "name": f"site{at}"} for at in self.sites]
        peers += [{"id": at, "relay": True} for at in self.relay_ids]
        peers += [{"id": at, "name": f"analyst{at}", "analyst": True} for at in self.analyst_ids]
        for peer in peers:
            peer["public_key"] = keys_of(peer["id"])[0].decode()
            peer |= {"address": f"127.0.0.1:{2 * peer['id']}"} if peer["id"] in listening else {}
        tables = {"columns": self.columns, "network": self.network, "peer": peers}
        self.config = parse_config(tables, Path("simulated"), fits=False)
        self.public = {peer["id"]: keys_of(peer["id"])[0] for peer in peers}
        self.closed = [peer for peer in self.public if peer not in listening]
        self.shards, self.states = list(self.shards), {at: SiteState(None) for at in self.sites}
        self.servers, self.clients, self._lives = {}, {}, {}
        self._stamps, self._random, self.started_s = (
            dict.fromkeys(self.sites, 0),
            random.Random(self.seed),
            1e9,
        )

    def run(self, scenario):
        """`scenario` is a coroutine function. The sites' states last from one run to the next."""

        async def main():
            self.wires = Wires(self.weather, self.seed, self.closed)
            self._failure = asyncio.get_running_loop().create_future()
            for peer in self.public:
                self.start(peer)
            try:
                async with asyncio.timeout(self.limit_s):
                    task = asyncio.create_task(scenario())
                    await asyncio.wait([task, self._failure], return_when=asyncio.FIRST_COMPLETED)
                return (task if task.done() else self._failure).result()
            finally:
                self.started_s = self.now() + 1
                for peer in list(self._lives):
                    await self.kill(peer)

        return clock.run(main())

    def now(self):
        return self.started_s + asyncio.get_running_loop().time()

    def start(self, peer):
        config, log, draw = self.config, get_logger(peer=peer), self._random.randbytes
        if policy := peer in self.sites and self.policies.get(peer, self.policy):
            config = with_policy(config, parse_policy(dict(policy), Path("own")), Path("own"))
        roster, keys = roster_of(config, peer, log), Keys(keys_of(peer)[1], self.public)
        links = MemoryLinks(self.wires, peer, roster.neighbours[peer])
        if peer in self.analyst_ids:
            sealed = SealedLinks(peer, roster, links, keys, draw, log)
            self.clients[peer] = Client(
                config, peer, sealed, Keyring(peer, self.sites, keys), self.now
            )
            self._lives[peer] = links, sealed, None
            return
        means = None
        if peer in self.sites:
            read = lambda: load_table(config, peer, self.shards[peer - 1])  # noqa: E731
            worker = lambda: contextlib.nullcontext(self._compute)  # noqa: E731
            means = Means(self.states[peer], read, lambda: self._stamps[peer], worker, self.now)
        self.servers[peer] = server = Server(config, peer, roster, links, keys, means, draw, log)
        self._lives[peer] = links, server.links, (life := asyncio.create_task(server.run()))
        life.add_done_callback(self._on_end)

    async def kill(self, peer):
        links, sealed, life = self._lives.pop(peer)
        links.close()
        sealed.close()
        if life is not None:
            life.cancel()
            await asyncio.gather(life, return_exceptions=True)

    async def restart(self, *peers, down_s=0.0):
        for peer in peers:
            await self.kill(peer)
        await asyncio.sleep(down_s)
        for peer in peers:
            self.start(peer)

    def replace_data(self, site, frame):
        self.shards[site - 1] = frame
        self._stamps[site] += 1

    async def ask_all(self, requests, analyst=None, wait_s=None):
        """Each is a formula, or a request's settings."""
        each = [{"formula": one} if isinstance(one, str) else dict(one) for one in requests]
        questions = [question_of(one.pop("kind", "fit"), one, self.config.study) for one in each]
        fates = await self.clients[analyst or self.analyst].ask(questions, wait_s)
        return list(map(answer_of, fates))

    async def ask(self, request, analyst=None, wait_s=None):
        return (await self.ask_all([request], analyst, wait_s))[0]

    def answers(self, *requests):
        """One after the other."""

        async def scenario():
            return [await self.ask(request) for request in requests]

        return self.run(scenario)

    def decide(self, site, request, approves=True):
        office.decide(self.states[site], request, approves=approves)
        if site in self._lives:  # which cannot tell its own connection's writes from another's
            self.servers[site].desk._disk_version = None

    def events(self, site, request=None):
        lines = self.states[site].lines()
        return [line.event for line in lines if request in (None, line.request)]

    async def _compute(self, job, operations=None):
        await asyncio.sleep(self.job_s)
        return job()

    def _on_end(self, life):
        if not life.cancelled() and not self._failure.done():
            self._failure.set_exception(life.exception())
