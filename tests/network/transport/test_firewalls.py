"""Real peers behind NAT, packet filters and Debian's proxies, in network namespaces."""

import os
import re
import shutil

import numpy as np
import pytest

from peerd.cli.main import main
from tests.support import problems
from tests.support.namespaces import Namespaces
from tests.support.processes import PEERD, wait_until

PASSWORD = "not-in-any-log"


@pytest.fixture
def namespaces(site):
    return site.enter_context(Namespaces(site.folder))


def describe(site, hosts, *flags, peers):
    """Write peers.toml and the keys, for a fit that stops at the round in the file `hold`."""
    parts = problems.write_quadratics(site.folder, problems.quadratics(peers))
    problem = ["--model", problems.GATED["model"], "--data", problems.GATED["data"]]
    arguments = ["init", str(site.folder), "--hosts", hosts, *problem, "--tolerance", "1e-9"]
    assert main([*arguments, *flags]) == 0
    return parts


def on(site, host, peer, *flags, check=False, password=PASSWORD):
    start = ["check"] if check else ["--out", "out"]
    command = host.command(*PEERD, *start, "--id", peer, "--peers", "peers.toml", *flags)
    return site.spawn(command, env=os.environ | {"PEERD_PROXY_PASSWORD": password})


def listeners(site, host):
    return site.spawn(host.command("ss", "-Hltnu")).finish()


def start_proxy(site, host, scheme, address):
    if scheme == "socks5":
        command = ["microsocks", "-i", address, "-p", 1080, "-u", "clinic", "-P", PASSWORD]
    else:
        settings = f"Listen {address}\nPort 1080\nConnectPort 7100\nBasicAuth clinic {PASSWORD}\n"
        (site.folder / "tinyproxy.conf").write_text(settings + "Timeout 600\nMaxClients 50\n")
        command = ["tinyproxy", "-d", "-c", "tinyproxy.conf"]
    if shutil.which(command[0]) is None:
        pytest.skip(f"{command[0]} is not installed")
    site.spawn(host.command(*command))
    wait_until(lambda: f"{address}:1080" in listeners(site, host), "the proxy")
    return f"{scheme}://clinic@{address}:1080"


def test_two_sites_of_which_one_accepts_nothing(site, namespaces):
    hosts = dict(enumerate(namespaces.lan(["10.0.0.1/24", "10.0.0.2/24"]), 1))
    hosts[2].accept_only()
    parts = describe(site, "10.0.0.1:7100,10.0.0.2:7100", peers=2)
    (site.folder / "hold").write_text("3")
    peers = [on(site, host, peer) for peer, host in hosts.items()]
    site.wait_for_round(3)
    checks = [on(site, host, peer, check=True) for peer, host in hosts.items()]
    at_open, at_closed = (check.finish() for check in checks)
    assert "10.0.0.2:7100: unreachable: no answer" in at_open
    assert "link to peer 2: works, on a connection that it has opened" in at_open
    assert "from peer 1 to our port 7100: no answer" in at_closed
    assert "it does not reach us, and need not" in at_closed
    assert "a run would work" in at_open and "a run would work" in at_closed

    (site.folder / "hold").unlink()
    assert not any("warning" in process.finish() for process in peers)
    site.ids = list(hosts)
    assert problems.relative_error(site.model()["x"], problems.optimum(parts)) < 1e-7
    assert site.result(1)["bytes_sent"]["cheap"] > site.result(2)["bytes_sent"]["cheap"] == 0
    assert site.result()["epoch"] == 0


def test_nat_and_proxies_through_restarts_forgetting_and_a_lost_relay(site, namespaces):
    """Relays 1 and 2 open one port. Site 3 is behind NAT, and 4 and 5 each behind a proxy."""
    first, second, nat, office = namespaces.lan([f"10.0.0.{i}/24" for i in (1, 2, 3, 4)])
    hosts, flags = {1: first, 2: second, 3: namespaces.behind(nat, "192.168.3")}, {}
    for relay in (1, 2):
        hosts[relay].accept_only(7100)
        namespaces.name(f"relay-{relay}", f"10.0.0.{relay}")
    for peer, scheme in ((4, "socks5"), (5, "http")):
        hosts[peer] = namespaces.behind(office, f"192.168.{peer}", masquerade=False)
        flags[peer] = ["--proxy", start_proxy(site, office, scheme, f"192.168.{peer}.1")]
    parts = describe(site, "relay-1:7100,relay-2:7100", "--relay", "--outbound", "3", peers=5)[2:]
    peers, logs = {}, []

    def start(peer):
        peers[peer] = on(site, hosts[peer], peer, *flags.get(peer, ()))

    def kill(peer):
        peers[peer].kill()
        peers[peer].wait()
        logs.append(peers.pop(peer).log)

    def go_on():
        """Until site 3 has ended one more round, which needs every site's gradient."""
        goal = len(site.rounds(3)) + 1
        gate.write_text(str(int(gate.read_text()) + 3))
        site.wait_for_round(goal, 3)

    (gate := site.folder / "hold-4").write_text("0")
    for peer in hosts:
        start(peer)
    go_on()
    assert not any(listeners(site, hosts[peer]) for peer in (3, 4, 5))
    checks = [on(site, hosts[peer], peer, *flags[peer], check=True) for peer in flags]
    wrong = [on(site, hosts[p], p, *flags[p], check=True, password="wrong") for p in flags]
    for check in checks:
        logs.append(check.finish())
        assert (
            len(re.findall("link to peer .: works.*\n.*second port is not needed", logs[-1])) == 2
        )
    for check in wrong:
        assert "1080 rejects our user name or password" in check.finish(3)

    for peer in (5, 1):
        kill(peer)
        start(peer)
        peers[peer].wait_for("resuming from iteration")
        go_on()

    # Masquerading forgets every connection of an address that is taken away.
    nat.ip("address del 10.0.0.3/24 dev eth0", "address add 10.0.0.33/24 dev eth0")
    go_on()

    before = len(peers[3].log)
    kill(1)
    gate.unlink()
    logs += [process.finish() for process in peers.values()]
    assert "going on without the silent relay, peer 1 at relay-1:7100" in peers[3].log[before:]
    site.ids = list(peers)
    assert problems.relative_error(site.model()["x"], problems.optimum(parts)) < 1e-7
    assert np.array_equal(site.result(3)["topology"]["tree"], [[2, 3], [2, 4], [2, 5]])
    written = [path.read_text(errors="replace") for path in site.folder.glob("out/*/*")]
    assert not any(PASSWORD in text for text in (*logs, *written))
