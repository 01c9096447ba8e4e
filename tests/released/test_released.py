"""Files that a release wrote still open, resume and predict. `make.py` says how they were made."""

import asyncio
import io
import json
import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import peerd
from peerd.cli.main import main
from peerd.network.transport.ports import reserve_ports
from peerd.node.checkpoint import read_checkpoint
from tests.support import problems

CASES = sorted(path.parent for path in Path(__file__).parent.glob("*/*/peers.toml"))
LINEAR = [case for case in CASES if (case / "predictions.csv").exists()]
TABLED = [case for case in CASES if (case / "summary.csv").exists()]
SURVIVAL = [case for case in CASES if any(case.glob("finished/*/baseline.csv"))]
PEERS = (1, 2, 3)


def each(cases):
    assert cases
    return pytest.mark.parametrize(
        "case", cases, ids=lambda case: f"{case.parent.name}-{case.name}"
    )


def stored(case, name, out="finished", peer=1):
    return case / out / f"peer-{peer}" / name


def problem_of(case):
    return tomllib.loads((case / "peers.toml").read_text())["problem"]


def assert_same_table(source, original, rtol):
    """Only the ratios may follow the released columns."""
    new, old = pd.read_csv(source), pd.read_csv(original)
    assert list(new)[old.shape[1] :] in ([], ["ratio", "ratio_low", "ratio_high"])
    pd.testing.assert_frame_equal(new.iloc[:, : old.shape[1]], old, rtol=rtol, atol=0)


def assert_keeps_arrays(path, original):
    with np.load(path) as new, np.load(original) as old:
        for name in {"x", "kind", "coef", "intercept", "features", "classes", "fill"} & set(old):
            np.testing.assert_array_equal(new[name], old[name], name, strict=True)


@pytest.fixture
def copy(case, site):
    """The case on free ports, with nothing else changed."""
    folder = shutil.copytree(case, site.folder / "case")
    ports = iter(site.enter_context(reserve_ports(len(PEERS))))
    path = folder / "peers.toml"
    path.write_text(re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda _: str(next(ports)), path.read_text()))
    for key in folder.glob("*.key"):
        key.chmod(0o600)
    return folder


async def resume(folder, out):
    """Return each peer's result, and the rounds that were computed for them."""
    path, rounds = folder / "peers.toml", []
    policy = next(folder.glob("policy.toml"), None)
    common = {"out": folder / out, "on_round": rounds.append, "policy": policy}
    results = await asyncio.gather(
        *(peerd.run_peer_async(path, peer, key=folder / f"{peer}.key", **common) for peer in PEERS)
    )
    assert not list(folder.rglob("checkpoint.unused-*"))
    assert {result.exit_code for result in results} == {0}
    return results, rounds


@each(CASES)
def test_a_model_opens_whole(case, tmp_path):
    peerd.Model.load(stored(case, "model.npz")).save(tmp_path / "model.npz")
    assert_keeps_arrays(tmp_path / "model.npz", stored(case, "model.npz"))
    if case in TABLED:
        table = pd.DataFrame(peerd.Model.load(tmp_path / "model.npz").summary())
        assert_same_table(io.StringIO(table.to_csv(index=False)), case / "summary.csv", 1e-9)


@each(LINEAR)
def test_a_model_predicts_as_it_did(case, capsys):
    (rows,), expected = case.glob("new.*"), pd.read_csv(case / "predictions.csv")
    site = {"site": 2} if problem_of(case).get("site_effects") else {}
    flags = [f"--site={peer}" for peer in site.values()]
    assert main(["predict", str(stored(case, "model.npz")), str(rows), *flags]) == 0
    assert_same_table(io.StringIO(capsys.readouterr().out), case / "predictions.csv", 1e-12)
    if not expected.isna().any(axis=None):  # in Python, a row that is dropped has no place
        model = peerd.Model.load(stored(case, "model.npz"))
        for X in (rows, *([pd.read_csv(rows)] if rows.suffix == ".csv" else [])):
            predicted = pd.Series(model.predict(X, **site).tolist(), name="prediction")
            pd.testing.assert_series_equal(predicted, expected["prediction"], rtol=1e-12, atol=0)
            if expected.shape[1] > 1:
                np.testing.assert_allclose(model.predict_proba(X), expected.iloc[:, 1:], rtol=1e-12)


def columns_of(table):
    rows = (re.split(r"  +", line) for line in table.splitlines())
    return {name: cells for name, *cells in zip(*rows, strict=True)}


