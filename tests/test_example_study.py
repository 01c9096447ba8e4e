"""The made-up hospitals: their one command, their notebook, and the docs that ask them."""

import asyncio
import contextlib
import io
import json
import os
import re
import runpy
import shlex
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

import peerd
from peerd.api.background import Background
from peerd.network.transport.keys import create_key
from peerd.network.transport.ports import reserve_ports
from peerd.node.config import load_config
from peerd.node.serving.opening_up import open_server
from peerd.node.site import Site as Machine
from peerd.study.analyses import ANALYSES
from tests.support import r
from tests.support.processes import Site
from tests.test_docs import ROOT, named_in

EXAMPLE = Path("docs", "examples", "hospitals")
FORMULA = "disease ~ age + sex + smoker + chol"


def copy_example(folder):
    shutil.copytree(
        ROOT / EXAMPLE, folder, ignore=shutil.ignore_patterns("data"), dirs_exist_ok=True
    )


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """What `scripts/study` leaves in a fresh checkout, but for the install."""
    with Site(tmp_path_factory.mktemp("a checkout")) as site:
        copy_example(site.folder / EXAMPLE)
        (scripts := site.folder / "scripts").mkdir()
        shutil.copy(ROOT / "scripts" / "study", scripts)
        installed = f"use_venv() {{ venv={shlex.quote(sys.prefix)}; }}\n"
        (scripts / "venv.sh").write_text((ROOT / "scripts" / "venv.sh").read_text() + installed)
        assert "peerd-out/hospitals/report.html" in site.spawn(["scripts/study"]).finish()
    return site.folder / "peerd-out" / "hospitals"


@pytest.fixture(scope="module")
def pooled():
    """The plan's rows, before any hospital's format, codes or units."""
    script = runpy.run_path(str(ROOT / EXAMPLE / "make_data.py"))
    parts = {name: pd.DataFrame(script["patients"](name)) for name in script["SIZES"]}
    parts["east"]["chol"] = (parts["east"]["chol"] / 38.67).round(2) * 38.67
    rows = pd.concat(parts).reset_index(0, names="site").rename(columns={"male": "sex"})
    rows = rows.astype(dict.fromkeys(["sex", "smoker", "disease", "died"], int))
    return rows.assign(years=rows.days / 365.25).query("age >= 18").dropna().reset_index()


def table(out, name):
    return pd.read_csv(out / name / "table.csv")


def answers(out):
    return {file.parent.name: json.loads(file.read_text()) for file in out.glob("*/answer.json")}


def close(ours, theirs):
    np.testing.assert_allclose(np.array(ours, float), np.array(theirs, float), rtol=1e-5)


def test_the_plan_has_every_kind_and_all_is_released(out):
    found, report = answers(out), (out / "report.html").read_text()
    assert {answer["kind"] for answer in found.values()} == set(ANALYSES)
    assert all(answer["status"] == "done" and name in report for name, answer in found.items())


def test_the_reference_names_each_kinds_statistics_and_columns(out):
    known = named_in("answer.json") | named_in("peerd summary")
    for name, answer in answers(out).items():
        assert {*answer, *answer["statistics"], *table(out, name)} <= known, name


def test_the_flow_and_table_1_are_those_of_the_pooled_rows(out, pooled):
    assert table(out, "Patients").rows.iloc[-1] == len(pooled)
    cells = table(out, "Table 1").query("group == 'yes'").set_index(["column", "statistic"]).value
    ill = pooled.query("disease == 1")
    for name in ("age", "chol"):
        ours = cells[name][["mean", "sd", "q25", "median", "q75"]]
        close(ours, ill[name].describe()[["mean", "std", "25%", "50%", "75%"]])


def test_the_logistic_models_are_statsmodels(out, pooled):
    def fit(rows, formula=FORMULA):
        return smf.logit(formula, rows).fit(disp=False)

    whole, ours = fit(pooled), table(out, "Odds of disease")
    close([ours.estimate, ours.std_error], [whole.params, whole.bse])
    gain = whole.llf - fit(pooled, "disease ~ age + sex").llf
    close(table(out, "Choice of model").statistic[1], 2 * gain)
    own, scores = (table(out, x).set_index("site") for x in ("Smoking by hospital", "Validation"))
    for site, rows in pooled.groupby("site"):
        close(own.estimate[site], fit(rows).params["smoker"])
        errors = fit(pooled.drop(rows.index)).predict(rows) - rows.disease
        close(scores.brier[site], (errors**2).mean())


