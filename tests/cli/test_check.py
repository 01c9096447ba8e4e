import re
import socket

import pytest

from peerd.config import Address
from peerd.transport.keys import create_key
from peerd.transport.links import Channel
from peerd.transport.probe import probe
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
    assert re.fullmatch("configuration: ok.*\ndata: ok\nkey: ok\n", offline.finish())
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
