"""Columns in every role are checked, and whoever reads the result hears of it."""

import json

import msgspec
import numpy as np
import pandas as pd
import pytest

import peerd
from peerd.cli.main import main
from tests.simulator.swarm import Swarm
from tests.study.test_curious import listening
from tests.study.test_few_rows import COX, POISSON, first, patients

PROBLEM = {"target": "y", "features": ["age", "bmi", "a"]}
LINEAR = {"model": "linear", "target": "dose"}


def remarks(changes, problem, keys=False):
    """As the relay has them."""
    shards = [change(patients(seed, 60)) for seed, change in enumerate(changes)]
    fit = Swarm([None, *shards], PROBLEM | problem, {"tolerance": 0.1}, keys=keys).run()
    assert len({json.dumps(end.pooled) for end in fit.outcomes.values()}) == 1
    return [tuple(remark.values()) for remark in fit.outcomes[1].pooled["warnings"]]


def same(frame):
    return frame


def changed(column, how):
    return lambda frame: frame.assign(**{column: how(frame[column])})


CASES = [
    ("age", first("age", 999, 999), {}, "gap_code"),
    ("age", first("age", 998, 999, -9), {}, "gap_code"),
    ("a", first("a", -9), {}, "gap_code"),
    ("a", first("a", 9, 9), {"categorical": ["a"]}, "gap_code"),
    ("y", first("y", -9, -9), {}, "gap_code"),
    ("dose", first("dose", -999), LINEAR, "gap_code"),
    ("days", first("days", 9999), COX, "gap_code"),
    ("n", first("n", 999), {"weights": "n"}, "gap_code"),
    ("u", first("u", -99), {"offset": "u"}, "gap_code"),
    ("u", first("u", 9999), {"exposure": "u", **POISSON}, "gap_code"),
    ("b", first("b", 99, 99), {"strata": ["b"], **COX}, "gap_code"),
    ("a", changed("a", lambda c: c + 1), {}, "coding"),
    ("a", changed("a", lambda c: c + 1), {"categorical": ["a"]}, "coding"),
    ("y", changed("y", lambda c: c + 1), {}, "coding"),
    ("y", changed("y", lambda c: c + 1), {"model": "poisson"}, "coding"),
    ("bmi", first("bmi", rest=0), {}, "constant"),
    ("bmi", first("bmi", rest=27), {}, "constant"),
    ("a", first("a", rest=0), {}, "constant"),
    ("a", first("a", rest=1), {"categorical": ["a"]}, "constant"),
    ("dose", first("dose", rest=0), LINEAR, "constant"),
    ("n", first("n", rest=1), {"weights": "n"}, "constant"),
    ("y", first("y", rest=0), COX, "constant"),
    ("u", changed("u", lambda c: c * 365), {"exposure": "u", **POISSON}, "unit"),
]


@pytest.mark.parametrize("keys", [False, True])
@pytest.mark.parametrize(("column", "change", "problem", "kind"), CASES)
def test_one_odd_site_is_named_with_its_column_and_kind(column, change, problem, kind, keys):
    found = remarks([same, same, change], problem, keys)
    assert [remark for remark in found if remark[2] != "unit" or remark[0] == 4] == [
        (4, column, kind)
    ]


@pytest.mark.parametrize(("column", "change", "problem", "kind"), CASES[:-1])
def test_so_are_several(column, change, problem, kind):
    found = remarks([same, same, change, change], problem)
    assert {(4, column, kind), (5, column, kind)} <= set(found)


def test_what_is_no_fault_gets_no_warning():
    by_site = [first("a", rest=value) for value in (0, 1, 1)]  # such as a kind of hospital
    assert remarks(by_site, {}) == []
    three_grades = [same, changed("a", lambda c: c + 1), first("a", 2, 2, 2)]
    assert remarks(three_grades, {}) == []
    assert remarks([first("age", 99, 98, 96)] * 2, {}) == []


@pytest.mark.parametrize("keys", [False, True])
@pytest.mark.parametrize("masked", [False, "auto"])
def test_the_same_rows_at_two_sites(tmp_path, keys, masked):
    frames = [patients(seed, 60).assign(ward=np.resize(["x", "y"], 60)) for seed in range(3)]
    frames[1].iloc[::-1, ::-1].to_csv(tmp_path / "again.csv", index=False)
    problem = {"target": "y", "categorical": ["ward"], "standard_errors": "classical"}
    privacy, shards = {"masked": masked}, [None, *frames, tmp_path / "again.csv"]
    fit = Swarm(shards, problem, privacy=privacy, keys=keys).run()
    for result in fit.outcomes.values():
        assert [text[:32] for text in result.warnings] == ["peers 3 and 5 hold the same rows"]
    shards[-1] = frames[1].assign(y=frames[1]["y"].to_numpy()[::-1])
    assert Swarm(shards, problem, privacy=privacy, keys=keys).run().result.warnings == []


def test_with_keys_equal_rows_give_tokens_that_differ_between_sites_and_runs():
    tokens = []
    for seed in (1, 2):
        with listening() as messages:
            Swarm([None] + [patients(0, 30)] * 3, PROBLEM, keys=True, seed=seed).run()
        hello = next(m.data for m in messages if m.sender == 1 and "Meeting._greet" in m.callers)
        tokens += msgspec.msgpack.decode(hello)[0][-1].values()
    assert len(set(tokens)) == 6


def test_a_relays_result_table_and_report_have_the_counts_and_no_value(site):
    frames = [patients(seed, 60) for seed in range(3)]
    frames[0].loc[:6, "bmi"], frames[1].loc[:3, "y"], frames[2].loc[:4, "age"] = (
        np.nan,
        np.nan,
        9999,
    )
    for peer, frame in enumerate(frames, 2):
        frame.to_csv(site.folder / f"{peer}.csv", index=False)
    site.configure(4, PROBLEM | {"data": "{id}.csv", "missing": "mean"}, each={1: {"relay": True}})
    for _ in range(2):  # the second gives the stored result
        relay, *_ = site.run()
        assert site.result(1)["pooled"] == {
            "rows_dropped": 4,
            "cells_filled": 7,
            "warnings": [{"site": 4, "column": "age", "kind": "gap_code"}],
        }
    (own,) = site.result(4)["warnings"]
    assert "has the value 9999" in own
    assert main(["report", str(site.path(1, ""))]) == 0
    table = str(peerd.Model.load(site.path(1, "model.npz")).summary())
    for text in (relay, table, site.path(1, "report.html").read_text().replace("&#39;", "'")):
        assert "4 rows dropped, 7 cells filled" in text and "peer 4's column 'age' has a" in text
        assert "value 9999" not in text


def test_a_record_that_repeats_is_noticed():
    frame = patients(0, 24).assign(record_id=range(24), visit_no=np.arange(24) % 12)
    frame = pd.concat([frame, frame.assign(age=frame["age"] + 1)])[
        ["age", "record_id", "visit_no", "dose"]
    ]
    (warning,) = peerd.run_swarm([frame], **LINEAR).warnings
    assert "'record_id' is fitted as a feature" in warning and "24 values have 48 rows" in warning
