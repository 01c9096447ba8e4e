"""A peer with no data changes no answer, and gets the model."""

import numpy as np
import pytest
from sklearn.datasets import load_iris

from tests.simulator.swarm import Swarm
from tests.support import problems


def with_relays(shards):
    return [None, shards[0], None, *shards[1:]]


@pytest.mark.parametrize("topology", ["mesh", "line"])
@pytest.mark.parametrize(
    ("problem", "method"),
    [({}, "auto"), ({}, "lbfgs"), ({"l2": 0.1}, "gd"), ({"standard_errors": "robust"}, "auto")],
)
def test_a_table(problem, method, topology):
    X, y = load_iris(return_X_y=True)
    shards, solver = problems.skewed(X[:, 1:2], y), {"method": method, "tolerance": 1e-9}
    plain = Swarm(shards, problem, solver).run().result
    relayed = Swarm(with_relays(shards), problem, solver, {"topology": topology}).run().result
    assert (relayed.method, relayed.rows, relayed.warnings) == (plain.method, None, [])
    for name in ("estimate", "std_error"):
        np.testing.assert_allclose(relayed.model.summary()[name], plain.model.summary()[name], 1e-6)


@pytest.mark.parametrize("method", ["newton", "lbfgs", "gd"])
def test_an_objective(method):
    parts, solver = problems.quadratics(2), {"method": method, "tolerance": 1e-9}
    result = Swarm(with_relays(parts), solver=solver).run().result
    assert result.model.kind == "quadratic"
    assert problems.relative_error(result.model.x, problems.optimum(parts)) < 1e-7
