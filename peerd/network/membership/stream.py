"""Messages between two processes in one epoch: each arrives once, whole and in order.

Messages are cut into numbered chunks. Both channels share the numbers, so the receiver does not
care which one a chunk took. No socket and no clock here.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from peerd.core import limits
from peerd.network.links import Channel


@dataclass(slots=True)
class Piece:
    """A chunk that the sender keeps until it is acknowledged."""

    sequence: int
    data: memoryview
    last: bool
    channel: Channel
    stamp: int = 0  # of the last beat before the latest transmission


class Outgoing:
    def __init__(self) -> None:
        self.sent = 0
        self.in_flight: deque[Piece] = deque()
        self.queued: deque[Piece] = deque()

    def push(self, message: bytes, channel: Channel) -> None:
        if len(message) > limits.MAX_MESSAGE_BYTES:
            raise ValueError(f"a message of {len(message)} bytes is over the limit")
        view, size = memoryview(message), len(message)
        starts = range(0, size or 1, limits.CHUNK_BYTES)
        for sequence, start in enumerate(starts, self.sent + len(self.queued)):
            end = start + limits.CHUNK_BYTES
            self.queued.append(Piece(sequence, view[start:end], end >= size, channel))

    def release(self) -> Iterator[Piece]:
        """The chunks that the window has room for."""
        while self.queued and len(self.in_flight) < limits.WINDOW_CHUNKS:
            self.in_flight.append(self.queued.popleft())
            self.sent += 1
            yield self.in_flight[-1]

    def acknowledge(self, count: int) -> bool:
        """Return whether this was news."""
        in_flight, is_news = self.in_flight, False
        while in_flight and in_flight[0].sequence < count:
            in_flight.popleft()
            is_news = True
        return is_news


class Incoming:
    def __init__(self) -> None:
        self.received = 0
        self.messages: deque[bytes] = deque()
        self._early: dict[int, tuple[bytes, bool]] = {}
        self._parts: list[bytes] = []

    def accept(self, sequence: int, data: bytes, last: bool) -> str | None:
        """Return why the chunk was dropped, if it was. A dropped chunk is asked for again."""
        if sequence < self.received or sequence in self._early:
            return "duplicate"
        if sequence >= self.received + limits.WINDOW_CHUNKS:
            return "ahead"
        if len(self.messages) >= limits.MAX_MESSAGES_AHEAD:
            return "ahead"
        if last and sequence == self.received and not (self._parts or self._early):  # as most are
            self.received += 1
            self.messages.append(data)
            return None
        if len(self._parts) * limits.CHUNK_BYTES > limits.MAX_MESSAGE_BYTES:
            return "oversized"
        self._early[sequence] = data, last
        while self.received in self._early:
            data, last = self._early.pop(self.received)
            self.received += 1
            self._parts.append(data)
            if last:
                self.messages.append(b"".join(self._parts))
                self._parts.clear()
        return None

    def missing(self, sent: int) -> tuple[int, ...]:
        """Which of the first `sent` chunks have not come."""
        end = min(sent, self.received + limits.WINDOW_CHUNKS)
        return tuple(s for s in range(self.received, end) if s not in self._early)
