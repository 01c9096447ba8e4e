"""The links on ZeroMQ.

A peer binds a ROUTER (reliable channel, incoming) and an XPUB (cheap channel, outgoing), and
dials each neighbour with a DEALER and a SUB. No frame of a run is routed by a ROUTER identity,
which a client could choose and a restart could clash with: only echoes, and word to a stranger
that it is one, go back on the connection that they came by. With keys, a frame's origin is the
owner of the key that the ROUTER admitted, or the publisher whose key the SUB demanded.
"""

import asyncio
import errno
import functools
from collections.abc import Coroutine, Iterable
from typing import Any

import msgpack
import zmq

from peerd.config import Address
from peerd.errors import InputError
from peerd.transport import admission, echo, handshake, reactor
from peerd.transport.keys import Keys
from peerd.transport.links import Channel, Listener, Trouble
from peerd.transport.reactor import Reactor, Socket
from peerd.transport.resolve import resolve
from peerd.transport.shortage import as_shortage, find_shortage, naming_shortage

_RETRY_S = 1.0
_FLUSH_MS = 300
# An absent neighbour's reliable port is dialled this often, so that the briefest run, which lasts
# for _NOTICE_S, still hears of a peer that it does not list.
_KNOCK_MS, _NOTICE_S = 100, 0.3
_NOBLOCK = int(zmq.NOBLOCK)


