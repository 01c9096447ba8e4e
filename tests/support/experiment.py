"""The production `paper` method with errors of one's choice, and a record of all that it did."""

import asyncio
from typing import NamedTuple

import numpy as np

from peerd.solver.loop import descend
from peerd.solver.methods import Curvature, choose_settings
from peerd.solver.paper import Paper
from peerd.solver.run import Progress, Run
from peerd.solver.settings import SolverConfig
from tests.support.queues import groups


class Trace(NamedTuple):
    replicas: np.ndarray  # by iteration, peer, start and coordinate
    synced_at: list  # the iteration of each sync
    steps: list  # (k, x, h) for every step of every peer, also those taken back


def on_the_sphere(rng, radius, shape):
    directions = rng.normal(size=shape)
    return directions * (radius / np.linalg.norm(directions, axis=-1, keepdims=True))


class NoisyCodec:
    """Sends a vector whole; the receiving end adds `error()`."""

    def __init__(self, error=None):
        self._error = error

    def encode(self, vector):
        self.held = vector
        return vector.tobytes(), 0.0

    def decode(self, payload):
        self.held = np.frombuffer(payload) + np.ravel(self._error())
        return self.held


class Copies:
    """One quadratic for each start, side by side, with an error of its own on the gradient."""

    def __init__(self, part, error):
        self._hessian, self._linear, self._error = 2 * part[0].T @ part[0], part[1], error

    def value_and_gradient(self, x):
        x = x.reshape(-1, self._linear.size)
        gradient = x @ self._hessian + self._linear
        return float(np.vdot(x, gradient + self._linear)) / 2, (gradient + self._error()).ravel()


class Watched(Paper):
    """With a `period`, a count of steps takes the trigger's place."""

    def __init__(self, run, error, period):
        senders = iter([None, *run.group.graph.neighbours[run.group.me]])  # as Paper asks for them

        def codec(size, epsilon):
            sender = next(senders)
            return NoisyCodec(lambda: error(run.group.me, sender, self.x))

        super().__init__(run, codec)
        self.progress, self.period, self.takes_back = run.progress, period, period is None
        self.x, self.k = run.progress.x, 0
        self.path, self.synced_at, self.steps = {0: self.x}, [], []

    async def step(self, x, h):
        self.steps.append((self.k, x, h))
        self.x = self.path[self.progress.iterations + 1] = await super().step(x, h)
        self.k += 1
        return self.x

    async def fires(self, x, k):
        if self.period is None:
            return await super().fires(x, k)
        self.progress.iterations += 1
        return k == self.period

    async def average(self, x):
        self.x = self.path[self.progress.iterations] = await super().average(x)
        self.k = 0
        self.synced_at.append(self.progress.iterations)
        return self.x


def trace(parts, starts, *, link_error=None, own_error=None, period=None, graph="mesh", **solver):
    """Run from each row of `starts` at once, which needs a `period` or r = 0 if there are several.

    `link_error(receiver, sender, replica)` is added to a gradient at the end of one link, and
    `own_error()` at its source, so that every peer gets the same.
    """
    config = SolverConfig(method="paper", tolerance=0, **solver)
    assert len(starts) == 1 or period or config.r == 0

    async def compute(job, operations):
        return job()

    async def peer(group, part):
        settings = choose_settings(config, Curvature(np.inf, 0, 0), group.graph)
        objective, progress = Copies(part, own_error or float), Progress(starts.ravel())
        run = Run(group, objective, settings, progress, compute, lambda _: None)
        method = Watched(run, link_error or (lambda *_: 0.0), period)
        await descend(method, progress.x)
        return method

    async def swarm():
        return await asyncio.gather(*map(peer, groups(graph, len(parts))[0], parts))

    peers = asyncio.run(swarm())
    iterations = range(config.max_iterations + 1)
    replicas = np.array(
        [[peer.path[s].reshape(starts.shape) for peer in peers] for s in iterations]
    )
    synced_at = [s for s in peers[0].synced_at if s in iterations]
    return Trace(replicas, synced_at, [step for peer in peers for step in peer.steps])
