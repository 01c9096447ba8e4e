"""One relay and two sites as processes, shared by all these tests. The data is made up."""

import csv
import io
import json
import resource
import signal
import urllib.request

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import peerd
from peerd.cli.main import main
from peerd.cli.template import toml_table
from peerd.network.transport.keys import create_key
from peerd.network.transport.ports import reserve_ports
from peerd.node.config import load_config
from tests.support.processes import Site, wait_until

ROWS = pd.DataFrame(np.random.default_rng(0).normal(size=(120, 3)), columns=["x", "z", "y"])
ENDLESS = {"method": "gd", "step": 1e-9, "tolerance": 0, "max_iterations": 10**9}
PEERS = ["--peers", "peers.toml"]


@pytest.fixture(scope="module")
def daemons(tmp_path_factory):
    with Site(folder := tmp_path_factory.mktemp("standing")) as site:
        port, *http = site.enter_context(reserve_ports(4))
        site.http = dict(enumerate(http, 1))
        (folder / "codebook.toml").write_text("".join(f"[columns.{name}]\n" for name in ROWS))
        flags = ["--relay", "--outbound", 2, "--analysts", 1, "--data", "shard-{id}.csv"]
        flags += ["--hosts", f"127.0.0.1:{port}", "--codebook", folder / "codebook.toml"]
        assert main(["init", *map(str, [folder, *flags])]) == 0
        for peer, rows in ((2, ROWS[:60]), (3, ROWS[60:])):
            rows.to_csv(folder / f"shard-{peer}.csv", index=False)
        site.peers = {
            peer: site.peerd("serve", "--id", peer, *PEERS, "--http", port)
            for peer, port in site.http.items()
        }
        site.peers[2].wait_for("have met")
        yield site
        for process in site.peers.values():  # none has ended, or met a fault
            process.terminate()
            assert "stopped" in process.finish(143)


@pytest.fixture
def run(daemons, monkeypatch, capsys):
    """A command in this process, which spares its start."""
    monkeypatch.chdir(daemons.folder)

    def run(*arguments, code=0):
        capsys.readouterr()
        found, output = main(list(map(str, arguments))), capsys.readouterr()
        assert found == code, output
        return output.out if code == 0 else output.out + output.err

    return run


@pytest.fixture
def study(daemons):
    with peerd.connect(daemons.folder / "peers.toml", 4) as study:
        yield study


def plan(folder, **analyses):
    tables = ({"name": name, "model": "linear", **keys} for name, keys in analyses.items())
    (folder / "plan.toml").write_text("".join(toml_table("[[analysis]]", t) for t in tables))
    return ["ask", "plan.toml", "--id", 4, *PEERS]


def assert_right(estimates, term="x", rows=ROWS):
    assert_allclose(estimates, np.polyfit(rows[term], rows.y, 1)[::-1], rtol=1e-6)


def get(daemons, peer, path):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{daemons.http[peer]}{path}") as response:
        return response.read().decode()


def status(daemons, peer):
    return json.loads(get(daemons, peer, "/status"))


def record(run, peer):
    return json.loads(run("audit", "--id", peer, "--json"))


def asked(run):
    return [line for line in record(run, 2) if line["event"] == "asked"]


def events(run, peer, request):
    return [line["event"] for line in record(run, peer) if line["request"] == request]


