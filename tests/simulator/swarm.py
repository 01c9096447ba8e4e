"""Production peers on the in-memory links, with crashes and unlike arithmetic."""

import asyncio
import contextlib
import math
import random
from dataclasses import dataclass, field
from pathlib import Path
from unittest.mock import patch

import msgspec
import numpy as np
import zmq
from zmq.utils import z85

from peerd.core.errors import PeerLostError
from peerd.core.log import get_logger
from peerd.network.codecs import Rotation
from peerd.network.membership.network import Network
from peerd.network.transport.keyring import Keyring
from peerd.network.transport.keys import Keys
from peerd.node.checkpoint import Checkpoint
from peerd.node.config import parse_config
from peerd.node.equipment import Equipment
from peerd.node.graph import build_graph
from peerd.node.inputs import build_source
from peerd.node.peer import Peer
from peerd.node.store import Store
from peerd.solver import whitening
from peerd.solver.run import Local
from peerd.solver.steps import GradientStep, LbfgsStep
from peerd.solver.whitening import Whitening
from tests.simulator import clock
from tests.simulator.links import MemoryLinks, Weather, Wires

# Beside the gradient: what goes through BLAS, and for good measure a rotation and a plain step.
_ROUND_DIFFERENTLY = [
    (Rotation, "backward"),
    (LbfgsStep, "_weights_of_rows"),
    (GradientStep, "propose"),
    (Whitening, "newton_step"),
    (Whitening, "trusted_step"),
    (whitening, "_inverse_root"),
    (whitening, "_triangular"),
]


@dataclass(frozen=True)
class Crash:
    peer: int
    at_frame: int  # of all that the peer has sent, in any of its lives
    down_s: float  # infinite for a peer that never returns, whose outcome is None
    keeps_checkpoint: bool = True


class MemoryStore(Store):
    """Goes through bytes like a file, and stops writing the moment that its process dies."""

    def __init__(self, disk, links):
        self._disk, self._links = disk, links

    def load(self):
        raw = self._disk.get("checkpoint")
        return raw and msgspec.msgpack.decode(raw, type=Checkpoint)

    def save(self, checkpoint):
        if self._links.alive:
            self._disk["checkpoint"] = msgspec.msgpack.encode(checkpoint)
            self._disk["finished"] = checkpoint.snapshot.ending is not None

    def write_result(self, result):
        if self._links.alive:
            self._disk["result"] = result


