"""Testing a neighbour's ports by handshakes and echoes, which its run never notices."""

import asyncio
import contextlib
import secrets
from collections.abc import Iterator
from typing import Any

import zmq

from peerd.network import wire
from peerd.network.address import Address
from peerd.network.links import MTU_ADVICE, Channel
from peerd.network.transport import echo, handshake, reactor
from peerd.network.transport.keys import Keys
from peerd.network.transport.proxy import Proxy
from peerd.network.transport.shortage import descriptors_needed, find_shortage, naming_shortage
from peerd.network.transport.tcp_test import PortState, candidates, try_port
from peerd.network.transport.tunnel import Tunnel

REACHABLE = "reachable"
DESCRIPTORS = 3 * descriptors_needed(0, keyed=False)  # more than one probe holds at a time

_LARGE_PATIENCE = 1.5


async def probe(
    me: int,
    peer: int,
    address: Address,
    channel: Channel,
    keys: Keys | None,
    timeout_s: float,
    proxy: Proxy | None = None,
) -> str:
    """Return REACHABLE, or a verdict with its reason."""
    verdicts = []
    for host, port in await candidates(address, proxy, timeout_s):
        target = Address(host, port + channel)
        state, verdict = await try_port(target, proxy, timeout_s)
        if state is PortState.OPEN:
            with _way_to(target, proxy) as way:
                verdict = await _Caller(me, peer, way, channel, keys).verdict(timeout_s)
        if verdict == REACHABLE:
            return verdict
        verdicts.append(verdict)
    # Of a name's addresses, the one that got furthest says most.
    return min(
        verdicts,
        key=lambda verdict: (verdict.startswith("unreachable"), verdict.startswith("refused")),
        default=f"unreachable: the name {address.host} does not resolve",
    )


async def ask(
    me: int,
    peer: int,
    address: Address,
    keys: Keys | None,
    timeout_s: float,
    proxy: Proxy | None = None,
) -> list[int] | None:
    """The report of a running peer, which may be our own; None if there is none."""
    for target in await candidates(address, proxy, timeout_s):
        if (await try_port(target, proxy, timeout_s)).state is PortState.OPEN:
            with _way_to(target, proxy) as way:
                return await _Caller(me, peer, way, Channel.RELIABLE, keys).ask(timeout_s)
    return None


@contextlib.contextmanager
def _way_to(target: Address, proxy: Proxy | None) -> Iterator[reactor.Target]:
    if proxy is None:
        yield target
    else:
        with naming_shortage(), contextlib.closing(Tunnel(proxy, target)) as tunnel:
            yield tunnel


class _Caller:
    """Makes connections to one port of a neighbour."""

    def __init__(
        self, me: int, peer: int, target: reactor.Target, channel: Channel, keys: Keys | None
    ) -> None:
        self._me, self._peer, self._target, self._channel = me, peer, target, channel
        self._keys = keys

    async def ask(self, timeout_s: float) -> list[int] | None:
        frame = await self._exchange(echo.Question(self._me).pack(), timeout_s + echo.PORT_TEST_S)
        return echo.read_report(frame)

    async def verdict(self, timeout_s: float) -> str:
        try:
            event = await self._shake_hands(timeout_s)
        except TimeoutError:
            return "unreachable: the port is open, but no peer answers"
        if event != zmq.EVENT_HANDSHAKE_SUCCEEDED:
            trouble = await handshake.explain(event, self._target, self._keys)
            return ("rejecting our key: " if trouble.ours else "failed: ") + trouble.reason
        answer = await self._echo(0, 0, timeout_s)
        if answer is None:
            return "failed: it shakes hands but does not answer: is it paused, or an older peerd?"
        if not answer.admitted:
            return f"failed: {handshake.unlisted(self._me).reason}"
        if answer.peer != self._peer:
            return f"failed: peer {answer.peer} listens there"
        if answer.version != wire.VERSION:
            return f"failed: its wire version is {answer.version}, and ours is {wire.VERSION}"
        return await self._try_large(_LARGE_PATIENCE * timeout_s)

    async def _try_large(self, timeout_s: float) -> str:
        """Each direction has its own connection, since a dropped packet holds up all behind it."""
        sizes = {"from": (0, echo.LARGE_BYTES)}
        if self._channel is Channel.RELIABLE:  # a subscriber sends nothing large
            sizes["to"] = echo.LARGE_BYTES, 0
        answers = await asyncio.gather(*(self._echo(*s, timeout_s) for s in sizes.values()))
        lost = [way for way, answer in zip(sizes, answers, strict=True) if answer is None]
        if not lost:
            return REACHABLE
        return (
            f"blocked: small frames pass, but {echo.LARGE_BYTES // 1024} KiB {' and '.join(lost)} "
            f"it did not in {timeout_s:g} s: {MTU_ADVICE}"
        )

    async def _echo(self, out: int, back: int, timeout_s: float) -> echo.Answer | None:
        """Send `out` bytes of padding, and ask for `back`."""
        request = echo.Request(secrets.randbits(64), self._me, back).pack(out)
        return echo.read_answer(await self._exchange(request, timeout_s))

    async def _exchange(self, request: bytes, timeout_s: float) -> bytes:
        """Empty if no reply comes."""
        topic = request if self._channel is Channel.CHEAP else b""
        with self._socket() as (sockets, socket, news):
            sockets.watch(socket, lambda: news.put_nowait(socket.recv()[len(topic) :]))
            reactor.connect(socket, self._target, self._keys, self._me, self._peer)
            if topic:
                socket.subscribe(topic)
            else:
                sockets.send(socket, request)
            with contextlib.suppress(TimeoutError):
                return bytes(await _next(news, timeout_s))
        return b""

    async def _shake_hands(self, timeout_s: float) -> int:
        with self._socket() as (sockets, socket, news):
            sockets.monitor(socket, handshake.EVENTS, news.put_nowait)
            reactor.connect(socket, self._target, self._keys, self._me, self._peer)
            return int(await _next(news, timeout_s))

    @contextlib.contextmanager
    def _socket(self) -> Iterator[tuple[reactor.Reactor, reactor.Socket, asyncio.Queue[Any]]]:
        news: asyncio.Queue[Any] = asyncio.Queue()
        with naming_shortage(), contextlib.closing(reactor.Reactor(news.put_nowait)) as sockets:
            kind = zmq.SUB if self._channel is Channel.CHEAP else zmq.DEALER
            yield sockets, sockets.socket(kind), news


async def _next(news: asyncio.Queue[Any], timeout_s: float) -> Any:
    try:
        item = await asyncio.wait_for(news.get(), timeout_s)
    except TimeoutError:
        if shortage := find_shortage():
            raise shortage from None
        raise
    if isinstance(item, Exception):
        raise item
    return item