def test_a_plan_is_written_held_approved_and_denied(daemons, run, tmp_path):
    low, high = (f"z {sign} {np.sort(ROWS.z)[at]}" for sign, at in (("<=", 7), (">=", -8)))
    few = {name: {"formula": "y ~ 1", "where": w} for name, w in (("low", low), ("high", high))}
    ask = [*plan(daemons.folder, whole={"formula": "y ~ x"}, **few), "--out", tmp_path]

    def answer(name):
        return json.loads((tmp_path / name / "answer.json").read_text())

    assert "peerd approve" in run(*ask, code=5)
    assert list(whole := answer("whole"))[:3] == ["format", "status", "request"]
    assert (whole["status"], whole["rows"], whole["warnings"]) == ("done", 120, [])
    assert whole["statistics"]["log_likelihood"] < 0
    assert_right(pd.read_csv(tmp_path / "whole/table.csv").estimate)
    assert_right(peerd.Model.load(tmp_path / "whole/model.npz").summary()["estimate"])
    assert [path.name for path in (tmp_path / "low").iterdir()] == ["answer.json"]
    assert (answer("low")["status"], answer("low")["rows"]) == ("held", None)
    page = (tmp_path / "report.html").read_text()
    assert ">whole</h2>" in page and page.count("Held:") == 2 and "z <=" not in page

    allowed, denied = answer("low")["request"], answer("high")["request"]
    listed = run("requests", "--id", 2)
    assert all(words in listed for words in (allowed, denied, low, "too few rows"))
    assert status(daemons, 2)["requests"] == {"held": 2}
    assert 'peerd_requests{state="held"} 2.0' in get(daemons, 2, "/metrics")
    assert "needs no decision" in run("approve", whole["request"], "--id", 2, code=2)
    assert "does not exist" in run("requests", "--id", 2, "--out", tmp_path, code=2)
    assert f"denied {denied}" in run("deny", denied, "--id", 3)
    assert f"approved {allowed}" in run("approve", allowed[:8], "--id", 2)

    # One site's word is not enough. The other's comes while the analyst waits.
    waiting = daemons.peerd(*ask, "--wait", 200)
    waiting.wait_for("2 of 3 answered; waiting for a person at peer 3")
    run("approve", allowed, "--id", 3)
    waiting.finish(5)
    assert [answer(name)["status"] for name in ("whole", *few)] == ["done", "done", "refused"]
    assert "denied" in answer("high")["message"]
    assert "Nothing waits" in run("requests", "--id", 3)
    assert events(run, 3, allowed) == ["asked", "held", "asked", "approved", "released"]
    as_csv = list(csv.DictReader(io.StringIO(run("audit", "--id", 3, "--csv"))))
    assert as_csv == record(run, 3)
    assert len(run("audit", "--id", 3).splitlines()) == len(as_csv)


def test_a_second_process_is_answered_beside_a_long_request_that_ctrl_c_cancels(
    daemons, run, study
):
    ask = plan(daemons.folder, endless={"formula": "y ~ x", **ENDLESS})
    # A shell's background job ignores SIGINT, which `peerd ask` has to undo.
    first = daemons.peerd(*ask, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN))
    wait_until(lambda: all("running" in status(daemons, p)["requests"] for p in (2, 3)))
    request = asked(run)[-1]["request"]
    assert_right(study.fit("y ~ z", model="linear").table["estimate"], "z")
    first.send_signal(signal.SIGINT)
    assert "cancelled" in first.finish(130)
    for peer in (2, 3):
        wait_until(lambda p=peer: events(run, p, request) == ["asked", "cancelled"])
        assert "running" not in status(daemons, peer)["requests"]


def test_mistakes_exit_with_2_and_reach_no_site(daemons, run):
    before = asked(run)
    ask = plan(daemons.folder, good={"formula": "y ~ x + z"}, bad={"formula": "y ~ zz"})
    assert "plan.toml: analysis 'bad'" in run(*ask, code=2)
    ask = plan(daemons.folder, good={"formula": "y ~ x + z"})
    assert "no analyst" in run(*ask, "--id", 2, code=2)
    assert "it is peer 2's" in run(*ask, "--key", "keys/peer-2.key", code=2)
    assert "--wait" in run(*ask, "--wait", "nan", code=2)
    assert asked(run) == before


def test_a_changed_file_a_bad_file_and_sighup(daemons, run, study):
    def export(text):
        (daemons.folder / "next.csv").write_text(text)
        (daemons.folder / "next.csv").replace(path)

    def estimates():
        return study.fit("y ~ x", model="linear").table["estimate"]

    path, site = daemons.folder / "shard-3.csv", daemons.peers[3]
    original = path.read_text()
    assert_right(estimates())
    export(ROWS[60:100].to_csv(index=False))
    assert_right(estimates(), rows=ROWS[:100])
    export(original + "1,secret,2\n")
    with pytest.raises(peerd.HeldError, match="its data cannot be used") as caught:
        estimates()
    assert "secret" not in str(caught.value) and "nothing is answered" in site.log
    assert status(daemons, 3)["phase"] == "bad data"
    export(original)
    assert_right(estimates())
    readings = site.log.count("serving 60 rows")
    for peer in (1, 3):
        daemons.peers[peer].send_signal(signal.SIGHUP)
    wait_until(lambda: site.log.count("serving 60 rows") > readings, "the reload")
    assert_right(estimates())


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_a_disk_that_takes_nothing_stops_releases_and_not_the_daemon(daemons, run, tmp_path):
    ask = [*plan(daemons.folder, late={"formula": "z ~ x"}), "--out", tmp_path]
    limit = daemons.peers[3].pid, resource.RLIMIT_FSIZE
    resource.prlimit(*limit, (0, (before := resource.prlimit(*limit))[1]))
    try:
        with peerd.connect("peers.toml", 4, wait=0.5) as study:

            def is_told():
                (answer,) = study.run("plan.toml").values()
                assert (answer.status, answer.exit_code) == ("failed", 3)
                return "peer 3 (it cannot write its record)" in answer.message and answer

            request = wait_until(is_told, "the site's word").request
        assert "Ask again" in run(*ask, "--wait", 0, code=3)
        assert (status(daemons, 3)["phase"], get(daemons, 3, "/health")) == ("full disk", "ok\n")
        assert "released" not in events(run, 2, request) + events(run, 3, request)
    finally:
        resource.prlimit(*limit, before)
    run(*ask)
    assert "released" in events(run, 3, request) and status(daemons, 3)["phase"] == "serve"


