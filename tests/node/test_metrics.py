import asyncio
import contextlib
import http.client
import socket

import pytest
from prometheus_client.parser import text_string_to_metric_families

from peerd.config import load_config
from peerd.errors import InputError
from peerd.node import metrics
from peerd.node.daemon import Site, http_address, open_peer
from peerd.transport.ports import reserve_ports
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
    return load_config(site.configure(2, problems.QUADRATIC))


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