class SocketLinks:
    def __init__(
        self,
        me: int,
        addresses: dict[int, Address],
        neighbours: Iterable[int],
        keys: Keys | None = None,
        bind: Address | None = None,
        *,
        private: bool = False,
    ) -> None:
        """`private` says that nobody else knows of these addresses, so no stranger is awaited."""
        self.notice_s = 0.0 if private else _NOTICE_S
        self._me, self._addresses, self._keys = me, addresses, keys
        # A subscriber's topic is its id in msgpack, where no id is the prefix of another.
        self._topics: dict[int, bytes] = {peer: msgpack.packb(peer) for peer in neighbours}
        self._subscribers: set[int] = set()
        self._dialled: dict[int, tuple[Socket, Socket]] = {}
        self._dialling: dict[int, asyncio.Task[None]] = {}
        self._inquiries: dict[int, asyncio.Task[None]] = {}
        self._attempts = dict.fromkeys(self._topics, 0)
        self._trouble: dict[int, Trouble | None] = {}
        self._reactor = Reactor(self._on_error)
        try:
            with naming_shortage():
                if keys is not None:  # first: a CURVE socket without it admits every key
                    admission.admit_only(self._reactor, keys, self._on_stranger)
                self._router = self._bind(zmq.ROUTER, bind or addresses[me], Channel.RELIABLE)
                self._publisher = self._bind(zmq.XPUB, bind or addresses[me], Channel.CHEAP)
        except BaseException:
            self._reactor.close()
            raise

    def listen(self, listener: Listener) -> None:
        self._listener = listener
        self._reactor.watch(self._router, self._read_reliable)
        self._reactor.watch(self._publisher, self._read_subscription)
        for peer in self._topics:
            self.redial(peer)

    def send(self, peer: int, channel: Channel, frame: bytes) -> int:
        if channel is Channel.CHEAP:
            socket, frame = self._publisher, self._topics[peer] + frame
        elif peer in self._dialled:
            socket = self._dialled[peer][0]
        else:
            return 0
        try:
            socket.send(frame, _NOBLOCK)
        except zmq.Again:
            return 0
        return len(frame)

    def subscribed(self, peer: int) -> bool:
        while reactor.readable(self._publisher):  # sending may have swallowed the signal
            self._read_subscription()
        return peer in self._subscribers

    def redial(self, peer: int, delay_s: float = 0.0) -> None:
        if peer not in self._dialling or self._dialling[peer].done():
            self._dialling[peer] = self._spawn(self._dial(peer, delay_s))

    def trouble(self, peer: int) -> Trouble | None:
        while peer in self._dialled and reactor.readable(dealer := self._dialled[peer][0]):
            if (answer := echo.read_answer(dealer.recv())) and not answer.admitted:
                self._trouble[peer] = handshake.unlisted(self._me)
        return self._trouble.get(peer)

    def shortage(self) -> InputError | None:
        return find_shortage()

    def close(self) -> None:
        for task in (*self._dialling.values(), *self._inquiries.values()):
            task.cancel()
        self._reactor.close(_FLUSH_MS)

    def _bind(self, kind: int, address: Address, channel: Channel) -> Socket:
        socket = self._reactor.socket(kind)
        if self._keys is not None:
            socket.curve_secretkey = self._keys.secret
            socket.curve_server = True
        if kind == zmq.XPUB:
            socket.xpub_verbose = True
        # A name may not resolve yet, or resolve here to another interface than it does elsewhere.
        local = Address(str(address.ip or "*"), address.port + channel)
        socket.ipv6 = local.host == "*" or ":" in local.host
        try:
            socket.bind(f"tcp://{local}")
        except zmq.ZMQError as error:
            if shortage := as_shortage(error):
                raise shortage from error
            advice = "If this machine has another address than the others dial, pass --bind"
            if error.errno == errno.EADDRINUSE:
                advice = f"Is peer {self._me} running already? It needs its port and the next one"
            elif error.errno == errno.EACCES:
                advice = "Choose a port above 1023"
            raise InputError(
                f"cannot listen on {local}: {zmq.strerror(error.errno or 0)}. {advice}"
            ) from error
        return socket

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

    async def _dial(self, peer: int, delay_s: float) -> None:
        await asyncio.sleep(delay_s)
        address = self._addresses[peer]
        while not (found := await resolve(address)):
            self._trouble[peer] = Trouble(f"the name {address.host} does not resolve", ours=False)
            await asyncio.sleep(_RETRY_S)
        attempt = self._attempts[peer]
        host, port = found[attempt % len(found)]
        self._attempts[peer] += 1
        self._trouble[peer] = None
        for socket in self._dialled.pop(peer, ()):
            self._reactor.discard(socket)
        dealer, subscriber = self._reactor.socket(zmq.DEALER), self._reactor.socket(zmq.SUB)
        self._dialled[peer] = dealer, subscriber
        dealer.immediate = True  # queue nothing for an absent peer
        dealer.reconnect_ivl_max = min(max(_KNOCK_MS, 10 * len(self._topics)), 500)
        target = Address(host, port)
        on_handshake = functools.partial(self._on_handshake, peer, dealer, target, attempt)
        self._reactor.monitor(dealer, handshake.EVENTS, on_handshake)
        topic = msgpack.packb(self._me)
        subscriber.subscribe(topic)
        for socket, channel in ((dealer, Channel.RELIABLE), (subscriber, Channel.CHEAP)):
            reactor.connect(socket, Address(host, port + channel), self._keys, self._me, peer)
        self._reactor.watch(
            subscriber,
            lambda: self._listener.on_frame(subscriber.recv()[len(topic) :], Channel.CHEAP, peer),
        )

    def _on_handshake(
        self, peer: int, dealer: Socket, target: Address, attempt: int, event: int
    ) -> None:
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            if (inquiry := self._inquiries.pop(peer, None)) is not None:
                inquiry.cancel()
            self._trouble[peer] = None
            self._attempts[peer] = attempt  # of a name's addresses, try this one first again
            reactor.readable(dealer)  # makes the socket notice its new connection
            self._listener.on_connected(peer, Channel.RELIABLE)
            return
        if peer not in self._inquiries or self._inquiries[peer].done():
            self._inquiries[peer] = self._spawn(self._inquire(peer, target, event))
        if event != zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL:
            self.redial(peer, _RETRY_S)  # after these, libzmq gives up for good

    async def _inquire(self, peer: int, target: Address, event: int) -> None:
        self._trouble[peer] = await handshake.explain(event, target, self._keys)

    def _read_reliable(self) -> None:
        route = self._router.recv()  # which proves nothing
        frame = self._router.recv(copy=False)
        more = frame.more
        while more:
            more = self._router.recv(copy=False).more
        origin = None if self._keys is None else int(frame.get("User-Id"))
        if request := echo.read_request(data := frame.bytes):
            reply = self._answer(request)
        elif self._listener.on_frame(data, Channel.RELIABLE, origin):
            reply = echo.answer(self._me, admitted=False)
        else:
            return
        self._router.send_multipart([route, reply], _NOBLOCK)  # dropped if there is no room

    def _answer(self, request: echo.Request) -> bytes:
        admitted = request.sender in self._addresses
        if not admitted:
            self._on_stranger(f"peer {request.sender}")
        return echo.answer(self._me, admitted=admitted, padding=request.padding * admitted)

    def _read_subscription(self) -> None:
        message = self._publisher.recv()
        if message.startswith(b"\1") and (request := echo.read_request(message[1:])):
            self._publisher.send(request.pack() + self._answer(request), _NOBLOCK)
        for peer, topic in self._topics.items():
            if message == b"\0" + topic:
                self._subscribers.discard(peer)
            elif message == b"\1" + topic:
                self._subscribers.add(peer)
                self._listener.on_connected(peer, Channel.CHEAP)
