"""The links on real sockets, and the behaviour of libzmq that they lean on."""

import asyncio
import contextlib
import socket

import pytest
import zmq

from peerd.core import limits
from peerd.core.errors import InputError
from peerd.network import wire
from peerd.network.address import Address
from peerd.network.links import Channel
from peerd.network.transport import sockets
from peerd.network.transport.keys import Keys
from peerd.network.transport.ports import reserve_ports
from peerd.network.transport.probe import REACHABLE, probe
from peerd.network.transport.sockets import SocketLinks
from peerd.node.site import bind_address
from tests.support.processes import PATIENCE_S
from tests.support.proxy import Proxy


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():
            await asyncio.sleep(0.005)


class End:
    """One peer's links, and what they have heard."""

    def __init__(self, me, addresses, keys, bind, neighbours):
        self.me, self.frames, self.connected = me, [], []
        self.links = SocketLinks(me, addresses, neighbours, keys, bind)
        self.links.listen(self)

    def on_frame(self, frame, channel, origin):
        self.frames.append((frame, channel, origin))

    def on_connected(self, peer, channel):
        self.connected.append((peer, channel))

    def on_stranger(self, who):
        raise AssertionError(who)

    def on_failure(self, error):
        raise error

    async def reaches(self, other, channel, frame=b"hello"):
        """Send until the frame arrives, since links may lose one. Return its origin."""

        def arrived():
            self.links.send(other.me, channel, frame)
            return [origin for *heard, origin in other.frames if heard == [frame, channel]]

        await until(arrived)
        return arrived()[0]


class Ends(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        ports = self.enter_context(reserve_ports(3))
        self.addresses = {peer: Address("127.0.0.1", port) for peer, port in enumerate(ports)}
        self.pairs = {peer: zmq.curve_keypair() for peer in self.addresses}

    def keys(self, me):
        return Keys(self.pairs[me][1], {peer: pair[0] for peer, pair in self.pairs.items()})

    def open(self, me, *neighbours, bind=None, keyed=True):
        keys = self.keys(me) if keyed else None
        end = End(me, dict(self.addresses), keys, bind, neighbours)
        self.callback(end.links.close)
        return end


@pytest.fixture
async def ends():
    with Ends() as ends:
        yield ends


@pytest.fixture
def names(monkeypatch):
    """The resolver's answers, by name. Nothing else resolves."""
    known = {}

    def getaddrinfo(host, *_, **__):
        if host not in known:
            raise socket.gaierror(socket.EAI_NONAME, "unknown")
        return [(0, 0, 0, "", (address, 0)) for address in known[host]]

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    monkeypatch.setattr(sockets, "_RETRY_S", 0.01)
    return known


def need_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError as error:
        pytest.skip(f"no IPv6 on loopback: {error}")


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost", "::1"])
async def test_a_frames_origin_is_its_keys_owner(ends, host):
    if host == "::1":
        need_ipv6()
    ends.addresses = {peer: Address(host, port) for peer, (_, port) in ends.addresses.items()}
    a, b = ends.open(0, 1), ends.open(1, 0)
    for channel in Channel:
        assert (await a.reaches(b, channel), await b.reaches(a, channel)) == (0, 1)


async def test_without_keys_the_reliable_channel_knows_no_origin(ends):
    a, b = ends.open(0, 1, keyed=False), ends.open(1, 0, keyed=False)
    assert await a.reaches(b, Channel.RELIABLE) is None


async def test_the_first_frame_after_a_connection_arrives_and_none_before(ends):
    a = ends.open(0, 1)
    await asyncio.sleep(0)
    assert not a.links.subscribed(1)
    assert a.links.send(1, Channel.RELIABLE, b"early") == 0
    b = ends.open(1, 0)
    await until(lambda: len(set(a.connected)) == 2)
    for channel in Channel:
        assert a.links.send(1, channel, b"first")
    await until(lambda: len(b.frames) == 2)
    assert sorted(b.frames) == [(b"first", channel, 0) for channel in Channel]


async def test_a_cheap_frame_goes_to_its_receiver_only(ends):
    a, b, c = ends.open(0, 1, 2), ends.open(1, 0), ends.open(2, 0)
    await until(lambda: a.links.subscribed(2))
    await a.reaches(b, Channel.CHEAP, b"for b")
    await a.reaches(c, Channel.CHEAP, b"for c")
    assert {frame for frame, *_ in c.frames} == {b"for c"}


async def test_a_restart_under_the_same_id_while_the_old_connections_linger(ends):
    a, old = ends.open(0, 1), ends.open(1, 0)
    for channel in Channel:
        await old.reaches(a, channel)
        await a.reaches(old, channel)
    twin = ends.open(1, 0, bind=ends.addresses[2])  # a crashed host closes nothing
    assert await twin.reaches(a, Channel.RELIABLE, b"twin") == 1
    for end in (old, twin):
        end.links.close()
    await until(lambda: not a.links.subscribed(1))
    new = ends.open(1, 0)
    for channel in Channel:
        assert await new.reaches(a, channel, b"again") == 1
        assert await a.reaches(new, channel, b"again") == 0


@pytest.mark.parametrize("channel", Channel)
async def test_an_oversized_frame_ends_the_connection_and_a_redial_mends_it(ends, channel):
    a, b = ends.open(0, 1), ends.open(1, 0)
    await a.reaches(b, channel, bytes(limits.MAX_FRAME_BYTES - 64))
    a.connected.clear()
    await until(lambda: a.links.send(1, channel, bytes(limits.MAX_FRAME_BYTES + 1)))
    if channel is Channel.CHEAP:  # the receiver dialled, and libzmq does not do so again
        await until(lambda: not a.links.subscribed(1))
        b.links.redial(0)
    await until(lambda: (1, channel) in a.connected)
    assert await a.reaches(b, channel, b"after") == 0
    assert max(len(frame) for frame, *_ in b.frames) < limits.MAX_FRAME_BYTES


async def test_a_name_that_resolves_late_and_then_moves(names, ends):
    port = ends.addresses[1].port
    ends.addresses[1] = Address("late.invalid", port)
    a, b = ends.open(0, 1), ends.open(1, 0, bind=Address("127.0.0.1", port))
    await until(lambda: a.links.trouble(1))
    assert a.links.trouble(1) == ("the name late.invalid does not resolve", False)
    names["late.invalid"] = ["127.0.0.1"]
    await a.reaches(b, Channel.RELIABLE)
    assert a.links.trouble(1) is None

    need_ipv6()
    moved = ends.open(1, 0, bind=Address("::1", port))
    names["late.invalid"] = ["::1"]
    a.links.redial(1)
    assert await a.reaches(moved, Channel.RELIABLE) == 0


async def test_of_a_names_addresses_the_one_that_works_is_kept(names, ends):
    need_ipv6()
    port = ends.addresses[1].port
    ends.addresses[1], names["both.invalid"] = Address("both.invalid", port), ["::1", "127.0.0.1"]
    a, _ = ends.open(0, 1), ends.open(1, 0, bind=Address("::1", port))
    await until(lambda: a.links._dialling[1].done())
    for count in (1, 2):
        a.links.redial(1)
        await until(lambda n=count: a.connected.count((1, Channel.RELIABLE)) == n)
    assert a.links.trouble(1) is None


async def test_behind_a_forwarded_port(ends):
    inside, outside = ends.addresses[2], ends.addresses[1]
    for channel in Channel:
        ends.enter_context(Proxy(outside.port + channel, inside.port + channel))
    a, b = ends.open(0, 1), ends.open(1, 0, bind=inside)
    assert await a.reaches(b, Channel.RELIABLE) == 0
    assert await b.reaches(a, Channel.CHEAP) == 1


async def test_a_taken_port_is_named_and_the_other_is_freed(ends):
    host, port = ends.addresses[0]
    with socket.create_server((host, port + 1)), pytest.raises(InputError, match=f":{port + 1}: "):
        ends.open(0, 1)
    assert await ends.open(0, 1).reaches(ends.open(1, 0), Channel.CHEAP) == 0


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("0.0.0.0", ("0.0.0.0", 7100)),
        ("::", ("::", 7100)),
        ("[::1]:8100", ("::1", 8100)),
        ("inner.invalid:8100", ("127.0.0.9", 8100)),
    ],
)
def test_what_bind_means(names, text, address):
    names["inner.invalid"] = ["127.0.0.9"]
    assert bind_address(text, 7100) == address