def test_the_survival_analyses_are_statsmodels(out, pooled):
    ill, curve = pooled.query("disease == 1"), table(out, "Survival").query("group == 'yes'")
    theirs = SurvfuncRight(ill.years, ill.died)
    steps = np.searchsorted(theirs.surv_times, curve.time, "right")
    close(curve.survival, np.append(1, theirs.surv_prob)[steps])
    log_rank = answers(out)["Survival"]["statistics"]["log_rank"]
    close(log_rank["statistic"], survdiff(pooled.years, pooled.died, pooled.disease)[0])
    formula = "years ~ disease + age + smoker"
    cox = smf.phreg(formula, pooled, status="died", strata="site", ties="efron").fit()
    ours = table(out, "Hazard of death")
    close([ours.estimate, ours.std_error], [cox.params, cox.bse])


def printed_by(code, names):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, names)
    return output.getvalue()


def test_the_notebook_has_the_outputs_of_its_cells(tmp_path, monkeypatch):
    """A cell's last line is its value. To renew them: jupyter execute --inplace notebook.ipynb"""
    copy_example(tmp_path)
    monkeypatch.chdir(tmp_path)
    text, names = Path("notebook.ipynb").read_text(), {}
    assert not re.search(r"/(home|tmp|work|Users)/", text)
    for cell in (cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"):
        *lines, last = cell["source"]
        exec("".join(lines), names)
        value = eval(last, names)
        saved = ["".join(x["data"]["text/plain"]) for x in cell["outputs"] if "data" in x]
        assert saved == ([] if value is None else [repr(value)])


@contextlib.asynccontextmanager
async def serving(folder):
    """As five of `peerd serve` would, without the cost of starting them."""
    with contextlib.ExitStack() as stack:
        lives = []
        for peer in range(1, 6):
            config = load_config(folder / "peers.toml", folder / f"site-{peer}.toml", fits=False)
            server = stack.enter_context(open_server(config, peer, Machine()))
            lives.append(asyncio.create_task(server.run()))
        yield
        for life in lives:
            life.cancel()
        await asyncio.gather(*lives, return_exceptions=True)


@pytest.fixture(scope="module")
def standing(tmp_path_factory):
    """A folder from which `peerd.connect("peers.toml", 6)` reaches the five."""
    with Site(tmp_path_factory.mktemp("standing")) as site:
        copy_example(folder := site.folder)
        runpy.run_path(str(folder / "make_data.py"), run_name="__main__")
        (folder / "keys").mkdir()
        ports = iter(site.enter_context(reserve_ports(5)))
        text = re.sub(r":71\d\d", lambda _: f":{next(ports)}", (folder / "peers.toml").read_text())
        for peer in range(1, 7):
            key = create_key(folder / "keys" / f"peer-{peer}.key")
            text = text.replace(f"id = {peer}\n", f'id = {peer}\npublic_key = "{key}"\n')
        (folder / "peers.toml").write_text(text)
        site.callback(Background(lambda: serving(folder)).close)
        yield site


def examples(page, language):
    """Each block of code, and the output that the page gives it, if any."""
    pattern = rf"```{language}\n(.*?)```\n(?:\n```text\n(.*?)```)?"
    found = re.findall(pattern, (ROOT / page).read_text(), re.DOTALL)
    assert found
    return found


@pytest.mark.parametrize("page", ["README.md", "docs/analyses.md", "docs/standing.md"])
def test_a_pages_python_prints_what_the_page_says(page, standing, monkeypatch):
    monkeypatch.chdir(standing.folder)
    names = {}
    for code, promised in examples(page, "python"):
        printed = printed_by(code, names)
        assert printed == promised or (not promised and page == "docs/standing.md")
    names["study"].close()


def test_the_plan_of_standing_md(standing):
    (plan,) = [code for code, _ in examples("docs/standing.md", "toml") if "[[analysis]]" in code]
    with peerd.connect(standing.folder / "peers.toml", 6) as study:
        assert {answer.status for answer in study.run(tomllib.loads(plan)).values()} == {"done"}


def test_the_readmes_site_file_is_part_of_the_examples():
    ((part, _),) = examples("README.md", "toml")
    assert set(part.splitlines()) <= set((ROOT / EXAMPLE / "site-2.toml").read_text().splitlines())


def test_from_r(standing):
    r.needs("reticulate")
    ((code, promised),) = examples("docs/analyses.md", "r")
    (standing.folder / "ask.R").write_text(code)
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    assert promised in standing.spawn(["Rscript", "ask.R"], env=environment).finish()
    assert "smoker=yes" in promised
