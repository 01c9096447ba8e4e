"""How the folders here were written: each by the commit that it is named for, from made-up data.

    git worktree add ../released f5e8918
    PYTHONPATH=../released .venv/bin/python -P tests/released/make.py tests/released/f5e8918

Never write those files again with later code. A later release gets a folder of its own. Each case
has its inputs, the output of a run that was `finished` and of one left `unfinished`, and for a
linear model the release's predictions for `new.*` and its table. The secret keys guard nothing.
"""

import asyncio
import functools
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from peerd.transport.keys import create_key
from peerd.transport.ports import reserve_ports
from sklearn.datasets import dump_svmlight_file

import peerd
from peerd.cli.template import toml_table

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


def patients(rows):
    """Ordinary enough for any guard: no rare cell, no far value, and events in every stratum."""
    age, dose = rng.integers(30, 80, rows), rng.uniform(1, 3, rows).round(2)
    sex, ward = (rng.permutation(np.resize(levels, rows)) for levels in (["f", "m"], list("ABC")))
    risk, years = (age - 55) / 30 - (dose - 2) / 2 + (ward == "B") / 2, rng.uniform(1, 3, rows)
    return pd.DataFrame(
        {
            "age": age,
            "dose": dose,
            "sex": sex,
            "ward": ward,
            "outcome": np.where(risk + rng.logistic(size=rows) > 0, "ill", "well"),
            "stay": (8 + 2 * risk + rng.normal(size=rows)).round(2),
            "years": years.round(2),
            "visits": rng.poisson(3 * years * np.exp(risk / 2)),
            "cost": rng.gamma(8, 10 * np.exp(risk / 2)).round(2),
            "days": np.ceil(rng.weibull(2, rows) * 60 * np.exp(-risk / 2)).astype(int),
            "died": rng.permutation(np.resize([1, 1, 1, 0], rows)),
            "count": rng.permutation(np.resize([1, 2, 3], rows)),
        }
    )


def study(columns, folder):
    for name, rows in (*((peer, 60) for peer in PEERS), ("new", 6)):
        patients(rows)[columns].to_csv(folder / f"{name}.csv", index=False)
    return [f"{peer}.csv" for peer in PEERS]


class Case(NamedTuple):
    write: object
    problem: dict
    solver: dict
    stop_at: int = 5  # the round in which the unfinished run is cancelled
    policy: dict | None = None


def of_patients(model, target, *others, method="auto", stop_at=3, policy=None, **problem):
    columns = ["age", "dose", *others, target]
    problem = {"model": model, "target": target, **problem}
    problem |= {"categorical": ["ward"]} if "ward" in others else {}
    return Case(functools.partial(study, columns), problem, {"method": method}, stop_at, policy)


COLUMNS = {"categorical": ["ward", "grade"]}
POLICY = {
    "masked": True,
    "min_rows": 10,
    "min_count": 3,
    "max_weights_per_row": 0.33,
    "columns": ["age", "dose", "ward", "outcome"],
    "allow_code": False,
}
RELEASES = {}
RELEASES["56eae43"] = {
    "logistic": Case(
        tables, {"target": "outcome", "drop": ["stay"], "missing": "mean", **COLUMNS}, {}
    ),
    "ridge-lbfgs": Case(
        tables,
        {"model": "ridge", "target": "stay", "drop": ["outcome"], "missing": "drop", **COLUMNS},
        {"method": "lbfgs"},
    ),
    "logistic-gd": Case(matrices, {"l2": 0.2}, {"method": "gd"}),
    "quadratic-paper": Case(
        quadratics, {"model": "quadratic"}, {"method": "paper", "epsilon": 1e-4}
    ),
    "custom": Case(objective, {"model": "bowl:Bowl", "options": {"depth": 3}}, {}),
}
RELEASES["f5e8918"] = {  # with keys and three sites, all of these are masked
    "logistic": of_patients(
        "logistic", "outcome", "ward", standard_errors="classical", policy=POLICY
    ),
    "linear": of_patients("linear", "stay", "ward", reference={"ward": "B"}, stop_at=2),
    "ridge": of_patients("ridge", "stay", "ward", method="lbfgs", stop_at=5),
    "poisson": of_patients(
        "poisson", "visits", "years", exposure="years", site_effects=True, standard_errors="robust"
    ),
    "gamma": of_patients("gamma", "cost", "ward"),
    "cox": of_patients(
        "cox", "days", "sex", "died", "count", event="died", strata=["sex"], weights="count"
    ),
    "lasso-cv": of_patients("logistic", "outcome", l1="cv", folds=3, stop_at=25),
}


async def fit(folder, out, stop_at=None):
    policy = {"policy": path} if (path := folder / "policy.toml").exists() else {}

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
                **policy,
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


def printed(*command):
    return subprocess.check_output([sys.executable, "-P", "-m", "peerd", *command])


release = Path(sys.argv[1])
print(f"writing {release.name} with {peerd.__file__}")
release.mkdir()  # which fails rather than write a release's files again
for name, case in RELEASES[release.name].items():
    (folder := release / name).mkdir()
    if case.policy:
        (folder / "policy.toml").write_text(toml_table("", case.policy).lstrip())
    with reserve_ports(len(PEERS)) as ports:
        text = toml_table("[problem]", case.problem) + toml_table("\n[solver]", case.solver)
        for peer, port, data in zip(PEERS, ports, case.write(folder), strict=True):
            entry = {"id": peer, "address": f"127.0.0.1:{port}"} | ({"data": data} if data else {})
            entry["public_key"] = create_key(folder / f"{peer}.key")
            text += toml_table("\n[[peer]]", entry)
        (folder / "peers.toml").write_text(text)
        asyncio.run(fit(folder, "finished"))
        asyncio.run(fit(folder, "unfinished", case.stop_at))
    model = folder / "finished/peer-1/model.npz"
    site = ["--site", "2"] if case.problem.get("site_effects") else []
    for rows in folder.glob("new.*"):
        (folder / "predictions.csv").write_bytes(printed("predict", model, rows, *site))
        if hasattr(peerd.Model, "summary"):
            (folder / "summary.csv").write_bytes(printed("summary", model, "--csv"))
            (folder / "summary.txt").write_bytes(printed("summary", model))