@pytest.mark.parametrize("text", ["unknown.invalid", "8100", "a b", "127.0.0.1:65535"])
def test_a_bad_bind(names, text):
    with pytest.raises(InputError, match="--bind"):
        bind_address(text, 7100)


@pytest.mark.parametrize("keyed", [True, False])
async def test_one_connection_carries_both_directions(ends, keyed):
    del ends.addresses[1]
    hub, site = ends.open(0, 1, keyed=keyed), ends.open(1, 0, keyed=keyed)
    assert hub.links.send(1, Channel.RELIABLE, b"early") == 0
    chunk = wire.encode_chunk(1, 0, 0, 0, True, b"")
    assert await site.reaches(hub, Channel.RELIABLE, chunk) == (1 if keyed else None)
    assert await hub.reaches(site, Channel.RELIABLE) == (0 if keyed else None)
    assert await hub.reaches(site, Channel.CHEAP) == 0
    assert not site.links.subscribed(0)

    site.links.redial(0)
    await until(lambda: site.connected.count((0, Channel.RELIABLE)) == 2)
    await site.reaches(hub, Channel.RELIABLE, wire.encode_chunk(1, 0, 1, 0, True, b""))
    assert hub.links.send(1, Channel.RELIABLE, b"last")
    hub.links.close()
    await until(lambda: any(frame == b"last" for frame, *_ in site.frames))


async def test_replies_follow_the_key_and_not_the_name_in_a_frame_or_an_echo(ends):
    address = ends.addresses[0]
    ends.addresses = {0: address}
    hub, first, second = ends.open(0, 1, 2), ends.open(1, 0), ends.open(2, 0)
    await first.reaches(hub, Channel.RELIABLE)
    misnamed = wire.encode_chunk(1, 0, 0, 0, True, b"")
    assert await second.reaches(hub, Channel.RELIABLE, misnamed) == 2
    assert await probe(1, 0, address, Channel.RELIABLE, ends.keys(1), PATIENCE_S) == REACHABLE
    await hub.reaches(first, Channel.RELIABLE, b"for the first")
    first.links.close()
    await until(lambda: not hub.links.send(1, Channel.RELIABLE, b"for the first"))
    await hub.reaches(second, Channel.RELIABLE, b"for the second")
    assert {frame for frame, *_ in second.frames} == {b"for the second"}


async def test_a_routing_id_can_be_guessed_neither_from_the_id_nor_from_the_last_one(ends):
    site, routes = ends.open(1, 0), []
    for _ in range(2):
        site.links.redial(0)
        await site.links._dialling[0]
        routes.append(site.links._dialled[0]._dealer.routing_id)
    assert sum(a != b for a, b in zip(*routes, strict=True)) >= 10
