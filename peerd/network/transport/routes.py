"""Answering a neighbour on the connection that it dialled.

A ROUTER names each connection by a routing id, which the client chooses and which proves nothing.
So a route is filed under the owner of the key that a frame on it was authenticated with. Nobody
else can claim that id afterwards, because a dialler draws it at random and sends it encrypted.
"""

import contextlib

import zmq

from peerd.network import wire
from peerd.network.transport.reactor import Reactor, Socket


class Routes:
    def __init__(self, reactor: Reactor, router: Socket, neighbours: frozenset[int]) -> None:
        self._reactor, self._router, self._neighbours = reactor, router, neighbours
        self._routes: dict[int, bytes] = {}
        self._owners: dict[bytes, int] = {}

    def __contains__(self, peer: int) -> bool:
        return peer in self._routes

    def learn(self, route: bytes, origin: int | None, frame: bytes) -> int | None:
        """Return the neighbour whose route this is. Without keys, the frame's word is taken."""
        if (owner := self._owners.get(route)) is not None:
            if origin in (None, owner):
                return owner
            self.forget(owner)
        with contextlib.suppress(wire.MalformedError):
            message = wire.decode(frame)
            if isinstance(message, wire.Beat) and message.version == 1:
                return None  # it never reads from a connection that it dialled
            origin = message.sender if origin is None else origin
        if origin is None or origin not in self._neighbours:
            return None
        self.forget(origin)
        self._routes[origin], self._owners[route] = route, origin
        return origin

    def forget(self, peer: int) -> None:
        if peer in self._routes:
            del self._owners[self._routes.pop(peer)]

    def send(self, peer: int, frame: bytes) -> bool:
        """A route whose connection has ended is forgotten."""
        try:
            return self._reactor.send(self._router, frame, self._routes[peer])
        except zmq.ZMQError as error:
            if error.errno != zmq.EHOSTUNREACH:
                raise
        self.forget(peer)
        return False

    def reply(self, route: bytes, frame: bytes) -> None:
        """Dropped if there is no room, or no connection any more."""
        with contextlib.suppress(zmq.ZMQError):
            self._reactor.send(self._router, frame, route)
