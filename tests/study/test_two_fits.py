"""A fit needs only rows, settings and a group, so one set of connections serves several."""

import asyncio
import contextlib
from dataclasses import replace

import numpy as np
import statsmodels.api as sm

from peerd.core.log import get_logger
from peerd.models.problem import ProblemConfig
from peerd.network.collectives.notes import Notes
from peerd.network.membership.network import Network
from peerd.network.transport.keyring import Keyring
from peerd.network.transport.keys import create_key
from peerd.network.transport.sockets import SocketLinks
from peerd.node.config import load_config
from peerd.node.graph import build_graph
from peerd.node.inputs import build_source
from peerd.node.meeting import Meeting
from peerd.node.site import load_keys
from peerd.solver.settings import SolverConfig
from peerd.study.fit import fit
from peerd.study.introduction import Introduction
from peerd.study.request import Request
from tests.study.test_few_rows import patients

FITS = [
    (ProblemConfig(target="y", features=("age", "a"), l2=0.0), SolverConfig(), sm.Logit),
    (
        ProblemConfig(model="poisson", target="visits", features=("bmi", "dose", "b")),
        SolverConfig(method="lbfgs", tolerance=1e-9),
        sm.Poisson,
    ),
]


async def life(config, me):
    log, keys = get_logger(), load_keys(config, me, None, None)
    graph, keyring = build_graph(config, log), Keyring(me, config.sites, keys)
    links = SocketLinks(me, config.addresses, graph.neighbours[me], keys, private=True)
    network = Network(me, graph, links, addresses={}, incarnation=me, timeout_s=60, log=log)
    meeting, groups = Meeting(me, {}, keyring, wants_masks=True), []
    meeting.know_data(None if me == 1 else f"the rows of {me}")

    async def epoch():
        groups.append(group := await network.assemble())
        await meeting.meet(group, Introduction())
        models = []
        for problem, solver, _ in FITS:
            rows = build_source(
                replace(config, problem=problem), me, None if me == 1 else patients(me), log
            )
            rows.load()
            solution, terms, findings, _ = await fit(
                Request(solver, secret=keyring.draw_secret()), rows, group
            )
            models.append(rows.beside(tables=True).outputs(terms, solution.progress.x, findings)[0])
        await group.pool(Notes())
        return models

    with contextlib.closing(links), contextlib.closing(network):
        models = await network.epochs.run(epoch)
        await network.part(None)
    assert len(groups) == 1 and groups[0].masks is not None
    return models


async def test_two_fits_on_one_set_of_connections_and_masks(site):
    each = {i: {"public_key": create_key(site.folder / f"keys/peer-{i}.key")} for i in range(1, 5)}
    config = load_config(site.configure(4, {}, each=each | {1: each[1] | {"relay": True}}))
    pooled = {name: np.concatenate([patients(i)[name] for i in (2, 3, 4)]) for name in patients(0)}
    for models in await asyncio.gather(*(life(config, me) for me in config.peers)):
        for model, (problem, _, oracle) in zip(models, FITS, strict=True):
            X = sm.add_constant(np.column_stack([pooled[name] for name in problem.features]))
            right = oracle(pooled[problem.target], X).fit(disp=False)
            np.testing.assert_allclose(model.summary()["estimate"], right.params, rtol=1e-6)
            np.testing.assert_allclose(model.summary()["std_error"], right.bse, rtol=1e-6)
