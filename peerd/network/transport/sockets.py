"""The links on ZeroMQ.

A peer with an address listens on two ports, and every peer dials each neighbour that has one. The
reliable channel needs only one of the two connections that this may give. A peer keeps to the one
that it first sent on while that lasts, since a change would let frames overtake each other. The
cheap channel exists only from a peer whose second port the neighbour reaches.

With keys, a frame's origin is the owner of the key that the ROUTER admitted, or of the key that the
dialling socket demanded.
"""

import asyncio
import functools
from collections.abc import Callable, Collection, Coroutine, Iterable, Mapping
from typing import Any

import zmq

from peerd.core.errors import InputError
from peerd.network.address import Address
from peerd.network.links import Channel, Listener, Trouble
from peerd.network.transport import echo, handshake
from peerd.network.transport.dialled import Dialled
from peerd.network.transport.keys import Keys
from peerd.network.transport.listening import Listening
from peerd.network.transport.proxy import Proxy
from peerd.network.transport.reactor import Reactor, Target
from peerd.network.transport.resolve import resolve
from peerd.network.transport.shortage import as_shortage, find_shortage, naming_shortage
from peerd.network.transport.tcp_test import try_both_ports
from peerd.network.transport.tunnel import Tunnel

_RETRY_S = 1.0
_FLUSH_MS = 300
# An absent neighbour's reliable port is dialled this often, so that the briefest run, which lasts
# for _NOTICE_S, still hears of a peer that it does not list.
_REDIAL_MS, _NOTICE_S = 100, 0.3
# A proxy logs each refusal, and the second port is often closed for good.
_CHEAP_PAUSES_S = 5.0, 300.0
_LATELY_S = 5.0


