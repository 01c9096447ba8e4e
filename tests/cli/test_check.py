import contextlib
import re
import socket

import pytest

from peerd.cli.main import main
from peerd.cli.reach import Reach
from peerd.core.log import get_logger
from peerd.network.address import Address
from peerd.network.links import Channel
from peerd.network.transport.keys import create_key
from peerd.network.transport.ports import reserve_ports
from peerd.network.transport.probe import probe
from peerd.node.config import load_config
from peerd.node.graph import build_graph
from peerd.node.site import Site, load_access
from peerd.node.startup import open_peer
from tests.support import problems


def check(site, config, *flags):
    return site.peerd("check", "--id", 1, "--peers", config, *flags)


def verdicts(output):
    return re.findall(r"^peer 2, \w+ channel, \S+: (.*)", output, re.MULTILINE)


@pytest.fixture
def public(site):
    problems.write_quadratics(site.folder, problems.quadratics(2))
    keys = {peer: create_key(site.folder / f"keys/peer-{peer}.key") for peer in (1, 2)}
    site.configure(2, problems.GATED, each={peer: {"public_key": keys[peer]} for peer in keys})
    return keys


def test_the_verdicts_beside_a_run_that_does_not_notice(site, public):
    text = (site.folder / "peers.toml").read_text()
    other = create_key(site.folder / "other.key")
    (site.folder / "ours.toml").write_text(text.replace(public[1], other))
    (site.folder / "theirs.toml").write_text(text.replace(public[2], other))
    (site.folder / "none.toml").write_text(re.sub("public_key.*", "", text))
    (site.folder / "hold").write_text("2")
    processes = site.start_all()
    site.wait_for_round(2)

    for process, code, verdict in [
        (check(site, "peers.toml"), 0, "reachable"),
        (check(site, "ours.toml", "--key", "other.key"), 3, "rejecting our key: it rejects"),
        (check(site, "none.toml"), 3, "rejecting our key: it requires a key"),
        (check(site, "theirs.toml"), 3, "failed: it hangs up"),
    ]:
        output = process.finish(code)
        assert [found[: len(verdict)] for found in verdicts(output)] == [verdict] * 2, output

    (site.folder / "hold").unlink()
    for peer, process in processes.items():
        assert "restarted" not in process.finish()
        assert site.result(peer)["epoch"] == 0
        assert site.result(peer)["dropped_frames"].keys() <= {"stale", "duplicate"}


def test_a_neighbour_that_is_not_running(site, public):
    online, offline = check(site, "peers.toml"), check(site, "peers.toml", "--offline")
    assert [verdict.split(":")[0] for verdict in verdicts(online.finish(3))] == ["refused"] * 2
    assert re.fullmatch(
        "peers.toml runs code(.*\n)+What this site would send(.*\n)+configuration: ok.*\n"
        "data: ok\nkey: ok\n",
        offline.finish(),
    )
    assert not (site.folder / "peerd-out").exists()


def test_the_data_is_summarised_with_its_text_escaped(site):
    rows = "age,y\n1,well\n,well\n3,ill\x1b[2J\n4,well\n"
    (site.folder / "rows.csv").write_text(rows)
    site.configure(1, {"data": "rows.csv", "target": "y", "missing": "drop"})
    output = check(site, "peers.toml", "--offline").finish()
    summary = output.partition("data: ok, 3 rows\n")[2].partition("key: ")[0]
    assert all(word in summary for word in ("dropped", "age", "well", "ill\\x1b[2J")), output
    assert "\x1b" not in output


def test_local_mistakes(site, public):
    site.configure(2, {"data": "absent.csv", "target": "y"}, name="data.toml")
    key, data = check(site, "peers.toml", "--key", "absent.key"), check(site, "data.toml")
    assert "cannot read the secret key absent.key" in key.finish(2)
    assert "absent.csv" in data.finish(2)


async def test_a_port_where_something_else_listens():
    with socket.create_server(("127.0.0.1", 0)) as server:
        verdict = await probe(1, 2, Address(*server.getsockname()), Channel.RELIABLE, None, 0.5)
    assert verdict.startswith("unreachable: ")


async def test_a_name_that_does_not_resolve(monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: [])
    verdict = await probe(1, 2, Address("a.invalid", 7100), Channel.CHEAP, None, 60)
    assert verdict == "unreachable: the name a.invalid does not resolve"


@pytest.mark.parametrize(
    ("running", "peer", "code", "lines"),
    [
        ([1, 2], 3, 0, ["link to peer 2: works, and 16 KiB", "a run would work, as far"]),
        ([2], 3, 0, ["link to peer 1: does not work", "with no link to the relay peer 1"]),
        ([], 3, 3, ["a run would not work until there is a link to peers 1, 2\n"]),
        ([2], 1, 0, ["2 to our port", "no peer runs here yet", "if peers 3, 4 can dial us"]),
    ],
)
async def test_whether_a_run_with_two_relays_would_work(
    tmp_path, capsys, running, peer, code, lines
):
    with reserve_ports(2) as ports, contextlib.ExitStack() as stack:
        hosts = ",".join(f"127.0.0.1:{port}" for port in ports)
        flags = ["--relay", "--outbound", "2", "--model", "quadratic", "--data", "shard-{id}.npz"]
        assert main(["init", str(tmp_path), "--hosts", hosts, *flags]) == 0
        problems.write_quadratics(tmp_path, problems.quadratics(4))
        config = load_config(tmp_path / "peers.toml")
        for relay in running:
            stack.enter_context(open_peer(config, relay, Site()))
        access = load_access(config, peer, Site())
        reach = Reach(config, build_graph(config, get_logger()), peer, access)
        assert await reach.report() == (code == 0)
    printed = capsys.readouterr().out
    assert all(line in printed for line in lines), printed
