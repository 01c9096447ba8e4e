"""What the keys promise, seen from outside whole peers."""

import asyncio
import re

import numpy as np
import pytest
import zmq

import peerd
from peerd.network import wire
from peerd.network.transport.keys import create_key, read_secret
from peerd.network.transport.ports import reserve_ports
from tests.simulator.swarm import Swarm
from tests.support import problems
from tests.support.processes import PATIENCE_S
from tests.support.proxy import Proxy

ENDED = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED


def make_keys(site, ids):
    return {i: {"public_key": create_key(site.folder / f"keys/peer-{i}.key")} for i in ids}


@pytest.fixture
def held(site):
    """Three peers with keys, held in mid-run. Returns their public keys and their processes."""
    problems.write_quadratics(site.folder, problems.quadratics(3))
    each = make_keys(site, (1, 2, 3))
    site.configure(3, problems.GATED, each=each)
    (site.folder / "hold").write_text("2")
    processes = site.start_all()
    site.wait_for_round(2)
    return {peer: entry["public_key"] for peer, entry in each.items()}, processes


def finish_undisturbed(site, processes):
    """Let the run end, and compare it with one that nobody meddled with."""
    (site.folder / "hold").unlink()
    logs = [process.finish() for process in processes.values()]
    alone = Swarm(problems.quadratics(3), keys=True).run().result
    assert problems.relative_error(site.model()["x"], alone.model.x) < 1e-12
    assert (site.result()["rounds"], site.result()["epoch"]) == (alone.rounds, 0)
    return logs


def dial(site, kind, port, secret=None, server=None, **options):
    """A bare socket, once its first handshake has ended either way."""
    context = site.enter_context(zmq.Context())
    socket = site.enter_context(context.socket(kind))
    if secret is not None:
        options |= {"curve_secretkey": secret, "curve_publickey": zmq.curve_public(secret)}
        options |= {"curve_serverkey": server.encode()}
    for name, value in {"linger": 0, **options}.items():
        setattr(socket, name, value)
    with socket.get_monitor_socket(ENDED) as monitor:
        socket.connect(f"tcp://127.0.0.1:{port}")
        assert monitor.poll(1000 * PATIENCE_S)
        socket.disable_monitor()
    return socket


def test_outsiders_are_told_why_and_neither_hear_nor_change_anything(site, held):
    public, processes = held
    text = (site.folder / "peers.toml").read_text()
    stranger = create_key(site.folder / "stranger.key")
    (site.folder / "wrong.toml").write_text(text.replace(public[3], stranger))
    (site.folder / "none.toml").write_text(re.sub("public_key.*", "", text))
    np.savez(site.folder / "poison.npz", B=np.eye(10), c=np.full(10, 1e6))
    attempts = {
        "it rejects our key": (3, "wrong.toml", "--key", "stranger.key"),
        "it requires a key, and our peers.toml has none": (3, "none.toml"),
        "does not match peer 3's public_key": (2, "peers.toml", "--key", "stranger.key"),
    }
    ports, outsiders = site.enter_context(reserve_ports(len(attempts))), []
    for port, (reason, (code, *flags)) in zip(ports, attempts.items(), strict=True):
        own = ["--bind", f"127.0.0.1:{port}", "--out", f"out-{port}", "--data", "poison.npz"]
        outsiders.append((site.peerd("--id", 3, *own, "--peers", *flags), code, reason))
    logs = []
    for process, code, reason in outsiders:  # long before the timeout of five minutes
        logs.append(process.finish(code))
        assert reason in logs[-1]
    assert not any(path.read_text() for path in site.folder.glob("out-*/*/rounds.jsonl"))

    secrets = {path.stem: read_secret(path) for path in site.folder.rglob("*.key")}
    *shut_out, admitted = (
        dial(site, zmq.SUB, site.ports[1] + 1, secret, public[1], subscribe=b"")
        for secret in (None, secrets["stranger"], secrets["peer-3"])
    )
    logs += finish_undisturbed(site, processes)
    assert admitted.poll(1000 * PATIENCE_S)  # so there was something to hear
    assert not any(socket.poll(0) for socket in shut_out)

    written = [path.read_bytes() for path in site.folder.glob("out*/*/*")]
    everything = b"".join([*written, *(log.encode() for log in logs)])
    assert not any(secret in everything for secret in secrets.values())


def test_an_admitted_peer_cannot_speak_as_another(site, held):
    public, processes = held
    secret = read_secret(site.folder / "keys/peer-3.key")
    socket = dial(site, zmq.DEALER, site.ports[1], secret, public[1], routing_id=b"2")
    receipt = wire.Receipt(1, (0, 0), 0, 0, (), False)
    status = wire.Status((0, 0), wire.View(9, 9), receipt, 0, None, (), wire.Farewell(4, 2, "stop"))
    socket.send(wire.encode_chunk(3, 0, 0, 0, True, b"under its own id, so merely stale"))
    socket.send(wire.encode_beat(2, 1, 9, 9, status))
    for sequence in range(9):
        socket.send(wire.encode_chunk(2, 0, sequence, 0, True, b"a false gradient"))
    processes[1].wait_for("dropped a forged frame (10 so far)")
    finish_undisturbed(site, processes)
    assert site.result(1)["dropped_frames"]["forged"] == 10


@pytest.mark.parametrize("keyed", [True, False])
async def test_names_are_on_the_wire_only_without_keys(site, keyed):
    names = [b"blood_pressure", b"home_district", b"riverside", b"relapsed"]
    rng = np.random.default_rng(0)
    for peer in (1, 2):
        rows = [
            f"{rng.normal()},{rng.choice(['riverside', 'hills'])},{['well', 'relapsed'][row % 2]}\n"
            for row in range(30)
        ]
        (site.folder / f"{peer}.csv").write_text("blood_pressure,home_district,y\n" + "".join(rows))
    problem = {"data": "{id}.csv", "target": "y", "categorical": ["home_district"]}
    path = site.configure(2, problem, each=make_keys(site, (1, 2)) if keyed else None)
    inner = dict(zip(site.ids, site.enter_context(reserve_ports(2)), strict=True))
    proxies = [
        site.enter_context(Proxy(site.ports[peer] + channel, port + channel))
        for peer, port in inner.items()
        for channel in (0, 1)
    ]
    results = await asyncio.gather(
        *(peerd.run_peer_async(path, i, bind=f"127.0.0.1:{port}") for i, port in inner.items())
    )
    captured = b"".join(proxy.captured for proxy in proxies)
    assert [result.status for result in results] == ["converged"] * 2
    assert len(captured) > sum(sum(result.bytes_sent.values()) for result in results)
    assert [name in captured for name in names] == [not keyed] * len(names)
