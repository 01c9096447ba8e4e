"""The links interface in memory, with seeded faults."""

import asyncio
import math
import random
import zlib
from collections import Counter
from dataclasses import dataclass

from peerd.network import wire
from peerd.network.links import Channel
from peerd.network.topology import edge


@dataclass(frozen=True)
class Cut:
    """Edges that pass nothing on the given channels, from the first frame after `start_s` on."""

    edges: frozenset
    start_s: float
    length_s: float = math.inf
    channels: tuple = tuple(Channel)


@dataclass(frozen=True)
class Hole:
    """Paths, as pairs of sender and receiver, that drop large packets.

    As on TCP, a large frame holds up all that follows it, until the end that dialled does so anew.
    """

    paths: frozenset
    channels: tuple = tuple(Channel)
    largest_bytes: int = 1400


@dataclass(frozen=True)
class Weather:
    loss: float = 0.0
    duplication: float = 0.0
    reordering: float = 0.0  # the share of frames that are held back, for later ones to overtake
    latency_s: float = 0.002
    hold_s: float = 1.0
    bytes_per_s: float = math.inf  # of each channel of each link
    until_s: float = math.inf
    cuts: tuple = ()
    hole: Hole | None = None
    ghosts: bool = False  # each chunk comes just behind an earlier epoch's of the same number


class Wires:
    """Everything between the peers."""

    def __init__(self, weather, seed=0, closed=(), one_port=()):
        """Nobody reaches a port of the `closed` peers, or the second one of `one_port`."""
        self.closed, self.one_port = set(closed), set(one_port)
        self.weather, self.fired = weather, Counter()
        self.ends, self.called = (
            {},
            set(),
        )  # pairs of ends, of which the first has dialled and spoken
        self.stuck = set()  # of sender, receiver and channel
        self.frames = Counter()  # by sender
        self.trace = 0  # a checksum of every frame and its time
        self.on_send = lambda sender: None
        self._random = random.Random(seed)
        self._loop = asyncio.get_running_loop()
        self._busy_until, self._cut_at, self._first = Counter(), {}, {}

    def carry(self, sender, receiver, channel, frame):
        weather, now, chance = self.weather, self._loop.time(), self._random.random
        self.trace = zlib.crc32(frame, self.trace ^ hash(now) & 0xFFFFFFFF)
        for cut in weather.cuts:
            applies = channel in cut.channels and edge(sender, receiver) in cut.edges
            due = applies and now >= cut.start_s
            if due and now < self._cut_at.setdefault(cut, now) + cut.length_s:
                self.fired["cut"] += 1
                return
        lane, hole = (sender, receiver, channel), weather.hole
        narrow = hole and (sender, receiver) in hole.paths and channel in hole.channels
        if lane in self.stuck or (narrow and len(frame) > hole.largest_bytes):
            self.stuck.add(lane)
            self.fired["hole"] += 1
            return
        # One nanosecond apart at least, since equal times would not keep their order.
        start = max(now, self._busy_until[lane])
        self._busy_until[lane] = start + len(frame) / weather.bytes_per_s + 1e-9
        arrivals = [self._busy_until[lane] + weather.latency_s]
        if now < weather.until_s:
            if weather.loss and chance() < weather.loss:
                self.fired["loss"] += 1
                return
            if weather.reordering and chance() < weather.reordering:
                self.fired["reordering"] += 1
                arrivals[0] += chance() * weather.hold_s
            if weather.duplication and chance() < weather.duplication:
                self.fired["duplication"] += 1
                arrivals.append(arrivals[0] + chance() * weather.hold_s)
        for arrival in arrivals:
            self._loop.call_at(arrival, self._deliver, sender, receiver, channel, frame)

    def _deliver(self, sender, receiver, channel, frame):
        if self.weather.ghosts and isinstance(chunk := wire.decode(frame), wire.Chunk):
            tag, ghost = self._first.setdefault(
                (sender, receiver, chunk.sequence), (chunk.tag, frame)
            )
            if tag != chunk.tag and receiver in self.ends:
                self.fired["ghost"] += 1
                self.ends[receiver].listener.on_frame(ghost, channel, sender)
        if receiver in self.ends:
            self.ends[receiver].listener.on_frame(frame, channel, sender)


class MemoryLinks:
    """One process's end of the wires."""

    notice_s = 0.0

    def __init__(self, wires, me, neighbours):
        self._wires, self._me, self._neighbours = wires, me, neighbours

    @property
    def alive(self):
        return self._wires.ends.get(self._me) is self

    def listen(self, listener, first):
        self.listener, self._wires.ends[self._me] = listener, self
        self._known = set(first)
        for peer in first:
            self._meet(peer)

    def _meet(self, peer):
        if peer in self._wires.ends and self._dials(peer):
            self.listener.on_connected(peer, Channel.RELIABLE)
        elif peer in self._wires.ends and self._me not in self._wires.closed:
            other = self._wires.ends[peer].listener  # it has been knocking
            asyncio.get_running_loop().call_soon(other.on_connected, self._me, Channel.RELIABLE)

    def _dials(self, peer):
        return peer not in self._wires.closed

    def send(self, peer, channel, frame):
        assert peer in self._neighbours
        if not self.alive or peer not in self._wires.ends:
            return 0
        if channel is Channel.CHEAP and not self.subscribed(peer):
            return 0
        if not self._dials(peer):  # only on the connection that this very process of it made
            if (self._wires.ends[peer], self) not in self._wires.called:
                return 0
            self._wires.fired["answer"] += 1
        else:
            self._wires.called.add((self, self._wires.ends[peer]))
        self._wires.frames[self._me] += 1
        self._wires.carry(self._me, peer, channel, frame)
        self._wires.on_send(self._me)
        return len(frame)

    def subscribed(self, peer):
        return (
            peer in self._wires.ends and self._me not in self._wires.closed | self._wires.one_port
        )

    def redial(self, peer):
        if peer not in self._known:
            self._known.add(peer)
            asyncio.get_running_loop().call_soon(self._meet, peer)
        if not self._dials(peer):
            return
        lanes = {(self._me, peer, Channel.RELIABLE)}
        if self._me in self._wires.closed:  # the one connection carries both directions
            lanes.add((peer, self._me, Channel.RELIABLE))
        was_stuck = lanes & self._wires.stuck
        self._wires.stuck -= {*lanes, (peer, self._me, Channel.CHEAP)}
        if was_stuck:
            asyncio.get_running_loop().call_soon(self.listener.on_connected, peer, Channel.RELIABLE)

    def trouble(self, peer):
        return None

    def shortage(self):
        return None

    def close(self):
        if self.alive:
            del self._wires.ends[self._me]
