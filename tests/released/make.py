"""How `56eae43/` was written: by that commit's peerd, from made-up data.

    git worktree add ../released 56eae43
    PYTHONPATH=../released .venv/bin/python -P tests/released/make.py tests/released/56eae43

Never write those files again with later code. A later release gets a folder of its own. Each case
has its inputs, the output of a run that was `finished` and of one left `unfinished`, and for a
linear model the release's predictions for `new.*`. The secret keys guard nothing.
"""

import asyncio
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.datasets import dump_svmlight_file

import peerd
from peerd.cli.template import toml_table
from peerd.transport.keys import create_key
from peerd.transport.ports import reserve_ports

PEERS = (1, 2, 3)
OBJECTIVE = """import numpy as np


class Bowl:
    dimension = 3

    def __init__(self, peer, path, options):
        self.centre = peer * np.array([1.0, -2.0, options["depth"]])

    def value_and_gradient(self, x):
        offset = (x - self.centre) * [1.0, 0.5, 0.2]
        return np.cosh(offset).sum(), np.sinh(offset) * [1.0, 0.5, 0.2]
"""
rng = np.random.default_rng(0)


def table(rows):
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 80, rows),
            "dose": rng.normal(2, 1, rows).round(3),
            "ward": rng.choice(["A", "B", "Süd"], rows),
            "grade": rng.integers(1, 4, rows),
        }
    )
    frame["stay"] = (frame.age / 20 + frame.dose + rng.normal(size=rows)).round(2)
    frame["outcome"] = pd.cut(frame.stay, [-99, 3.8, 5.2, 99], labels=["low", "mid", "high"])
    frame.loc[::7, "dose"] = np.nan
    return frame.astype({"outcome": object})


def tables(folder):
    table(30).to_csv(folder / "1.csv", index=False)
    table(30).to_csv(folder / "2.csv", index=False, sep=";", decimal=",", encoding="cp1252")
    table(30).to_parquet(folder / "3.parquet", index=False)
    table(6).to_csv(folder / "new.csv", index=False)
    return ["1.csv", "2.csv", "3.parquet"]


def matrices(folder):
    for name, rows in (("1.svm", 30), ("2.svm", 30), ("3.npz", 30), ("new.svm", 6)):
        X = rng.normal(size=(rows, 4)).round(2) * (rng.random((rows, 4)) < 0.7)
        y = np.where(X[:, 0] + rng.logistic(size=rows) > 0, 1, -1)
        if name.endswith(".npz"):
            np.savez(folder / name, X=X, y=y)
        else:
            dump_svmlight_file(X, y, str(folder / name), zero_based=False)
    return ["1.svm", "2.svm", "3.npz"]


def quadratics(folder):
    for peer in PEERS:
        np.savez(folder / f"{peer}.npz", B=rng.normal(size=(9, 3)), c=rng.normal(size=3))
    return [f"{peer}.npz" for peer in PEERS]


def objective(folder):
    (folder / "bowl.py").write_text(OBJECTIVE)
    return [None] * len(PEERS)


COLUMNS = {"categorical": ["ward", "grade"]}
CASES = {
    "logistic": (tables, {"target": "outcome", "drop": ["stay"], "missing": "mean", **COLUMNS}, {}),
    "ridge-lbfgs": (
        tables,
        {"model": "ridge", "target": "stay", "drop": ["outcome"], "missing": "drop", **COLUMNS},
        {"method": "lbfgs"},
    ),
    "logistic-gd": (matrices, {"l2": 0.2}, {"method": "gd"}),
    "quadratic-paper": (quadratics, {"model": "quadratic"}, {"method": "paper", "epsilon": 1e-4}),
    "custom": (objective, {"model": "bowl:Bowl", "options": {"depth": 3}}, {}),
}


async def fit(folder, out, stop_at=None):
    def on_round(line):
        if line.round == stop_at:
            everyone.cancel()

    everyone = asyncio.gather(
        *(
            peerd.run_peer_async(
                folder / "peers.toml",
                peer,
                key=folder / f"{peer}.key",
                out=folder / out,
                on_round=on_round if peer == 1 else None,
            )
            for peer in PEERS
        ),
        return_exceptions=True,
    )
    await asyncio.wait([everyone])
    for peer in PEERS:
        result = json.loads((folder / out / f"peer-{peer}" / "result.json").read_bytes())
        assert result["exit_code"] == (130 if stop_at else 0), result
    assert not stop_at or isinstance(everyone.exception(), asyncio.CancelledError)


for name, (write, problem, solver) in CASES.items():
    (folder := Path(sys.argv[1], name)).mkdir(parents=True)
    with reserve_ports(len(PEERS)) as ports:
        text = toml_table("[problem]", problem) + toml_table("\n[solver]", solver)
        for peer, port, data in zip(PEERS, ports, write(folder), strict=True):
            entry = {"id": peer, "address": f"127.0.0.1:{port}"} | ({"data": data} if data else {})
            entry["public_key"] = create_key(folder / f"{peer}.key")
            text += toml_table("\n[[peer]]", entry)
        (folder / "peers.toml").write_text(text)
        asyncio.run(fit(folder, "finished"))
        asyncio.run(fit(folder, "unfinished", stop_at=5))
    for rows in folder.glob("new.*"):
        command = ["-P", "-m", "peerd", "predict", folder / "finished/peer-1/model.npz", rows]
        (folder / "predictions.csv").write_bytes(
            subprocess.check_output([sys.executable, *command])
        )
