import asyncio
import contextlib
import errno
import http.client
import itertools
import socket

import pytest
from prometheus_client.parser import text_string_to_metric_families

from peerd.core.errors import InputError
from peerd.network.transport.ports import reserve_ports
from peerd.node import metrics
from peerd.node.config import load_config
from peerd.node.site import Site, http_address
from peerd.node.startup import open_peer
from tests.simulator import swarm as simulator
from tests.support import problems


def get(port, route):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        connection.request("GET", route)
        response = connection.getresponse()
        return response.status, response.read().decode()


async def scrape(port):
    code, text = await asyncio.to_thread(get, port, "/metrics")
    assert code == 200
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


@pytest.fixture
def config(site):
    problems.write_quadratics(site.folder, problems.quadratics(2))
    return load_config(site.configure(2, problems.QUADRATIC, {"method": "lbfgs"}))


@pytest.fixture
def port(site):
    return site.enter_context(reserve_ports(1))[0]


async def test_the_metrics_agree_with_the_result(site, config, port):
    out = site.folder / "out"
    with open_peer(config, 1, Site(out=out, http=str(port))) as first:
        before = await scrape(port)
        with open_peer(config, 2, Site(out=out)) as second:
            await asyncio.gather(first.run(), second.run())
        after = await scrape(port)
    assert (before["peerd_rounds_total",], before["peerd_missing_peers",]) == (0, 1)
    assert ("peerd_loss",) not in before
    result = site.result(1)
    for channel, count in result["bytes_sent"].items():
        assert after["peerd_sent_bytes_total", channel] == count > 0
    for name in ("rounds", "iterations", "syncs"):
        assert after[f"peerd_{name}_total",] == result[name]
    for name in ("epoch", "loss", "gradient_norm"):
        assert after[f"peerd_{name}",] == result[name]


async def test_a_process_that_resumes_counts_from_zero(site, config, port):
    out, rounds = site.folder / "out", []

    def stop_early(line):
        if line.round == 4:
            both.cancel()

    with (
        open_peer(config, 1, Site(out=out, on_round=stop_early)) as first,
        open_peer(config, 2, Site(out=out)) as second,
    ):
        await asyncio.wait(
            [both := asyncio.gather(first.run(), second.run(), return_exceptions=True)]
        )
        assert isinstance(both.exception(), asyncio.CancelledError)
    earlier = site.result(1)
    with (
        open_peer(config, 1, Site(out=out, http=str(port), on_round=rounds.append)) as first,
        open_peer(config, 2, Site(out=out)) as second,
    ):
        result, _ = await asyncio.gather(first.run(), second.run())
        after = await scrape(port)
    assert after["peerd_rounds_total",] == len(rounds) <= result.rounds - 4
    for channel, count in result.bytes_sent.items():
        assert after["peerd_sent_bytes_total", channel] == count - earlier["bytes_sent"][channel]


@pytest.mark.parametrize("story", ["resumed", "handed over", "rejected", "confirmed"])
def test_no_counter_falls_or_jumps(story, monkeypatch):
    """Every process is looked at whenever anyone sends a frame."""
    parts, disks, crashes, lives = problems.quadratics(3), {}, (), {}
    solver = {"method": "gd", "checkpoint_interval": 0.01}
    if story in ("rejected", "confirmed"):
        simulator.Swarm(parts, solver=solver, disks=disks).run()
    else:
        crashes = (simulator.Crash(2, 60, 1.0, keeps_checkpoint=story == "resumed"),)
    if story == "rejected":
        parts[2] = problems.quadratics(1, seed=9)[0]

    class Watched(simulator.Peer):
        async def run(self):
            lives[self] = []
            return await super().run()

    class Swarm(simulator.Swarm):
        def _maybe_crash(self, sender):
            for peer, samples in lives.items():
                samples.append(peer.ledger.work())
                assert sum(samples[-1].bytes_sent.values()) <= sum(peer.network.bytes_sent)
            super()._maybe_crash(sender)

    monkeypatch.setattr(simulator, "Peer", Watched)
    run = Swarm(parts, solver=solver, disks=disks, crashes=crashes).run()
    assert run.result.status == "converged" and len(lives) == 3 + len(crashes)
    assert sum(peer.ledger.work().rounds for peer in lives) == sum(map(len, run.rounds.values()))
    for samples in lives.values():
        assert samples[0][:3] == (0, 0, 0)
        for old, new in itertools.pairwise(samples):
            assert all(0 <= b - a <= 1 for a, b in zip(old[:3], new[:3], strict=True))
            assert all(new.bytes_sent[name] >= count for name, count in old.bytes_sent.items())


async def test_every_address_on_a_host_without_ipv6(config, port, monkeypatch):
    class OnlyIpv4(socket.socket):
        def __init__(self, family=-1, *arguments, **options):
            if family == socket.AF_INET6:
                raise OSError(errno.EAFNOSUPPORT, "Address family not supported by protocol")
            super().__init__(family, *arguments, **options)

    monkeypatch.setattr(socket, "socket", OnlyIpv4)
    with open_peer(config, 1, Site(http=f"[::]:{port}")):
        assert await asyncio.to_thread(get, port, "/health") == (200, "ok\n")
    with (
        pytest.raises(InputError, match="--http: cannot listen"),
        open_peer(config, 1, Site(http=f"[::1]:{port}")),
    ):
        pass


async def test_health_fails_while_the_loop_is_stuck(config, port, monkeypatch):
    with open_peer(config, 1, Site(http=str(port))):
        assert await asyncio.to_thread(get, port, "/health") == (200, "ok\n")
        assert (await asyncio.to_thread(get, port, "/"))[0] == 404
        monkeypatch.setattr(metrics, "_TIMEOUT_S", 0.05)
        assert get(port, "/health")[0] == 503  # asked from the loop's own thread
    with pytest.raises(ConnectionRefusedError):
        get(port, "/health")


async def test_a_taken_port(config, port):
    with (
        socket.create_server(("127.0.0.1", port)),
        pytest.raises(InputError, match="--http: cannot listen"),
        open_peer(config, 1, Site(http=str(port))),
    ):
        pass


def test_a_bare_port_is_on_loopback():
    assert http_address("9100", "--http") == ("127.0.0.1", 9100)