@dataclass
class Swarm:
    """After `run`, `outcomes` has each peer's Result, or the error that it raised."""

    shards: list  # None for a relay
    problem: dict = field(default_factory=lambda: {"model": "quadratic"})
    solver: dict = field(default_factory=dict)
    network: dict = field(default_factory=dict)
    privacy: dict = field(default_factory=dict)
    keys: bool = False  # and so masks, with three sites or more
    weather: Weather = field(default_factory=Weather)
    crashes: tuple = ()
    last_bits: bool = False
    gradient_s: dict = field(default_factory=dict)  # by peer
    start_s: dict = field(default_factory=dict)
    absent: tuple = ()  # never started, and their outcome is None
    outbound: tuple = ()  # these have no address
    closed: tuple = ()  # these have one, and accept nothing
    one_port: tuple = ()
    disks: dict = field(default_factory=dict)
    columns: dict = field(default_factory=dict)  # the codebook
    seed: int = 0
    limit_s: float = 5000.0

    def run(self):
        self.ids = list(range(1, len(self.shards) + 1))
        tables = {"problem": self.problem, "solver": self.solver, "network": self.network}
        # Most tests' shards are tiny, and are not there to be told so.
        tables["privacy"] = self.privacy or (
            {"min_count": 1, "min_rows": 0} if self._has_tables() else {}
        )
        secrets = {i: z85.encode(random.Random(i).randbytes(32)) for i in self.ids}
        public = {i: zmq.curve_public(key) for i, key in secrets.items() if self.keys}
        self._keys = {i: Keys(secrets[i], public) for i in public}
        peers = [{"id": i, "address": f"127.0.0.1:{2 * i}"} for i in self.ids]
        for peer, shard in zip(peers, self.shards, strict=True):
            peer |= {"relay": True} if shard is None else {}
            if peer["id"] in self.outbound:
                del peer["address"]
        for peer in peers if self.keys else ():
            peer["public_key"] = public[peer["id"]].decode()
        self.config = parse_config(
            {**tables, "columns": self.columns, "peer": peers}, Path("simulated")
        )
        self.graph = build_graph(self.config, get_logger())
        self.rounds = {peer: [] for peer in self.ids}
        self.networks, self.left_s, self._lives = {}, {}, {}
        self._pending, self._random = list(self.crashes), random.Random(self.seed)
        self._rounding = np.random.default_rng(self.seed)
        with contextlib.ExitStack() as stack:
            for owner, name in _ROUND_DIFFERENTLY if self.last_bits else ():
                stack.enter_context(patch.object(owner, name, self._nudged(getattr(owner, name))))
            clock.run(self._main())
        return self

    @property
    def missed(self):
        """The relays that were left out of the last epoch, and have no result."""
        relays, ends = self.graph.relays, self.outcomes
        lacking = {p for p in relays if ends[p] is None or isinstance(ends[p], PeerLostError)}
        is_calm = not (self.crashes or self.absent or self.weather.cuts or self.start_s)
        return set() if is_calm else lacking

    @property
    def result(self):
        """The first peer's, after checking that all have the same one, unless they missed it."""
        results = [end for peer, end in self.outcomes.items() if peer not in self.missed]
        for result in results:
            if isinstance(result, Exception):
                raise result
        assert len({(r.model.x.tobytes(), r.status, r.iterations, r.syncs) for r in results}) == 1
        assert (
            len(
                {
                    (np.float64(r.model.covariance).tobytes(), repr(r.model.statistics))
                    for r in results
                }
            )
            == 1
        )
        return results[0]

    def _has_tables(self):
        objectives = any(hasattr(shard, "value_and_gradient") for shard in self.shards)
        return not objectives and self.problem.get("model") != "quadratic"

    async def _main(self):
        self.wires = Wires(self.weather, self.seed, (*self.outbound, *self.closed), self.one_port)
        self.wires.on_send = self._maybe_crash
        async with asyncio.timeout(self.limit_s):
            ends = await asyncio.gather(*map(self._supervise, self.ids), return_exceptions=True)
        self.outcomes = dict(zip(self.ids, ends, strict=True))
        self.ended_s = asyncio.get_running_loop().time()

    async def _supervise(self, me):
        if me in self.absent:
            return None
        await asyncio.sleep(self.start_s.get(me, 0))
        disk = self.disks.setdefault(me, {})
        while True:
            links = MemoryLinks(self.wires, me, self.graph.neighbours[me])
            crashed = asyncio.get_running_loop().create_future()
            self._lives[me] = links, crashed
            life = asyncio.create_task(self._live(me, links, disk))
            await asyncio.wait([life, crashed], return_when=asyncio.FIRST_COMPLETED)
            if not crashed.done():
                self.left_s[me] = asyncio.get_running_loop().time()
                return life.result()
            life.cancel()
            await asyncio.gather(life, return_exceptions=True)
            # Once a peer has saved the result the others may leave, and nobody could replace it.
            if not crashed.result().keeps_checkpoint and not disk.get("finished"):
                disk.clear()
            if crashed.result().down_s == math.inf:
                return None
            await asyncio.sleep(crashed.result().down_s)

    def _maybe_crash(self, sender):
        for crash in self._pending:
            if crash.peer == sender and crash.at_frame <= self.wires.frames[sender]:
                self._pending.remove(crash)
                self.wires.fired["crash"] += 1
                links, crashed = self._lives[sender]
                links.close()
                crashed.set_result(crash)
                return

    def _nudge(self, vector):
        """Every entry by the last bits of a typical one, as another order of summation would."""
        self.wires.fired["last bit"] += 1
        typical = abs(vector).sum() / max(vector.size, 1)
        return vector + self._rounding.integers(-2, 3, vector.shape) * 2.0**-52 * typical

    def _nudged(self, function):
        return lambda *arguments: self._nudge(function(*arguments))

    async def _live(self, me, links, disk):
        log = get_logger(peer=me)

        async def compute(job, operations=None):
            result = job()
            is_gradient = isinstance(result, Local)
            await asyncio.sleep(self.gradient_s.get(me, 0.001) if is_gradient else 0)
            if self.last_bits and is_gradient:
                return result._replace(gradient=self._nudge(result.gradient))
            return result

        async def write(job):
            await asyncio.sleep(0.005)
            return job()

        network = self.networks[me] = Network(
            me,
            self.graph,
            links,
            addresses=self.config.addresses,
            incarnation=1 + self._random.getrandbits(61),
            timeout_s=self.config.network.timeout,
            reroute=self.config.solver.method != "paper",
            log=log,
        )
        try:
            return await Peer(
                Equipment(
                    me,
                    self.config,
                    network=network,
                    source=build_source(self.config, me, self.shards[me - 1], log),
                    store=MemoryStore(disk, links),
                    compute=compute,
                    disk=write,
                    log=log,
                    on_round=self.rounds[me].append,
                    keyring=Keyring(me, self.config.sites, self._keys[me], self._random.randbytes)
                    if self.keys
                    else None,
                )
            ).run()
        finally:
            network.close()
            links.close()
