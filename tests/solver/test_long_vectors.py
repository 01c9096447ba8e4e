"""What changes from a few thousand weights on: the code, the last check, and the moments' route."""

import numpy as np
import pytest
from scipy import sparse

from peerd.solver import measured
from tests.simulator.scenarios import Diagonal
from tests.simulator.swarm import Swarm
from tests.study.test_curious import listening
from tests.support import problems
from tests.support.problems import relative_error, skewed


@pytest.mark.parametrize("keys", [False, True])
@pytest.mark.parametrize("solver", [{}, {"method": "gd"}, {"max_iterations": 3, "tolerance": 0}])
def test_the_last_check_finds_the_true_norm_in_an_eighth_of_the_bytes(keys, solver):
    rng = np.random.default_rng(0)
    shards = [Diagonal(rng, 6000) for _ in range(4)]
    with listening() as messages:
        run = Swarm(shards, solver=solver, keys=keys).run()
    last, first = (
        np.linalg.norm(sum(shard.value_and_gradient(x)[1] for shard in shards))
        for x in (run.result.model.x, np.zeros(6000))
    )
    assert run.result.gradient_norm == pytest.approx(last, rel=3e-4)
    assert run.result.status == "max_iterations" or last <= 1e-6 * first
    checks = [len(one.data) for one in messages if "Measured._check" in one.callers]
    assert run.result.syncs == 0 and sum(checks) / 4 < 0.75 * 6000 * (1.5 if keys else 1.1)


@pytest.mark.parametrize("solver", [{"memory": 3}, {"method": "gd"}])
def test_preparing_the_step_during_a_sum_changes_no_bit(solver, monkeypatch):
    rng = np.random.default_rng(0)
    shards = [Diagonal(rng, 3000) for _ in range(3)]
    plain = Swarm(shards, solver=solver).run().result
    monkeypatch.setattr(measured, "_VERY_LONG", 3000)
    prepared = Swarm(shards, solver=solver).run().result
    assert prepared.status == "converged" and prepared.rounds == plain.rounds > 4
    assert prepared.model.x.tobytes() == plain.model.x.tobytes()


def test_a_gradient_with_a_few_large_coordinates():
    rng = np.random.default_rng(0)
    shards = [Diagonal(rng, 3000) for _ in range(3)]
    for shard in shards:
        shard.curvature[:5] *= 1e3
        shard.linear[:5] *= 1e5
    result = Swarm(shards, solver={"tolerance": 1e-12}).run().result
    right = -sum(s.linear for s in shards) / sum(s.curvature for s in shards)
    assert result.status == "converged" and result.rounds < 120
    np.testing.assert_allclose(result.model.x, right, atol=1e-7)


@pytest.mark.parametrize("keys", [False, True])
@pytest.mark.parametrize("offset", [0.0, 1e7])
def test_the_moments_of_many_columns_with_gaps(keys, offset):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(120, 701)) + offset, np.arange(120) % 2
    X[rng.random(X.shape) < 0.05] = np.nan
    problem = {"missing": "mean", "l2": 1.0}
    model = Swarm(skewed(X, y), problem, {"method": "lbfgs"}, keys=keys).run().result.model
    filled = np.where(np.isnan(X), np.nanmean(X, axis=0), X) - offset
    assert relative_error(model.coef, problems.pooled_fit(filled, y, l2=1.0)[0]) < 1e-4


def test_sparse_rows_with_more_columns_than_rows():
    X = sparse.csr_array(sparse.random(90, 9000, 0.02, random_state=0))
    y = np.arange(90) % 3
    wide, dense = (
        Swarm(skewed(rows, y), {}, {"tolerance": 1e-9}).run().result.model
        for rows in (X, X.toarray())
    )
    assert relative_error(wide.coef, dense.coef) < 1e-6