class SocketLinks:
    def __init__(
        self,
        me: int,
        addresses: Mapping[int, Address],
        neighbours: Iterable[int],
        keys: Keys | None = None,
        bind: Address | None = None,
        *,
        private: bool = False,
        proxy: Proxy | None = None,
        peers: Collection[int] = (),
    ) -> None:
        """`peers` adds those without an address to the ones that are no strangers.

        `private` says that nobody else knows of these addresses, so no stranger is awaited.
        """
        self.notice_s = 0.0 if private or me not in addresses else _NOTICE_S
        self._me, self._addresses, self._keys, self._proxy = me, addresses, keys, proxy
        self._neighbours = tuple(neighbours)
        self._listed = {*addresses, *self._neighbours, *peers}
        self._dialled: dict[int, Dialled] = {}
        self._answered: set[int] = set()  # those whose own connection we send on
        self._heard_at: dict[int, float] = {}
        self._tunnels: dict[int, dict[Channel, Tunnel]] = {}
        self._dialling: dict[int, asyncio.Task[None]] = {}
        self._inquiries: dict[int, asyncio.Task[None]] = {}
        self._testing: dict[int, asyncio.Task[None]] = {}
        self._attempts = dict.fromkeys(self._neighbours, 0)
        self._trouble: dict[int, Trouble | None] = {}
        self._clock = asyncio.get_running_loop().time
        self._reactor = Reactor(self._on_error)
        self._ports: Listening | None = None
        try:
            with naming_shortage():
                if me in addresses:
                    if keys is not None:  # first: a CURVE socket without it admits every key
                        handshake.admit_only(self._reactor, keys, self._on_stranger)
                    local = bind or addresses[me]
                    self._ports = Listening(self._reactor, me, local, self._neighbours, keys)
        except BaseException:
            self._reactor.close()
            raise

    def listen(self, listener: Listener, first: Iterable[int] | None = None) -> None:
        self._listener = listener
        if self._ports is not None:
            self._ports.serve(self)
        for peer in self._neighbours if first is None else first:
            self.redial(peer)

    def send(self, peer: int, channel: Channel, frame: bytes) -> int:
        ports, dialled = self._ports, self._dialled.get(peer)
        if channel is Channel.CHEAP:
            return 0 if ports is None else ports.publish(peer, frame)
        is_up = dialled is not None and dialled.is_up
        if ports is not None and peer in ports.routes and (peer in self._answered or not is_up):
            self._answered.add(peer)
            if ports.routes.send(peer, frame):
                return len(frame)
            if peer in ports.routes:  # it is only full
                return 0
        self._answered.discard(peer)
        return len(frame) if dialled is not None and is_up and dialled.send(frame) else 0

    def subscribed(self, peer: int) -> bool:
        return self._ports is not None and self._ports.subscribed(peer)

    def redial(self, peer: int) -> None:
        if peer in self._addresses:
            if self._ports is not None:  # it may be the dead one; if not, a frame brings it back
                self._ports.routes.forget(peer)
            self._dial_soon(peer, 0.0)

    def trouble(self, peer: int) -> Trouble | None:
        tunnels = self._tunnels.get(peer)
        return (tunnels[Channel.RELIABLE].trouble if tunnels else None) or self._trouble.get(peer)

    def shortage(self) -> InputError | None:
        return find_shortage()

    def close(self) -> None:
        for tasks in (self._dialling, self._inquiries, self._testing):
            for task in tasks.values():
                task.cancel()
        for dialled in self._dialled.values():
            dialled.close(_FLUSH_MS)
        if self._ports is not None:
            self._ports.close(_FLUSH_MS)
        self._reactor.close()
        for tunnels in self._tunnels.values():
            tunnels[Channel.CHEAP].close()
            tunnels[Channel.RELIABLE].close(_FLUSH_MS / 1000)

    def on_inbound(self, route: bytes, frame: bytes, origin: int | None) -> None:
        assert self._ports is not None
        routes = self._ports.routes
        if request := echo.read_request(frame):
            routes.reply(route, self.answer(request))
        elif question := echo.read_question(frame):
            if origin in (None, question.sender):
                self._on_question(routes.reply, route, question)
        else:
            if (peer := routes.learn(route, origin, frame)) is not None:
                self._heard_at[peer] = self._clock()
                if peer in self._dialled:
                    self._dialled[peer].on_sign_of_life()
            if self._listener.on_frame(frame, Channel.RELIABLE, origin):
                routes.reply(route, echo.answer(self._me, admitted=False))

    def on_subscribed(self, peer: int) -> None:
        self._listener.on_connected(peer, Channel.CHEAP)

    def answer(self, request: echo.Request) -> bytes:
        admitted = request.sender in self._listed
        if not admitted:
            self._on_stranger(f"peer {request.sender}")
        return echo.answer(self._me, admitted=admitted, padding=request.padding * admitted)

    def _on_question(
        self, reply: Callable[[bytes, bytes], None], route: bytes, question: echo.Question
    ) -> None:
        """Only an address that this peer dials anyway is tried, and one attempt at a time."""
        peer = question.sender

        async def try_port() -> None:
            states = await try_both_ports(self._addresses[peer], self._proxy, echo.PORT_TEST_S)
            reply(route, echo.report(states))

        if peer == self._me:
            since = self._clock() - _LATELY_S
            reply(route, echo.report([p for p, at in self._heard_at.items() if at > since]))
        elif peer not in self._addresses or peer not in self._neighbours:
            reply(route, echo.report([]))
        elif peer not in self._testing or self._testing[peer].done():
            self._testing[peer] = self._spawn(try_port())

    def _spawn(self, job: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        def on_done(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and isinstance(error := task.exception(), Exception):
                self._on_error(error)

        task = asyncio.create_task(job)
        task.add_done_callback(on_done)
        return task

    def _on_error(self, error: Exception) -> None:
        self._listener.on_failure(as_shortage(error) or error)

    def _on_stranger(self, who: str) -> None:
        self._listener.on_stranger(who)

    def _dial_soon(self, peer: int, delay_s: float) -> None:
        if peer not in self._dialling or self._dialling[peer].done():
            self._dialling[peer] = self._spawn(self._dial(peer, delay_s))

    async def _dial(self, peer: int, delay_s: float) -> None:
        await asyncio.sleep(delay_s)
        attempt = self._attempts[peer]
        targets = await self._targets(peer, attempt)
        self._attempts[peer] += 1
        self._trouble[peer] = None
        if peer in self._dialled:
            self._dialled.pop(peer).close()
        self._dialled[peer] = Dialled(
            self._reactor,
            self._me,
            peer,
            targets,
            self._keys,
            redial_ms=min(max(_REDIAL_MS, 10 * len(self._dialling)), 500),
            on_frame=functools.partial(self._on_outbound, peer),
            on_handshake=functools.partial(
                self._on_handshake, peer, targets[Channel.RELIABLE], attempt
            ),
        )

    async def _targets(self, peer: int, attempt: int) -> Mapping[Channel, Target]:
        host, port = address = self._addresses[peer]
        if self._proxy is not None:
            if peer not in self._tunnels:
                self._tunnels[peer] = {
                    Channel.RELIABLE: Tunnel(self._proxy, address),
                    Channel.CHEAP: Tunnel(self._proxy, Address(host, port + 1), _CHEAP_PAUSES_S),
                }
            return self._tunnels[peer]
        while not (found := await resolve(address)):
            self._trouble[peer] = Trouble(f"the name {host} does not resolve", ours=False)
            await asyncio.sleep(_RETRY_S)
        host = found[attempt % len(found)].host
        return {channel: Address(host, port + channel) for channel in Channel}

    def _on_outbound(self, peer: int, frame: bytes, channel: Channel) -> None:
        """A frame on a connection that we dialled."""
        if channel is Channel.CHEAP:
            self._listener.on_frame(frame, channel, peer)
        elif answer := echo.read_answer(frame):
            self._trouble[peer] = None if answer.admitted else handshake.unlisted(self._me)
        else:
            self._heard_at[peer] = self._clock()
            self._listener.on_frame(frame, channel, None if self._keys is None else peer)

    def _on_handshake(self, peer: int, target: Target, attempt: int, event: int) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            if (inquiry := self._inquiries.pop(peer, None)) is not None:
                inquiry.cancel()
            self._trouble[peer] = None
            self._attempts[peer] = attempt  # of a name's addresses, try this one first again
            self._listener.on_connected(peer, Channel.RELIABLE)
            return
        is_explained = isinstance(target, Tunnel) and target.trouble is not None
        if not is_explained and (peer not in self._inquiries or self._inquiries[peer].done()):
            self._inquiries[peer] = self._spawn(self._inquire(peer, target, event))
        if event != zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
            self._dial_soon(peer, _RETRY_S)  # after these, libzmq gives up for good

    async def _inquire(self, peer: int, target: Target, event: int) -> None:
        self._trouble[peer] = await handshake.explain(event, target, self._keys)
