"""Sites that code one thing in different ways are told, and those that merely differ are not."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets

import peerd
from peerd.cli.main import main
from peerd.tables.notices import in_full
from tests.simulator.swarm import Swarm


def sites(count=3, rows=40):
    rng = np.random.default_rng(0)
    return [
        pd.DataFrame(
            {
                "weight": rng.normal(75, 12, rows),
                "change": rng.normal(0, 2, rows),
                "fever": rng.normal(37.5, 0.7, rows),
                "smokes": rng.integers(0, 2, rows),
                "sex": rng.choice(["F", "M"], rows),
                "y": rng.choice(["high", "low"], rows),
            }
        )
        for _ in range(count)
    ]


def saved(folder, frames):
    paths = [folder / f"site-{peer}.csv" for peer in range(1, len(frames) + 1)]
    for frame, path in zip(frames, paths, strict=True):
        frame.to_csv(path, index=False)
    return paths


def warnings_of(shards, **problem):
    run = Swarm(shards, problem, {"max_iterations": 0}).run()
    return [in_full(result.warnings, result.pooled) for result in run.outcomes.values()]


PROBLEM = {"target": "y", "categorical": ["sex"], "missing": "mean"}
RECODED = [
    ("y", lambda c: c + ".", "target has 'high.', 'low.' where another site has 'high', 'low'"),
    ("y", lambda c: c.str[0].str.upper(), "target has 'H', 'L' where"),
    ("y", lambda c: (c == "high").astype(int), "target has '0', '1' where"),
    ("y", lambda c: c.replace("high", "hígh"), "target has 'hígh' where another site has 'high'"),
    ("sex", lambda c: c.map({"F": "female", "M": "male"}), "column 'sex' shares no level"),
    ("sex", lambda c: c.map({"F": 1, "M": 2}), "column 'sex' shares no level"),
    ("sex", lambda c: c.replace("F", "F."), "column 'sex' has 'F.' where another site has 'F'"),
    ("sex", lambda c: np.nan, "column 'sex' is empty"),
    ("weight", lambda c: np.nan, "column 'weight' is empty, so all 40"),
    ("weight", lambda c: c * 1000, "column 'weight' is about 1000 times larger"),
    ("weight", lambda c: c / 100, "column 'weight' is about 100 times smaller"),
    ("weight", lambda c: c * 2.2046, "column 'weight' is about 2."),
    ("weight", lambda c: c.mask(c.index < 3, -999), "column 'weight' has the value -999"),
    ("change", lambda c: c * 1000, "column 'change' is about"),
    ("fever", lambda c: c * 1.8 + 32, "column 'fever' is about 2."),
    ("smokes", lambda c: c + 1, "column 'smokes' has the values 1 and 2 where"),
]


@pytest.mark.parametrize("count", [2, 3, 6])
@pytest.mark.parametrize(("column", "recode", "text"), RECODED)
def test_the_odd_site_is_warned_by_name(tmp_path, count, column, recode, text):
    frames = sites(count)
    frames[-1][column] = recode(frames[-1][column])
    (warning,) = warnings_of(saved(tmp_path, frames), **PROBLEM)[-1]
    assert f"peer {count}'s {text}" in warning


def test_a_target_in_another_unit():
    X, y = datasets.load_diabetes(return_X_y=True)
    shards = [(X[:200], y[:200]), (X[200:], 1000 * y[200:])]
    assert "peer 2's target is about 1000 times" in warnings_of(shards, model="ridge")[1][0]


@pytest.mark.parametrize("count", [2, 3, 4, 10])
@pytest.mark.parametrize("name", ["digits", "iris", "wine", "breast_cancer", "diabetes"])
def test_sites_sorted_by_their_target_get_no_warning(name, count):
    data = getattr(datasets, f"load_{name}")()
    parts = np.array_split(np.argsort(data.target, kind="stable"), count)
    y = data.target_names[data.target] if name != "diabetes" else data.target
    model = "ridge" if name == "diabetes" else "logistic"
    assert not any(warnings_of([(data.data[at], y[at]) for at in parts], model=model))


@pytest.mark.parametrize(
    "levels",
    [
        [["north"], ["south"], ["east"]],
        [["a1", "a2"], ["b1", "b2"], ["c1", "c2"]],
        [["A+", "O"], ["A-", "O"], ["AB", "A", "O"]],
        [["I", "II"], ["II", "III"], ["III", "IV"]],
        [["A", "B"], ["AAA", "BBB", "A"], ["B", "AA"]],
        [["<5", "5"], ["5", ">5"], ["-5", "5"]],
    ],
)
def test_levels_that_merely_differ_get_no_warning(tmp_path, levels):
    frames = [f.assign(sex=np.resize(own, 40)) for f, own in zip(sites(), levels, strict=True)]
    assert not any(warnings_of(saved(tmp_path, frames), **PROBLEM))


def test_counts_and_warnings_reach_the_result_and_the_report_also_when_given_again(tmp_path):
    frames, out = sites(), tmp_path / "out"
    frames[2]["weight"] = np.nan
    frames[2].loc[:4, "y"] = np.nan
    for _ in range(2):
        (warning,) = peerd.run_swarm(saved(tmp_path, frames), out=out, **PROBLEM).warnings
        result = json.loads((out / "peer-3" / "result.json").read_text())
        assert result["warnings"] == [warning] and "'weight' is empty" in warning
        assert result["data"] == {
            "rows_used": 35,
            "rows_dropped": 5,
            "dropped": {"weight": 5, "y": 5},
            "filled": {"weight": 35},
        }
    assert main(["report", str(out)]) == 0
    page = (out / "report.html").read_text()
    assert all(text in page for text in ("is empty", "35 used, 5 dropped", "Classes: high, low"))


def test_the_swarms_summary_lists_classes_and_rows(site):
    frames = sites()
    frames[0].loc[:6, "sex"] = "NA"
    frames[2]["y"] += "."
    saved(site.folder, frames)
    site.configure(3, PROBLEM | {"data": "site-{id}.csv", "missing": "drop"})
    output = site.peerd("swarm", "--peers", "peers.toml").finish()
    assert "113 used, 7 dropped (7 missing in 'sex'), 0 cells filled" in output
    assert "high, high., low, low." in output and "warning: peer 3's target has" in output
