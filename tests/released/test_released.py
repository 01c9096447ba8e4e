"""Files that a release wrote still open, resume and predict. `make.py` says how they were made."""

import asyncio
import io
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import peerd
from peerd.cli.main import main
from peerd.transport.ports import reserve_ports
from tests.support import problems

CASES = sorted(path.parent for path in Path(__file__).parent.glob("*/*/peers.toml"))
LINEAR = [case for case in CASES if (case / "predictions.csv").exists()]
PEERS = (1, 2, 3)


def each(cases):
    assert cases
    return pytest.mark.parametrize(
        "case", cases, ids=lambda case: f"{case.parent.name}-{case.name}"
    )


def stored(case, name, out="finished", peer=1):
    return case / out / f"peer-{peer}" / name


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
    common = {"out": folder / out, "on_round": rounds.append}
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


@each(LINEAR)
def test_a_model_predicts_as_it_did(case, capsys):
    (rows,), expected = case.glob("new.*"), pd.read_csv(case / "predictions.csv")
    assert main(["predict", str(stored(case, "model.npz")), str(rows)]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    pd.testing.assert_frame_equal(printed, expected, rtol=1e-12, atol=0)
    if not expected.isna().any(axis=None):  # in Python, a row that is dropped has no place
        model = peerd.Model.load(stored(case, "model.npz"))
        for X in (rows, *([pd.read_csv(rows)] if rows.suffix == ".csv" else [])):
            assert model.predict(X).tolist() == expected["prediction"].tolist()
            np.testing.assert_allclose(model.predict_proba(X), expected.iloc[:, 1:], rtol=1e-12)


@each(CASES)
@pytest.mark.parametrize("losers", [(), (1, 3)], ids=["everywhere", "at-one-peer"])
async def test_an_unfinished_checkpoint_resumes(case, copy, losers):
    for peer in losers:
        shutil.rmtree(copy / "unfinished" / f"peer-{peer}")
    results, rounds = await resume(copy, "unfinished")
    before = json.loads(stored(case, "result.json", "unfinished", 2).read_bytes())
    assert min(line.round for line in rounds) > before["rounds"] > 1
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
    with np.load(stored(case, "model.npz")) as right:
        assert problems.relative_error(results[0].model.x, right["x"]) < 1e-14
    assert stored(copy, "model.npz").exists()


@pytest.mark.parametrize(
    ("name", "status"),
    [("logistic/finished", "converged"), ("quadratic-paper/unfinished", "interrupted")],
)
def test_a_report_is_made(name, status, tmp_path):
    folder, page = Path(__file__).parent / "56eae43" / name, tmp_path / "report.html"
    assert main(["report", str(folder), "--out", str(page)]) == 0
    assert status in page.read_text(encoding="utf-8").lower()
