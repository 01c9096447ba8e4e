"""The examples of docs/objectives.md and docs/study.md, as typed but for the ports."""

import re
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.optimize import least_squares, minimize

import peerd
from peerd.network.transport.ports import reserve_ports
from tests.support.processes import PEERD

DOCS = Path(__file__).parents[1] / "docs"


def run_example(site, name):
    """Return the example's folder and its solution."""
    folder = shutil.copytree(DOCS / "examples" / name, site.folder / "docs" / "examples" / name)
    ports = iter(site.enter_context(reserve_ports(3)))
    text = re.sub(r":71\d\d", lambda _: f":{next(ports)}", (folder / "peers.toml").read_text())
    (folder / "peers.toml").write_text(text)
    blocks = re.findall(r"```sh\n(.*?)```\n\n.*?`(\[.*?\])`", page(), re.DOTALL)
    ((script, promised),) = [block for block in blocks if name in block[0]]
    for program, *arguments in map(shlex.split, script.splitlines()):
        output = site.spawn([*{"python": [sys.executable], "peerd": PEERD}[program], *arguments])
        printed = output.finish()
    assert printed.strip() == promised
    return folder, np.load(site.folder / "peerd-out" / name / "peer-1" / "model.npz")["x"]


def page():
    return (DOCS / "objectives.md").read_text()


def test_huber(site):
    folder, x = run_example(site, "huber")
    table = np.vstack([np.loadtxt(f, delimiter=",", skiprows=1) for f in folder.glob("*.csv")])
    inputs, target = np.c_[table[:, :-1], np.ones(len(table))], table[:, -1]
    robust = least_squares(lambda w: inputs @ w - target, np.zeros(4), loss="huber", f_scale=0.2)
    np.testing.assert_allclose(x, robust.x, atol=1e-3)
    assert round(np.linalg.lstsq(inputs, target)[0][-1]) == 8


def test_allocation(site):
    folder, prices = run_example(site, "allocation")
    needs = [tomllib.loads((folder / f"site-{i}.toml").read_text()) for i in (1, 2, 3)]
    demand, weight = (np.array([need[key] for need in needs]) for key in ("demand", "weight"))
    primal = minimize(
        lambda use: (weight.ravel() * (use - demand.ravel()) ** 2).sum() / 2,
        np.ones(6),
        bounds=[(0, None)] * 6,
        constraints={"type": "eq", "fun": lambda use: use.reshape(3, 2).sum(axis=0) - [10, 6]},
        tol=1e-12,
    )
    np.testing.assert_allclose(np.maximum(demand - prices / weight, 0).ravel(), primal.x, atol=1e-4)


def test_the_study_as_its_page_tells_it(site):
    page = (DOCS / "study.md").read_text()
    shutil.copytree(DOCS / "examples" / "study", site.folder, dirs_exist_ok=True)
    settings = (site.folder / "peers.toml").read_text()
    assert re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1] in settings
    for fixed, free in zip((7100, 7102, 7104), site.enter_context(reserve_ports(3)), strict=True):
        settings = settings.replace(f':{fixed}"', f':{free}"')
    (site.folder / "peers.toml").write_text(settings)
    outputs = [
        site.spawn(
            [sys.executable, *line.replace("peerd ", "-m peerd ").removeprefix("python ").split()]
        ).finish()
        for line in re.findall(r"```sh\n(.*)\n```", page)
    ]
    assert f"```\n{outputs[2]}```" in page and "warning" not in outputs[1]
    assert "forest plot" in (site.folder / "peerd-out" / "report.html").read_text()

    frame = pd.concat({k: pd.read_csv(site.folder / f"site-{k}.csv") for k in (1, 2, 3)})
    X = pd.get_dummies(frame.reset_index(0, names="site"), columns=["site"], drop_first=True)
    theirs = sm.Logit(X.pop("diagnosis") == "malignant", sm.add_constant(X * 1.0)).fit(disp=False)
    ours = peerd.Model.load(site.folder / "peerd-out/peer-1/model.npz").summary()
    np.testing.assert_allclose([ours["estimate"], ours["std_error"]], [theirs.params, theirs.bse])
