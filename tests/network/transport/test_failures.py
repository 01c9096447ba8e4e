"""What fails inside the links ends the run at once, with its cause."""

import asyncio
import errno
import os
import socket
import sys

import pytest
import zmq

import peerd
from peerd.network.membership.liveness import Liveness
from peerd.network.membership.network import Network
from peerd.network.transport import handshake, reactor, sockets
from peerd.network.transport.keys import create_key
from tests.support import problems
from tests.support.processes import PATIENCE_S

PARTS = problems.quadratics(2)


def raising(error):
    def fail(*_, **__):
        raise error

    return fail


async def first_outcome(*runs):
    tasks = [asyncio.create_task(run) for run in runs]
    try:
        return await asyncio.wait_for(tasks[0], PATIENCE_S)  # well short of the run's timeout
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


@pytest.fixture(autouse=True)
def brief_farewells(monkeypatch):
    monkeypatch.setattr("peerd.network.membership.network._FAREWELL_S", 0.01)


@pytest.mark.parametrize(
    ("owner", "name"),
    [(sockets, "resolve"), (Network, "on_frame"), (Network, "on_connected"), (Liveness, "tick")],
)
async def test_in_a_task_or_a_callback(site, monkeypatch, owner, name):
    path = site.configure(2, {"model": "quadratic"})
    monkeypatch.setattr(owner, name, raising(RuntimeError("planted")))
    with pytest.raises(RuntimeError, match="planted"):
        await first_outcome(*(peerd.run_peer_async(path, i, data=PARTS[i - 1]) for i in (1, 2)))


async def test_in_the_inquiry_after_a_failed_handshake(site, monkeypatch):
    keys = {i: {"public_key": create_key(site.folder / f"keys/peer-{i}.key")} for i in (1, 2)}
    plain = site.configure(2, {"model": "quadratic"})
    keyed = site.configure(2, {"model": "quadratic"}, name="keyed.toml", each=keys)
    monkeypatch.setattr(handshake, "explain", raising(RuntimeError("planted")))
    with pytest.raises(RuntimeError, match="planted"):
        await first_outcome(
            peerd.run_peer_async(plain, 1, data=PARTS[0]),
            peerd.run_peer_async(keyed, 2, data=PARTS[1]),
        )


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [
        (zmq.Context, "socket", zmq.ZMQError(errno.EMFILE)),
        (zmq.Socket, "bind", zmq.ZMQError(errno.EMFILE)),
        (reactor, "connect", zmq.ZMQError(errno.EMFILE)),
        (socket, "getaddrinfo", OSError(errno.EMFILE, os.strerror(errno.EMFILE))),
    ],
)
async def test_a_refused_descriptor_is_named(site, monkeypatch, owner, name, error):
    each = {2: {"address": "other.invalid:7100"}} if owner is socket else None
    path = site.configure(2, {"model": "quadratic"}, network={"insecure": True}, each=each)
    monkeypatch.setattr(owner, name, raising(error))
    with pytest.raises(peerd.InputError, match=r"too many open files.*ulimit -n"):
        await first_outcome(peerd.run_peer_async(path, 1, data=PARTS[0]))


EXHAUSTING = """
import asyncio, os, resource, peerd
from pathlib import Path
from peerd.network.membership import network
from peerd.node.config import load_config
from peerd.node.site import Site
from peerd.node.startup import open_peer
import numpy as np

async def main():
    network._FAREWELL_S = 0.01
    with open_peer(load_config(Path("peers.toml")), 1, Site(data=(np.eye(2), np.ones(2)))) as peer:
        life = asyncio.create_task(peer.run())
        while peer.ledger.phase == "load":
            await asyncio.sleep(0.01)
        resource.setrlimit(resource.RLIMIT_NOFILE, (3, 3))
        try:
            await life
        except peerd.InputError as error:
            print(error, flush=True)
        os._exit(0)

asyncio.run(main())
"""

COUNTING = """
import asyncio, os, sys, zmq
from peerd.network.address import Address
from peerd.network.transport.keys import Keys
from peerd.network.transport.ports import reserve_ports
from peerd.network.transport.shortage import descriptors_needed
from peerd.network.transport.sockets import SocketLinks

class Heard:
    def __init__(self):
        self.connected = set()

    def on_connected(self, *way):
        self.connected.add(way)

async def main(ports):
    addresses = {peer: Address("127.0.0.1", port) for peer, port in enumerate(ports)}
    pairs = [zmq.curve_keypair() for _ in ports]
    public = dict(enumerate(key for key, _ in pairs))
    before, ends = len(os.listdir("/dev/fd")), []
    for me, (_, secret) in enumerate(pairs):
        links = SocketLinks(me, addresses, set(addresses) - {me}, Keys(secret, public))
        links.listen(heard := Heard())
        ends.append(heard)
    while any(len(end.connected) < 4 for end in ends):
        await asyncio.sleep(0.01)
    print(len(os.listdir("/dev/fd")) - before, 3 * descriptors_needed(2, keyed=True), flush=True)
    os._exit(0)

with reserve_ports(3) as ports:
    asyncio.run(main(ports))
"""


def test_descriptors_that_run_out_during_a_wait_blame_no_peer(site):
    site.configure(2, {"model": "quadratic"})
    output = site.spawn([sys.executable, "-c", EXHAUSTING]).finish()
    assert "ulimit -n" in output and "peer 2" not in output


def test_the_count_of_descriptors_is_what_a_mesh_opens(site):
    opened, counted = site.spawn([sys.executable, "-c", COUNTING]).finish().split()
    assert opened == counted


async def test_two_processes_as_one_peer_with_no_address_are_named(site, monkeypatch):
    monkeypatch.setattr("peerd.network.membership.neighbour._TWIN_S", 0)
    monkeypatch.setattr("peerd.network.membership.neighbour._TWIN_TURNS", 2)
    path = site.configure(3, {"model": "quadratic"})  # peer 3 stays away, so no fit can end it
    path.write_text(path.read_text().replace(f'address = "127.0.0.1:{site.ports[2]}"', ""))
    with pytest.raises(peerd.InputError, match="two processes are running as peer 2"):
        await first_outcome(*(peerd.run_peer_async(path, i, data=PARTS[0]) for i in (1, 2, 2)))


async def test_files_that_differ_in_who_is_a_relay_are_named(site):
    plain = site.configure(2, {"model": "quadratic"})
    relayed = site.configure(2, {"model": "quadratic"}, name="r.toml", each={2: {"relay": True}})
    with pytest.raises(peerd.InputError, match="which of them are relays"):
        await first_outcome(
            peerd.run_peer_async(plain, 1, data=PARTS[0]), peerd.run_peer_async(relayed, 2)
        )