def test_status_and_check_for_each_role(daemons, run, study):
    wait_until(lambda: list(study.sites.values()) == [True, True])
    wait_until(lambda: not any(status(daemons, peer)["missing"] for peer in (1, 2)))
    for peer, phase in ((1, "relay"), (2, "serve")):
        lines = {
            line[:14].strip(): line[14:] for line in run("status", daemons.http[peer]).splitlines()
        }
        assert (lines["phase"], lines["waiting for"]) == (phase, "nobody")
        assert "requests" in lines and "loss" not in lines
    at_relay, at_site, at_analyst = (run("check", "--id", peer, *PEERS) for peer in (1, 2, 4))
    assert "link to peer 2: works" in at_relay and "data:" not in at_relay
    assert "data: ok, 60 rows" in at_site and "link to peer 1: works" in at_site
    assert "fewer than three sites" in at_site and "fewer than 10 rows" in at_site
    assert "peer 2: up\npeer 3: up" in at_analyst


def test_an_unlisted_key_gets_nothing(daemons, run, tmp_path):
    before, listed = asked(run), load_config(daemons.folder / "peers.toml", fits=False)
    text, key = (daemons.folder / "peers.toml").read_text(), tmp_path / "keys/peer-4.key"
    text = text.replace(listed.analysts[4].public_key, create_key(key))
    (tmp_path / "peers.toml").write_text(text)
    ask = [*plan(daemons.folder, one={"formula": "y ~ x"}), "--out", tmp_path / "out"]
    assert "key" in run(*ask, "--peers", tmp_path / "peers.toml", code=3)
    assert not list((tmp_path / "out").iterdir()) and asked(run) == before


def test_a_one_off_peer_is_told_that_the_other_serves(site):
    (port,) = site.enter_context(reserve_ports(1))
    (codebook := site.folder / "codebook.toml").write_text("[columns.x]\n[columns.y]\n")
    flags = ["--relay", "--outbound", 1, "--analysts", 1, "--codebook", codebook]
    flags += ["--hosts", f"127.0.0.1:{port}", "--formula", "y ~ x", "--model", "linear"]
    assert main(["init", *map(str, [site.folder, *flags])]) == 0
    ROWS.to_csv(site.folder / "rows.csv", index=False)
    relay = site.peerd("serve", "--id", 1, *PEERS)
    assert "peer 1 runs `peerd serve`" in site.start(2, "--data", "rows.csv").finish(2)
    relay.wait_for("peer 2: it runs one fit")


def test_a_swarm_asks_a_plan_under_each_sites_policy(daemons, run, tmp_path):
    (daemons.folder / "site-2.toml").write_text("[release]\nmin_rows = 20\n")
    (daemons.folder / "site-3.toml").write_text("[release]\nmin_rows = 100\n")
    plan(daemons.folder, whole={"formula": "y ~ x"}, half={"formula": "y ~ x", "where": "z > 0"})
    flags = ["--plan", "plan.toml", "--policy", "site-{id}.toml", "--out", tmp_path]
    assert "held by peer 3" in run("swarm", *PEERS, *flags, code=5)
    assert_right(pd.read_csv(tmp_path / "whole/table.csv").estimate)
    assert "too few rows" in run("requests", "--id", 3, "--out", tmp_path)


def test_init_says_what_each_party_runs(tmp_path, capsys):
    flags = ["--hosts", "hub:7100", "--relay", "--outbound", "2", "--analysts", "2"]
    assert main(["init", str(tmp_path), *flags]) == 0
    output, config = capsys.readouterr().out, load_config(tmp_path / "peers.toml", fits=False)
    assert (list(config.sites), list(config.analysts)) == ([2, 3], [4, 5])
    assert len(list(tmp_path.glob("keys/*"))) == 5 and "First add the codebook" in output
    assert "peerd serve --id 1 --peers peers.toml\n" in output
    assert "peerd serve --id 3 --peers peers.toml --data FILE\n" in output
    assert "peerd ask plan.toml --id 5 " in output
    assert main(["check", "--id", "4", "--peers", str(tmp_path / "peers.toml")]) == 2
    assert "needs a codebook" in capsys.readouterr().err
