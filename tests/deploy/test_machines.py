"""The wheel, on hosts of their own."""

import re

import numpy as np
from sklearn.datasets import load_wine

from peerd.cli.template import toml_table
from peerd.core.kernels import loops
from peerd.network.transport.keys import create_key
from tests.support import problems
from tests.support.processes import wait_until
from tests.support.wheel import ROOT, environment

# The hosts share a disk, so a login is a change of folder and a transfer is a copy.
LOCAL_SSH = """
ssh() { (cd "$HOME/../$1" && shift && "$@"); }
scp() { local to="${!#}"; cp "${@:1:$#-1}" "$HOME/../${to/://}"; }
"""


def test_the_demo_runs_from_the_wheel(site, wheel):
    output = site.spawn([wheel / "bin" / "peerd", "swarm"], env=environment(wheel)).finish()
    assert "converged" in output


def test_the_wheel_has_the_kernels_that_the_checkout_has(site, wheel):
    code = "from peerd.core.kernels import loops; print(loops.__name__)"
    output = site.spawn([wheel / "bin" / "python", "-c", code], env=environment(wheel)).finish()
    assert output.strip() == loops.__name__


def test_the_walk_through_as_typed(site, namespaces, wheel):
    """The hub has one port open, and each site is behind a NAT of its own."""
    hub, *gateways = namespaces.lan([f"10.0.0.{i}/24" for i in (1, 2, 3, 4)])
    hub.accept_only(7100)
    namespaces.name("hub", "10.0.0.1")
    sites = (namespaces.behind(gateway, "192.168.0") for gateway in gateways)
    hosts = dict(zip(("hub", "alpha", "beta", "gamma"), (hub, *sites), strict=True))
    for name in hosts:
        (site.folder / name).mkdir()

    def shell(name, script):
        # A lone command replaces the shell, so that a failing test leaves no peer behind.
        script = f"exec {script}" if script.count("\n") == 1 else LOCAL_SSH + script
        home = site.folder / name
        command = hosts[name].command("bash", "-ec", script)
        return site.spawn(command, cwd=home, env=environment(wheel, HOME=home))

    steps = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/machines.md").read_text(), re.DOTALL)
    assert len(steps) == 6
    for step in steps:
        before, *parts = re.split(r"^# on (\w+)\n", step, flags=re.MULTILINE)
        assert not before
        for process in list(map(shell, parts[::2], parts[1::2])):
            process.finish()

    wine = load_wine()
    coef, _ = problems.pooled_fit(wine.data, wine.target)
    for peer, name in enumerate(hosts, 1):
        home = site.folder / name
        model = np.load(home / f"peerd-out/peer-{peer}/model.npz")
        assert problems.relative_error(model["coef"], coef) < 1e-3
        assert [key.name for key in home.glob("fit/keys/*")] == [f"peer-{peer}.key"]
    predicted = np.loadtxt(site.folder / "gamma/predictions.csv", delimiter=",", skiprows=1)
    assert (predicted[:, 0] == wine.target[2::3]).all()


def test_a_line_of_hosts_heals_after_a_partition(site, namespaces, wheel):
    """The middle host forwards nothing. One cable has IPv4, and the other only IPv6."""
    hosts = {peer: namespaces.host() for peer in (1, 2, 3)}
    namespaces.cable("west", hosts[1], "10.0.1.1/24", hosts[2], "10.0.1.2/24")
    namespaces.cable("east", hosts[2], "fd00::2/64", hosts[3], "fd00::3/64")
    # The middle host has another address on each side, so the ends' files differ in that.
    addresses = {1: "10.0.1.1:7100", 2: "middle:7100", 3: "[fd00::3]:7100"}
    keys = {peer: create_key(site.folder / f"keys/peer-{peer}.key") for peer in hosts}
    parts = problems.write_quadratics(site.folder, problems.quadratics(3))

    def peerd(peer, *arguments, middle="middle:7100", topology="line"):
        text = toml_table("[problem]", problems.GATED)
        text += toml_table("[network]", {"topology": topology})
        for other, address in (addresses | {2: middle}).items():
            entry = {"id": other, "address": address, "public_key": keys[other]}
            text += toml_table("[[peer]]", entry)
        (path := site.folder / f"{topology}-{peer}.toml").write_text(text)
        command = hosts[peer].command("peerd", *arguments, "--id", peer, "--peers", path)
        return site.spawn(command, env=environment(wheel))

    (site.folder / "hold").write_text("3")
    peers = [peerd(1, "--out", "out")]
    peers[0].wait_for("the name middle does not resolve")
    namespaces.name("middle", "10.0.1.2")
    peers += [peerd(2, "--out", "out"), peerd(3, "--out", "out", middle="[fd00::2]:7100")]
    site.wait_for_round(3)

    check = peerd(1, "check", topology="mesh")
    verdicts = check.finish(3)
    assert "middle:7101: reachable" in verdicts
    assert "[fd00::3]:7100: unreachable: Network is unreachable" in verdicts

    hosts[2].ip("link set west down")
    before = len(peers[2].log)
    (site.folder / "hold").unlink()
    wait_until(lambda: "waiting for peer 1" in peers[2].log[before:], "the far end to notice")
    assert not site.path(3, "model.npz").exists()
    hosts[2].ip("link set west up")
    for process in peers:
        process.finish()
    site.ids = list(hosts)
    assert problems.relative_error(site.model()["x"], problems.optimum(parts)) < 1e-4
