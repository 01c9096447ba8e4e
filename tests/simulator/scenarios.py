"""From a seed to a swarm, its faults, and the checks on how it ends."""

import dataclasses
import math

import numpy as np

from peerd.network import topology
from peerd.network.links import Channel
from peerd.network.topology import edge
from tests.simulator.audit import watching_masks
from tests.simulator.links import Cut, Weather
from tests.simulator.swarm import Crash, Swarm
from tests.support import problems

# Any 80 seeds in a row cover every combination.
METHODS = ("lbfgs", "newton", "gd", "paper")
KINDS = ("bad network", "last bits", "everything", "crashes")
TOPOLOGIES = ("mesh", "ring", "line", "star", "random")

TOLERANCE = 1e-7
EPSILON = 1e-3


def describe(seed):
    return METHODS[seed // 20 % 4], KINDS[seed % 4], TOPOLOGIES[seed % 5]


def calm_swarm(seed, rng):
    method, _, shape = describe(seed)
    peers = int(rng.integers(2, 7))
    network = {"topology": shape}
    if shape == "random":
        network = {"edges": problems.random_edges(peers, rng)}
    solver = {
        "method": method,
        "tolerance": TOLERANCE,
        "checkpoint_interval": 10 ** rng.uniform(-2, 1),
    }
    solver |= {"epsilon": EPSILON, "zeta": 100.0} if method == "paper" else {}
    solver["bits"] = int(rng.choice([2, 4, 4, 4, 8]))
    if method == "newton":
        # The Hessian is sent exactly, in few bits over the tree, or in slices.
        width = int(rng.choice([3, 50, 75]))
        shards = [table(rng, 400 // peers + 6 * width, width) for _ in range(peers)]
        problem = [{}, {"standard_errors": "robust"}, {"model": "linear"}][rng.integers(3)]
        return Swarm(shards, problem, solver, network, seed=seed)
    if method != "paper" and rng.random() < 0.25:
        # Long enough for slices, and for messages of several chunks.
        shards = [Diagonal(rng, 5000) for _ in range(peers)]
    else:
        dimension = int(rng.integers(1, 13))
        shards = problems.quadratics(peers, dimension, seed, rows=4 * dimension + 4)
    return Swarm(shards, solver=solver, network=network, seed=seed)


def behind_firewalls(swarm, rng):
    """Add up to two relays, and close the ports of some peers, of which no two are neighbours."""
    network = swarm.network
    relays = 0 if swarm.solver["method"] == "paper" else int(rng.integers(3))
    shards = list(swarm.shards)
    for _ in range(relays):
        shards.insert(rng.integers(len(shards) + 1), None)
    ids = list(range(1, len(shards) + 1))
    if "edges" in network:
        network = {"edges": problems.random_edges(len(ids), rng)}
    one_port = tuple(peer for peer in ids if rng.random() < 0.5)
    swarm = dataclasses.replace(swarm, shards=shards, network=network, one_port=one_port)
    if relays and network.get("topology") == "mesh":  # the common case: all sites dial out
        outbound = tuple(peer for peer in ids if shards[peer - 1] is not None)
        return dataclasses.replace(swarm, outbound=outbound)
    edges = network.get("edges") or list(topology.TOPOLOGIES[network["topology"]](ids))
    shut = set()
    for peer in rng.permutation(ids).tolist():
        if not any(set(pair) <= shut | {peer} for pair in edges):
            shut.add(peer)
    outbound = tuple(peer for peer in sorted(shut) if rng.random() < 0.5)
    return dataclasses.replace(swarm, outbound=outbound, closed=tuple(shut - set(outbound)))


def table(rng, rows, width):
    X = rng.normal(rng.normal(size=width) / 4, size=(rows, width))
    return X, (X[:, 0] - X[:, 1] + rng.logistic(size=rows) > 0).astype(int)


class Diagonal:
    def __init__(self, rng, dimension):
        self.dimension, self.smoothness = dimension, 4.0
        self.curvature, self.linear = rng.uniform(1, 4, dimension), rng.normal(size=dimension)

    def value_and_gradient(self, x):
        return (self.curvature * x / 2 + self.linear) @ x, self.curvature * x + self.linear


def bad_weather(rng):
    return Weather(
        loss=rng.uniform(0, 0.3),
        duplication=rng.uniform(0.1, 0.3),
        reordering=rng.uniform(0.1, 0.3),
        latency_s=10 ** rng.uniform(-2.7, -1),
        hold_s=10 ** rng.uniform(-2, 0.5),
        until_s=rng.uniform(10, 60),
    )


def random_cuts(calm, rng):
    edges, start_s = calm.graph.edges(), rng.uniform(0, calm.ended_s / 2)
    island = set(rng.choice(calm.ids, rng.integers(1, len(calm.ids)), replace=False).tolist())
    across = frozenset(e for e in edges if (e[0] in island) != (e[1] in island))
    cuts = [Cut(across, start_s, rng.uniform(2, 60))]
    doomed = frozenset([edge(*calm.graph.spanning_tree().edges()[rng.integers(len(calm.ids) - 1)])])
    if calm.solver["method"] != "paper" and len(calm.graph.without(doomed).parts()) == 1:
        cuts.append(Cut(doomed, rng.uniform(0, 2)))
    elif rng.random() < 0.3:
        cuts.append(Cut(doomed, rng.uniform(0, 2), channels=(Channel.CHEAP,)))
    return tuple(cuts)


def random_crashes(calm, rng, may_lose):
    crashes = []
    for _ in range(rng.integers(1, 5)):
        peer = int(rng.choice(calm.ids))
        frames = calm.wires.frames[peer]
        # The greeting and the end are short and delicate, so they get more than their share.
        low, high = [(1, frames), (1, min(20, frames)), (max(1, frames - 12), frames)][
            rng.integers(3)
        ]
        down_s = 10 ** rng.uniform(-2, 1.6)
        crashes.append(Crash(peer, int(rng.integers(low, high + 1)), down_s, rng.random() < 0.6))
    for index, crash in enumerate(crashes):  # one relay may never return, if it can be spared
        lost = [edge(crash.peer, other) for other in calm.graph.neighbours[crash.peer]]
        if may_lose and crash.peer in calm.graph.relays and calm.graph.core(lost):
            crashes[index] = dataclasses.replace(crash, down_s=math.inf)
            return tuple(crashes)
    first = crashes[0]
    if rng.random() < 0.2:  # the whole swarm at about once
        crashes += [
            dataclasses.replace(first, peer=peer) for peer in calm.ids if peer != first.peer
        ]
    return tuple(crashes)


def simulate(seed):
    """Run one seed, check its outcome, and return the faulty swarm."""
    rng, kind = np.random.default_rng(seed), describe(seed)[1]
    calm = calm_swarm(seed, rng)
    calm.keys = seed % 7 < 3  # 3 and 7 divide none of the cycles of `describe`
    if seed % 3 == 1:
        calm = behind_firewalls(calm, np.random.default_rng([seed, 1]))
        assert calm.run().wires.fired["answer"], "no link was one-way"
    else:
        calm.run()
    check_answer(calm)
    faults = {}
    if kind in ("bad network", "everything"):
        faults["weather"] = bad_weather(rng)
    if kind in ("last bits", "everything"):
        faults["last_bits"] = True
    if kind in ("crashes", "everything"):
        faults["crashes"] = random_crashes(calm, rng, may_lose=kind == "crashes")
    if kind == "everything":
        weather, cuts = faults["weather"], random_cuts(calm, rng)
        # Long enough that the partition and the crashes cannot hide all of it.
        until_s = weather.until_s + cuts[0].length_s + sum(c.down_s for c in faults["crashes"])
        faults["weather"] = dataclasses.replace(weather, cuts=cuts, until_s=until_s)
        early = Crash(int(rng.choice(calm.ids)), int(rng.integers(1, 25)), rng.uniform(0, 5))
        faults["crashes"] += (early,)  # a cut may spare a peer the frames that the others count on
    with watching_masks() as drawn:
        swarm = dataclasses.replace(calm, disks={}, **faults).run()
    check_answer(swarm)
    masked = calm.keys and len(sites_of(calm)) > 2 and calm.solver["method"] != "paper"
    assert swarm.result.masked == bool(drawn) == masked
    check_faults_fired(kind, swarm.wires.fired)
    if kind == "bad network":
        assert swarm.result.model.x.tobytes() == calm.result.model.x.tobytes(), "the bits changed"
        assert (swarm.result.rounds, swarm.result.syncs) == (calm.result.rounds, calm.result.syncs)
    if kind == "last bits":
        assert swarm.result.syncs <= calm.result.syncs + 2, "rounding caused syncs"
    return swarm


def haunt():
    """Frames that outlive their epoch, which random delays produce too seldom to count on."""
    shards, crashes = problems.quadratics(3), (Crash(2, 20, 0.1),)
    plain, haunted = (
        Swarm(shards, crashes=crashes, weather=Weather(ghosts=ghosts)).run()
        for ghosts in (False, True)
    )
    assert haunted.result.model.x.tobytes() == plain.result.model.x.tobytes(), "the bits changed"
    assert haunted.result.rounds == plain.result.rounds
    assert haunted.wires.fired["ghost"] > 10, "too few faults fired"
    return haunted


def check_faults_fired(kind, fired):
    counts = {**fired, "weather": fired["loss"] + fired["duplication"] + fired["reordering"]}
    needed = {
        "bad network": {"weather": 3},
        "last bits": {"last bit": 4},
        "crashes": {"crash": 1},
        "everything": {"weather": 3, "last bit": 4, "crash": 1, "cut": 1},
    }[kind]
    for fault, least in needed.items():
        assert counts.get(fault, 0) >= least, f"too few faults fired: {dict(fired)}"


def sites_of(swarm):
    return [shard for shard in swarm.shards if shard is not None]


def check_table(swarm):
    """Newton's next step, as the test computes it, is negligible."""
    result, (X, y) = swarm.result, map(np.concatenate, zip(*sites_of(swarm), strict=True))
    assert result.status == "converged" and len(result.warnings) == (not result.confirmed)
    penalty = np.diag([*X.var(axis=0), 0]) * (not swarm.problem)
    X, x = np.c_[X, np.ones(len(X))], result.model.x
    mean, weights = X @ x, 1.0
    if result.model.kind == "logistic":
        mean = 1 / (1 + np.exp(-mean))
        weights = mean * (1 - mean)
    step = np.linalg.solve((X.T * weights) @ X + penalty, X.T @ (mean - y) + penalty @ x)
    assert np.linalg.norm(step) < 10 * TOLERANCE * np.linalg.norm(x), "not converged"
    assert (result.model.covariance is None) == (not swarm.problem)


def check_answer(swarm):
    """Against the gradient as the test computes it."""
    result = swarm.result
    if result.method == "newton":
        return check_table(swarm)

    def length(x, weights):
        return np.linalg.norm(
            sum(
                weight
                * (
                    s.value_and_gradient(x)[1]
                    if isinstance(s, Diagonal)
                    else problems.gradient([s], x)
                )
                for weight, s in zip(weights, sites_of(swarm), strict=True)
            )
        )

    x, even = result.model.x, [1] * len(sites_of(swarm))
    assert result.exit_code == 0, result.message
    if result.status == "converged":
        assert length(x, even) <= 1.001 * TOLERANCE * length(0 * x, even), "not converged"
    else:
        assert (result.method, result.status) == ("paper", "noise_floor")
        weights = [(len(swarm.graph.neighbours[peer]) + 1) / len(even) for peer in swarm.ids]
        assert length(x, weights) <= 2 * EPSILON * len(even), "outside the ball"
