import asyncio
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sklearn.datasets import load_iris

import peerd
from tests.support import problems


async def test_a_swarm_on_arrays_from_inside_a_running_loop(tmp_path):
    X, y = load_iris(return_X_y=True)
    names, original, rounds = np.array(["b", "a", "c"])[y], X.copy(), []
    shards = [(X[i : i + 50], names[i : i + 50]) for i in (0, 50, 100)]
    result = peerd.run_swarm(
        shards,
        l2=np.float64(0.01),
        tolerance=1e-9,
        topology="line",
        out=tmp_path,
        on_round=rounds.append,
    )
    coef, _ = problems.pooled_fit(X, names, l2=0.01)
    assert problems.relative_error(result.model.coef, coef) < 1e-6
    assert [line.round for line in rounds] == list(range(1, result.rounds + 1))
    assert np.array_equal(X, original)
    loaded = peerd.Model.load(tmp_path / "peer-3" / "model.npz")
    assert np.array_equal(loaded.to_sklearn().predict(X), result.model.predict(X))


def test_a_swarm_on_objectives():
    class Distance:
        dimension, initial_point = 2, (5.0, 5.0)

        def __init__(self, centre):
            self.centre = centre

        def value_and_gradient(self, x):
            x -= self.centre  # an objective may do as it likes with its argument
            return x @ x, 2 * x

    assert isinstance(Distance(0), peerd.Objective)
    rounds = []
    result = peerd.run_swarm([Distance(1), Distance(2)], on_round=rounds.append)
    assert rounds[0].loss == 2 * 16 + 2 * 9
    np.testing.assert_allclose(result.model.x, 1.5, rtol=1e-5)


def test_failures_are_raised():
    parts = problems.quadratics(2)
    with pytest.raises(peerd.InputError, match="did you mean 'tolerance'"):
        peerd.run_swarm(parts, tolerence=1)
    with pytest.raises(peerd.NumericalError, match="diverged"):
        peerd.run_swarm(parts, model="quadratic", method="gd", step=9)
    with pytest.raises(ZeroDivisionError):
        peerd.run_swarm(parts, model="quadratic", on_round=lambda line: 1 / 0)


async def test_one_blocking_peer_and_one_async_peer(site):
    parts = problems.write_quadratics(site.folder, problems.quadratics(2))
    path = site.configure(2, problems.QUADRATIC)
    with ThreadPoolExecutor() as pool:
        other = pool.submit(peerd.run_peer, path, 1)
        result = await peerd.run_peer_async(path, 2, data=parts[1])
    assert result.model.x.tobytes() == other.result().model.x.tobytes()
    assert problems.relative_error(result.model.x, problems.optimum(parts)) < 1e-4


async def test_cancelling_saves_and_frees_the_ports(site):
    problems.write_quadratics(site.folder, problems.quadratics(1))
    path, out = site.configure(1, problems.QUADRATIC), site.folder / "out"
    task = asyncio.create_task(
        peerd.run_peer_async(path, 1, out=out, on_round=lambda r: r.round == 3 and task.cancel())
    )
    await asyncio.wait([task])
    assert site.result()["status"] == "interrupted"
    rounds = []
    await peerd.run_peer_async(path, 1, out=out, on_round=rounds.append)
    assert rounds[0].round > 3


def test_using_it_configures_no_logging_and_loads_nothing_heavy():
    code = """
import logging, sys, structlog, peerd
peerd.run_swarm([([[1.0], [2.0]], [1.0, 3.0])] * 2, model="ridge")
assert not logging.root.handlers and not structlog.is_configured()
assert not {"scipy", "sklearn", "pyarrow", "prometheus_client"} & set(sys.modules)
assert all(getattr(peerd, name) for name in peerd.__all__)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
