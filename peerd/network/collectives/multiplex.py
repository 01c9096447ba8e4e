"""Many groups at once on the streams of one, each with its own order of messages and its own masks.

What they send in one turn of the event loop goes as one message.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable

import msgspec

from peerd.core.errors import InputError
from peerd.network.collectives.group import Group
from peerd.network.links import Channel

_Bundle = list[tuple[int, bytes]]

# Every exchange waits for all peers, so an honest one is never far ahead.
_MOST_UNREAD, _MOST_UNOPENED = 64, 4096


class _Lane:
    def __init__(self, owner: "Multiplex", number: int, peer: int) -> None:
        self._owner, self._number, self._peer = owner, number, peer

    def send(self, message: bytes, channel: Channel) -> None:
        self._owner.send(self._number, self._peer, message, channel)

    async def receive(self) -> bytes:
        return await self._owner.inbox(self._number, self._peer).get()


class Multiplex:
    """Every peer must open its groups in the same order. `pump` has to run meanwhile."""

    def __init__(self, whole: Group, is_current: Callable[[], bool]) -> None:
        """Once its epoch is not current, the streams below are the next one's."""
        self._whole, self._is_current, self._opened = whole, is_current, 0
        self._waiter: tuple[int, asyncio.Event] | None = None
        self._others = whole.graph.neighbours[whole.me]
        self._inboxes: dict[int, dict[int, asyncio.Queue[bytes]]] = {}
        self._outgoing: dict[tuple[int, Channel], _Bundle] = defaultdict(list)
        self._numbers: dict[Group, int] = {}
        self._flush: asyncio.Handle | None = None

    def open(self) -> Group:
        whole, number = self._whole, self._opened
        lanes = {peer: _Lane(self, number, peer) for peer in self._others}
        group = Group(whole.me, whole.epoch, whole.graph, lanes)
        group.masks = whole.masks and whole.masks.branch(number)
        self._inboxes.setdefault(number, defaultdict(asyncio.Queue))
        self._numbers[group], self._opened = number, number + 1
        return group

    def close(self, group: Group) -> None:
        """What still comes for it is dropped."""
        self._inboxes.pop(self._numbers.pop(group, -1), None)

    def inbox(self, number: int, peer: int) -> asyncio.Queue[bytes]:
        return self._inboxes[number][peer]

    def send(self, number: int, peer: int, message: bytes, channel: Channel) -> None:
        self._outgoing[peer, channel].append((number, message))
        self._flush = self._flush or asyncio.get_running_loop().call_soon(self._send_all)

    async def pump(self) -> None:
        tasks = [asyncio.create_task(self._read(peer)) for peer in self._others]
        try:
            await asyncio.gather(*tasks, asyncio.Future())
        finally:
            for task in tasks:
                task.cancel()

    async def has_mail(self, group: Group, alarm: asyncio.Event) -> bool:
        """Wait until a message for the group has come, or someone else sets the `alarm`."""
        inboxes = self._inboxes[number := self._numbers[group]].values()
        if all(inbox.empty() for inbox in inboxes):
            self._waiter = number, alarm
            await alarm.wait()
            self._waiter = None
        return not all(inbox.empty() for inbox in inboxes)

    def _send_all(self) -> None:
        outgoing, self._outgoing, self._flush = self._outgoing, defaultdict(list), None
        for (peer, channel), bundle in outgoing.items():
            if self._is_current():
                self._whole.send(peer, msgspec.msgpack.encode(bundle), channel)

    async def _read(self, peer: int) -> None:
        while self._is_current():
            raw = await self._whole.receive(peer)
            for number, message in msgspec.msgpack.decode(raw, type=_Bundle):
                if self._opened <= number < self._opened + _MOST_UNOPENED:
                    self._inboxes.setdefault(number, defaultdict(asyncio.Queue))
                if number in self._inboxes:
                    if self.inbox(number, peer).qsize() >= _MOST_UNREAD:
                        raise InputError(f"peer {peer} sends messages that nobody awaits")
                    self.inbox(number, peer).put_nowait(message)
                    if self._waiter is not None and self._waiter[0] == number:
                        self._waiter[1].set()