@each(TABLED)
def test_a_model_has_the_table_that_it_had(case, capsys):
    assert main(["summary", str(stored(case, "model.npz")), "--csv"]) == 0
    assert_same_table(io.StringIO(capsys.readouterr().out), case / "summary.csv", 1e-9)
    assert main(["summary", str(stored(case, "model.npz"))]) == 0
    printed = capsys.readouterr().out
    _, table, below = (case / "summary.txt").read_text(encoding="utf-8").split("\n\n")
    # To fit 80 columns, a table with ratios may leave out z and the coefficient's own interval.
    now, before = columns_of(printed.split("\n\n")[1]), columns_of(table)
    spare = {"z", "95% interval"} if "its 95% interval" in before else set()
    assert now.items() <= before.items() and before.keys() - now.keys() <= spare
    # The title and the notes are free to change, and figures may be added.
    assert set(below.splitlines()[0].split(", ")) <= set(re.split(", |\n", printed))


@each(CASES)
@pytest.mark.parametrize("losers", [(), (1, 3)], ids=["everywhere", "at-one-peer"])
async def test_an_unfinished_checkpoint_resumes(case, copy, losers):
    for peer in losers:
        shutil.rmtree(copy / "unfinished" / f"peer-{peer}")
    results, rounds = await resume(copy, "unfinished")
    before = json.loads(stored(case, "result.json", "unfinished", 2).read_bytes())
    assert min(line.round for line in rounds) > before["rounds"] > 0
    with np.load(stored(case, "model.npz")) as right:
        assert all(problems.relative_error(r.model.x, right["x"]) < 1e-3 for r in results)
    log = stored(copy, "rounds.jsonl", "unfinished", 2).read_bytes()
    assert log.startswith(stored(case, "rounds.jsonl", "unfinished", 2).read_bytes())


@each(CASES)
async def test_a_finished_checkpoint_gives_its_result_again(case, copy):
    stored(copy, "model.npz").unlink()
    results, rounds = await resume(copy, "finished")
    assert not rounds
    for peer, result in zip(PEERS, results, strict=True):
        before = json.loads(stored(case, "result.json", peer=peer).read_bytes())
        for name in ("status", "method", "rounds", "iterations", "loss", "rows", "accuracy"):
            assert getattr(result, name) == before[name], name
        assert result.masked == before.get("masked", False)
    with np.load(stored(case, "model.npz")) as right:
        assert problems.relative_error(results[0].model.x, right["x"]) < 1e-14
    assert stored(copy, "model.npz").exists()


@each(TABLED)
@pytest.mark.parametrize("out", ["finished", "unfinished"])
async def test_a_checkpoint_leads_to_the_same_table_under_masks(case, copy, out):
    results, _ = await resume(copy, out)
    assert all(result.masked for result in results)
    table = pd.DataFrame(results[0].model.summary())
    right = pd.read_csv(case / "summary.csv")
    # `lbfgs` stops within a share of the whole solution, however small one coefficient is.
    slack = 1e-5 * right["estimate"].abs().max() * (results[0].method == "lbfgs")
    np.testing.assert_allclose(table["estimate"], right["estimate"], rtol=1e-4, atol=slack)
    np.testing.assert_allclose(table["std_error"], right["std_error"], rtol=1e-4)


@each([case for case in CASES if "cv" in problem_of(case).values()])
async def test_a_cross_validation_goes_on_from_its_middle(case, copy):
    begun = read_checkpoint(stored(case, "checkpoint", "unfinished", 2)).snapshot.search
    assert begun.deviances and begun.chosen is None
    results, _ = await resume(copy, "unfinished")
    curve = results[0].model.statistics.curve
    right = peerd.Model.load(stored(case, "model.npz")).statistics.curve
    assert curve.penalties == right.penalties
    assert curve.deviances[: len(begun.deviances)] == begun.deviances
    np.testing.assert_allclose(curve.deviances, right.deviances, rtol=1e-6)


@each(SURVIVAL)
@pytest.mark.parametrize("out", ["finished", "unfinished"])
async def test_each_site_gets_its_baseline_again(case, copy, out):
    for path in copy.rglob("baseline.csv"):
        path.unlink()
    await resume(copy, out)
    for peer in PEERS:
        right = stored(case, "baseline.csv", peer=peer)
        assert_same_table(stored(copy, "baseline.csv", out, peer), right, 1e-6)


@each(CASES)
@pytest.mark.parametrize("out", ["finished", "unfinished"])
def test_a_report_is_made(case, out, tmp_path):
    assert main(["report", str(case / out), "--out", str(tmp_path / "report.html")]) == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8").lower()
    status = json.loads(stored(case, "result.json", out).read_bytes())["status"]
    assert status.replace("_", " ") in page.replace("_", " ")
    assert ("survival" in page) == (case in SURVIVAL and out == "finished")
