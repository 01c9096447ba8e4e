"""`peerd.local_study`, on real sockets and threads. The data is made up."""

import asyncio
import gc
import threading

import numpy as np
import pandas as pd
import psutil
import pytest
from numpy.testing import assert_allclose

import peerd
from peerd.core.log import get_logger
from peerd.core.worker import on_the_loop
from peerd.node.serving.client import Client
from peerd.node.serving.holdings import Holdings
from tests.support.processes import wait_until

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame({"x": RNG.normal(size=120), "arm": RNG.choice(["<b>", "plain"], 120)})
ROWS["y"] = ROWS.x + RNG.normal(size=120)
SHARDS = [ROWS[:60], ROWS[60:]]
COLUMNS = {"x": {"label": "Dose"}, "y": {}, "arm": {"levels": ["plain", "<b>"]}}
FEW = f"x >= {np.sort(ROWS.x)[-8]}"


def assert_right(answer, rows=ROWS):
    assert (answer.status, answer.rows) == ("done", len(rows))
    assert_allclose(answer.table["estimate"], np.polyfit(rows.x, rows.y, 1)[::-1], rtol=1e-6)


@pytest.fixture(scope="module")
def study():
    with peerd.local_study(dict(zip(("bern", "<i>"), SHARDS, strict=True)), COLUMNS) as study:
        yield study


def test_a_list_with_a_drafted_codebook_and_policies_leaves_nothing(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    SHARDS[1].to_csv("second.csv", index=False, sep=";")
    policies = [{"release": {"min_rows": 100}}, {"file": {"delimiter": ";"}}]
    # The CSV reader opens a pipe once, and keeps it.
    peerd.local_study(["second.csv"], policy=policies[1]).close()
    threads, process = set(threading.enumerate()), psutil.Process()
    descriptors = process.num_fds()
    with peerd.local_study([SHARDS[0], "second.csv"], policy=policies) as study:
        assert sorted(study.columns["arm"]["levels"]) == ["<b>", "plain"]
        assert_right(study.fit("y ~ x", model="linear"))
        with pytest.raises(peerd.HeldError, match="by peer 1: rows"):
            study.where("x > 0").fit("y ~ x", model="linear")
    with pytest.raises(peerd.InputError, match="closed"):
        study.fit("y ~ x", model="linear")
    with pytest.raises(peerd.InputError, match="outside"):
        peerd.local_study(SHARDS, COLUMNS | {"x": {"range": [0, 1]}})
    wait_until(lambda: set(threading.enumerate()) <= threads, "the threads to end")
    wait_until(lambda: process.num_fds() <= descriptors, "the descriptors to close")
    assert [path.name for path in tmp_path.iterdir()] == ["second.csv"]
    gc.collect()  # a future tells of an exception that nobody saw only then
    assert "never retrieved" not in caplog.text


def test_a_dict_names_the_sites(study):
    wait_until(lambda: all(study.sites.values()))
    assert study.sites == {"bern": True, "<i>": True}
    assert study.columns["x"]["label"] == "Dose" and list(study.columns) == list(COLUMNS)


async def test_a_narrower_study_inside_a_running_loop_leaves_the_whole(study):
    narrower = study.derive(big="x > -0.5").where("big")
    assert_right(narrower.fit("y ~ x", model="linear"), ROWS[ROWS.x > -0.5])
    assert_right(study.fit("y ~ x", model="linear"))


def test_a_held_answer_is_raised_or_returned_and_both_kinds_are_escaped(study):
    with pytest.raises(peerd.HeldError, match=r"too few rows.*peerd approve") as caught:
        study.where(FEW).fit("y ~ 1", model="linear")
    held = caught.value.answer
    assert (caught.value.exit_code, held.status, held.table, held.model) == (5, "held", {}, None)
    assert "&lt;i&gt;" in held._repr_html_() and "<i>" not in held._repr_html_()
    plan = [
        {"name": "few", "formula": "y ~ 1", "where": FEW},
        {"name": "all", "formula": "y ~ arm"},
    ]
    answers = study.run({"analysis": [{"model": "linear", **one} for one in plan]})
    assert (answers["few"].status, answers["few"].request) == ("held", held.request)
    page = answers["all"]._repr_html_()
    assert ">arm=&lt;b&gt;</td>" in page and "<b>" not in page
    assert "arm=<b>" in str(answers["all"])


def test_a_mistake_is_caught_before_anything_is_sent(study, monkeypatch):
    monkeypatch.setattr(Client, "ask", lambda *_: pytest.fail("it was sent"))
    for mistake, words in (
        (lambda: study.fit("y ~ xx", model="linear"), "xx"),
        (lambda: study.fit("y ~ x", modle="linear"), "modle"),
        (lambda: study.where("arm = 'palin'"), "palin"),
        (lambda: study.derive(z="x +"), r"x \+"),
        (lambda: study.run({"analysis": [{"formula": "y ~ x"}, {"formula": "y ~ z"}]}), "fit-2"),
    ):
        with pytest.raises(peerd.InputError, match=words):
            mistake()


@pytest.mark.parametrize(
    ("shards", "policy", "words"),
    [
        ([], None, "list or a dict"),
        (ROWS, None, "list or a dict"),
        ("shard.csv", None, "list or a dict"),
        (SHARDS, [{}], "1 policies for 2 shards"),
        (SHARDS, {"release": {"min_row": 1}}, "min_row"),
    ],
)
def test_bad_arguments(shards, policy, words):
    with pytest.raises(peerd.InputError, match=words):
        peerd.local_study(shards, policy=policy)


@pytest.mark.parametrize("error", [MemoryError(), ValueError("a reader's own fault")])
async def test_any_failure_of_a_reload_marks_the_data_as_bad(error, caplog):
    def read():
        raise error

    holdings = Holdings(read, int, b"", bytes(16), on_the_loop, get_logger())
    changed = asyncio.Event()
    holdings.reload()
    holdings.on_change = changed.set
    tasks = [asyncio.create_task(job) for job in (holdings.watch(), changed.wait())]
    await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    assert [task.cancel() for task in tasks] == [True, False]
    assert holdings.is_bad and (str(error) or "does not fit in memory") in caplog.text
