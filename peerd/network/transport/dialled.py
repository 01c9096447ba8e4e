"""The two connections that a peer makes to one neighbour. libzmq renews them when they end."""

from collections.abc import Callable, Mapping

import msgpack
import zmq

from peerd.network.links import Channel
from peerd.network.transport import handshake, reactor
from peerd.network.transport.keys import Keys
from peerd.network.transport.reactor import Reactor, Socket, Target
from peerd.network.transport.tunnel import Tunnel

_EVENTS = handshake.EVENTS | zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED
_EVENTS |= zmq.EVENT_CONNECT_RETRIED


class Dialled:
    def __init__(
        self,
        sockets: Reactor,
        me: int,
        peer: int,
        targets: Mapping[Channel, Target],
        keys: Keys | None,
        *,
        redial_ms: int,
        on_frame: Callable[[bytes, Channel], None],
        on_handshake: Callable[[int], None],
    ) -> None:
        self.is_up = False  # the reliable one
        self._sockets, self._targets, self._ends = sockets, targets, (keys, me, peer)
        self._on_frame, self._on_handshake = on_frame, on_handshake
        self._topic: bytes = msgpack.packb(me)
        self._subscriber: Socket | None = None
        self._is_direct = not isinstance(targets[Channel.RELIABLE], Tunnel)
        self._was_there = False
        # Not IMMEDIATE, with which libzmq drops the frames that came just before a hang-up.
        self._dealer = dealer = sockets.socket(zmq.DEALER)
        dealer.reconnect_ivl_max = redial_ms
        sockets.monitor(dealer, _EVENTS, self._on_event)
        reactor.connect(dealer, targets[Channel.RELIABLE], *self._ends)
        sockets.watch(dealer, lambda: on_frame(dealer.recv(), Channel.RELIABLE))
        if self._is_direct:
            self._subscribe()

    def send(self, frame: bytes) -> bool:
        return self._sockets.send(self._dealer, frame)

    def on_sign_of_life(self) -> None:
        """Subscribe now. libzmq's next attempt could come after a brief run has ended."""
        self._was_there = True
        if self._subscriber is None:
            self._subscribe()

    def close(self, linger_ms: int = 0) -> None:
        self._unsubscribe()
        self._sockets.discard(self._dealer, linger_ms if self.is_up else 0)
        self.is_up = False

    def _subscribe(self) -> None:
        self._subscriber = subscriber = self._sockets.socket(zmq.SUB)
        subscriber.subscribe(self._topic)
        reactor.connect(subscriber, self._targets[Channel.CHEAP], *self._ends)
        self._sockets.watch(
            subscriber, lambda: self._on_frame(subscriber.recv()[len(self._topic) :], Channel.CHEAP)
        )

    def _unsubscribe(self) -> None:
        if self._subscriber is not None:
            self._sockets.discard(self._subscriber)
            self._subscriber = None

    def _on_event(self, event: int) -> None:
        if event == zmq.EVENT_CONNECT_RETRIED:
            if not self._was_there:
                self._unsubscribe()
        elif event == zmq.EVENT_CONNECTED:
            if self._is_direct:  # a tunnel's own door always opens
                self.on_sign_of_life()
        elif event == zmq.EVENT_DISCONNECTED:
            self.is_up = False
        else:
            self.is_up = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
            if self.is_up:
                self.on_sign_of_life()
            self._on_handshake(event)
