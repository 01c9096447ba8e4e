import json
import os
import shutil
from html.parser import HTMLParser

import numpy as np
import pytest

import peerd
from peerd.cli.main import main
from peerd.report import charts
from peerd.report.records import Topology, read_run
from tests.support import problems

NAME, LABEL = "<script>alert(1)</script>", "<b>{{ 7*7 }}$x^$"


class Page(HTMLParser):
    def __init__(self, folder, *arguments):
        super().__init__()
        self.tags, self.texts, self.addresses = [], [], []
        assert main(["report", str(folder), *arguments]) == 0
        self.feed((folder / "report.html").read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data.strip())


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("run"), np.random.default_rng(0)
    for peer in range(4):
        rows = [f"{rng.normal()},{rng.normal()},{['!', LABEL][i % 2]}\n" for i in range(20)]
        (folder / f"{peer}.csv").write_text(f"{NAME},größe,y\n" + "".join(rows), encoding="utf-8")
    files = [folder / f"{peer}.csv" for peer in range(4)]
    solver = {"method": "lbfgs", "bits": 1, "r": 0.01}
    peerd.run_swarm(files, target="y", topology="ring", out=folder / "out", **solver)
    return folder / "out"


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out")


def test_users_text_stays_text_and_nothing_is_fetched(out):
    page = Page(out)
    assert {NAME, LABEL, "größe", "converged"} <= set(page.texts)
    assert not {"script", "b", "link"} & set(page.tags)
    assert [address.split(",")[0] for address in page.addresses] == [
        "data:image/svg+xml;base64"
    ] * 3


def test_the_charts_show_what_the_files_say(out):
    run = read_run(out)
    result = json.loads((run.lead / "result.json").read_text())
    lines = [json.loads(line) for line in (run.lead / "rounds.jsonl").read_text().splitlines()]
    by_round, by_bytes, *_ = charts.convergence(run.lines).axes
    curve, marks = by_round.lines
    assert curve.get_ydata().tolist() == [line["gradient_norm"] for line in lines]
    assert marks.get_xdata().tolist() == [line["round"] for line in lines if line["sync"]]
    assert len(marks.get_xdata()) == result["syncs"] > 0
    assert by_bytes.lines[0].get_xdata()[-1] == sum(lines[-1]["bytes_sent"].values())

    (graph,) = charts.topology(run.outcome.topology).axes
    assert (len(graph.lines), len(graph.patches), len(graph.texts)) == (3, 1, 4)
    (bars,) = charts.time_spent(run.outcomes).axes
    own = bars.patches[result["peer"] - 1 :: 4]
    assert sum(bar.get_width() for bar in own) == pytest.approx(sum(result["seconds"].values()))


def test_one_peers_folder(out):
    assert "the results of 1 of 4 peers" in Page(out / "peer-3").text


def test_a_killed_run(out):
    for peer in out.glob("peer-*"):
        (peer / "result.json").unlink()
        os.truncate(peer / "rounds.jsonl", (peer / "rounds.jsonl").stat().st_size - 20)
    page = Page(out)
    assert "no result yet" in page.text and len(page.addresses) == 1


def test_a_failed_run_shows_its_message_and_no_earlier_model(out):
    with pytest.raises(peerd.InputError):
        peerd.run_swarm([out / "<i>absent.csv"], target="y", out=out)
    page = Page(out)
    assert "<i>absent.csv" in page.text and "No round is on record" in page.text
    assert NAME not in page.texts and "converged" not in page.texts


def test_a_zero_gradient_on_one_peer(tmp_path):
    ((B, c),) = problems.quadratics(1)
    peerd.run_swarm([(B, 0 * c)], model="quadratic", out=tmp_path)
    assert "converged" in Page(tmp_path).texts


def test_the_longest_line_can_be_drawn():
    edges = [(peer, peer + 1) for peer in range(1023)]
    (axes,) = charts.topology(Topology(list(range(1024)), edges, edges)).axes
    assert axes.get_ylim()[0] < -1023


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("other.txt", "", "has no result.json or rounds.jsonl"),
        ("result.json", "{", "result.json is damaged"),
        ("result.json", '{"format": 2}', "needs a later peerd"),
        ("rounds.jsonl", '\n{"format": 1}\n', "rounds.jsonl, line 2, is damaged"),
    ],
)
def test_mistakes(tmp_path, capsys, name, text, message):
    (tmp_path / name).write_text(text)
    assert main(["report", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err


def test_the_model_leads_and_its_plots_are_saved(out, tmp_path):
    (stale := out / "report-forest.svg").touch()
    texts = Page(out).texts
    assert texts.index("Model") < texts.index("Methods.") < texts.index("The run")
    assert "(of y) was fitted to 80 rows" in texts[texts.index("Methods.") + 1]
    assert not stale.exists()
    rows = np.random.default_rng(0).normal(size=(40, 2))
    peerd.run_swarm([(rows[:, :1], rows[:, 1])], model="linear", out=tmp_path / "linear")
    Page(tmp_path / "linear")
    assert b"<svg" in (tmp_path / "linear" / "report-forest.svg").read_bytes()
