"""Separate processes on real sockets, against independent answers."""

import numpy as np
import psutil
import pytest
from sklearn.datasets import load_breast_cancer, load_diabetes, load_wine

from tests.support import problems
from tests.support.problems import GATED, QUADRATIC, relative_error
from tests.support.transcription import algorithm

GRAPHS = {
    "line": [[1, 2], [2, 3], [3, 4]],
    "star": [[1, 2], [1, 3], [1, 4]],
    **{f"random {s}": problems.random_edges(5, np.random.default_rng(s)) for s in (1, 2)},
}


def network(name):
    return {"topology": name} if " " not in name else {"edges": GRAPHS[name]}


def write_sorted_shards(folder, X, y):
    """Unequal sizes and sorted labels, so that some peers lack whole classes."""
    order = np.argsort(y, kind="stable")
    header = ",".join([*(f"c{i}" for i in range(X.shape[1])), "y"])
    for peer, rows in enumerate(np.split(order, [len(y) // 12, len(y) // 3, len(y) // 2]), 1):
        table = np.column_stack([X[rows], y[rows]])
        np.savetxt(folder / f"shard-{peer}.csv", table, "%.17g", ",", header=header, comments="")


@pytest.mark.parametrize(
    ("method", "standardize"), [("lbfgs", True), ("lbfgs", False), ("auto", False)]
)
@pytest.mark.parametrize(
    ("load", "model"),
    [(load_wine, "logistic"), (load_breast_cancer, "logistic"), (load_diabetes, "ridge")],
)
def test_the_pooled_fit(site, load, model, method, standardize):
    X, y = load(return_X_y=True)
    X = np.column_stack([X, np.full(len(y), 0.1)])
    write_sorted_shards(site.folder, X, y)
    problem = {"model": model, "data": "shard-{id}.csv", "target": "y", "standardize": standardize}
    site.configure(4, problem, {"method": method, "tolerance": 1e-8})
    site.run()
    saved, (coef, intercept) = site.model(), problems.pooled_fit(X, y, model, None, standardize)
    assert (saved["coef"].shape, saved["intercept"].shape) == (coef.shape, np.shape(intercept))
    assert relative_error(saved["coef"], coef) < 1e-4
    assert relative_error(saved["intercept"], intercept) < 1e-4
    assert list(saved["features"]) == [f"c{i}" for i in range(X.shape[1])]
    assert model == "ridge" or list(saved["classes"]) == sorted(set(y))
    result, rounds = site.result(), site.rounds()
    assert (result["format"], result["status"]) == (1, "converged")
    assert [line["round"] for line in rounds] == list(range(1, result["rounds"] + 1))
    assert sum(line["sync"] for line in rounds) == result["syncs"]
    assert result["method"] == method.replace("auto", "newton")
    assert min(result["bytes_sent"].values()) > 0 or method == "auto"


@pytest.mark.parametrize("method", ["lbfgs", "gd"])
@pytest.mark.parametrize("graph", GRAPHS)
def test_the_true_optimum_on_any_graph(site, graph, method):
    parts = problems.write_quadratics(site.folder, problems.quadratics(np.max(GRAPHS[graph])))
    site.configure(len(parts), QUADRATIC, {"method": method, "tolerance": 1e-9}, network(graph))
    site.run()
    x, right, result = site.model()["x"], problems.optimum(parts), site.result()
    assert relative_error(x, right) < 1e-7
    assert result["gradient_norm"] == pytest.approx(
        np.linalg.norm(problems.gradient(parts, x)), rel=1e-4
    )
    assert method == "lbfgs" or np.linalg.norm(x - right) <= result["bounds"]["distance"]


@pytest.mark.parametrize(
    ("graph", "epsilon", "r", "zeta"),
    [
        ("mesh", 1e-3, 0.015, None),
        ("mesh", 0.0, 0.0, None),
        ("line", 0.01, 0.03, 100.0),
        ("star", 1e-3, 0.3, 0.01),  # too small a ζ, so that the vote has something to decide
        ("random 1", 1e-3, 0.3, 0.01),
        ("random 2", 0.1, 0.03, 100.0),
    ],
)
def test_paper_is_its_transcription(site, graph, epsilon, r, zeta):
    edges = GRAPHS.get(graph)
    parts = problems.write_quadratics(site.folder, problems.quadratics(np.max(edges or 4)))
    settings = {"step": 0.5 / problems.curvatures(parts)[0], "r": r, "epsilon": epsilon}
    settings |= {"max_iterations": 150} | ({"zeta": zeta} if zeta else {})
    site.configure(
        len(parts), QUADRATIC, {"method": "paper", "tolerance": 0, **settings}, network(graph)
    )
    logs = site.run()
    x, iterations, syncs = algorithm(parts, edges=edges, **settings)
    result = site.result()
    assert relative_error(site.model()["x"], x) < 1e-9
    assert (result["status"], result["iterations"], result["syncs"]) == (
        "max_iterations",
        iterations,
        syncs,
    )
    assert (syncs < iterations) == (epsilon == 1e-3)
    assert logs[0].count("its degree") == (edges is not None)
    smoothness, convexity = np.sqrt(problems.curvatures(parts))
    admissible = r < convexity / (smoothness + convexity)
    assert logs[0].count("admissible") == (not admissible) == (result["bounds"] is None)


def test_only_neighbours_connect(site):
    problems.write_quadratics(site.folder, problems.quadratics(4))
    site.configure(4, GATED, network={"topology": "line"})
    (site.folder / "hold").write_text("3")
    peers = site.start_all()
    site.wait_for_round(3)
    owners = {port + channel: peer for peer, port in site.ports.items() for channel in (0, 1)}
    for peer, process in peers.items():
        connections = psutil.Process(process.pid).net_connections("tcp")
        dialled = {owners[c.raddr.port] for c in connections if c.raddr and c.raddr.port in owners}
        assert dialled == {peer - 1, peer + 1} & set(peers)
    (site.folder / "hold").unlink()
    for process in peers.values():
        process.finish()


def test_32_processes(site):
    parts = problems.write_quadratics(site.folder, problems.quadratics(32))
    site.configure(32, QUADRATIC, {"tolerance": 1e-9})
    site.peerd("swarm", "--peers", "peers.toml", "--out", "out").finish()
    assert relative_error(site.model()["x"], problems.optimum(parts)) < 1e-7
