"""Many groups at once on the streams of one, each with its own order of messages and its own masks.

What they send in one turn of the event loop goes as one message. A group is known by a path: its
number, and then its place among the branches of each group that it comes from.
"""

import asyncio
import itertools
from collections import defaultdict
from collections.abc import Callable
from typing import Annotated

import msgspec
from msgspec import Meta

from peerd.core.errors import InputError
from peerd.network.collectives.group import Group
from peerd.network.collectives.masks import Masks
from peerd.network.links import Channel

_Path = Annotated[tuple[int, ...], Meta(min_length=1, max_length=4)]
_Bundle = list[tuple[_Path, bytes]]
_Inboxes = defaultdict[int, defaultdict[_Path, asyncio.Queue[bytes]]]  # by sender

# Every exchange waits for all peers, so an honest one is never far ahead.
_MOST_UNREAD, _MOST_UNOPENED, _MOST_BRANCHES = 64, 4096, 1024
# Among more peers, a star's root would have too much to carry.
_MOST_FLAT = 16


class _Lane:
    def __init__(self, owner: "Multiplex", path: _Path, peer: int) -> None:
        self._owner, self._path, self._peer = owner, path, peer

    def send(self, message: bytes, channel: Channel) -> None:
        self._owner.send(self._path, self._peer, message, channel)

    async def receive(self) -> bytes:
        return await self._owner.inbox(self._path, self._peer).get()


class Multiplex:
    """Every peer must open its groups in the same order. `pump` has to run meanwhile."""

    def __init__(self, whole: Group, is_current: Callable[[], bool]) -> None:
        """Once its epoch is not current, the streams below are the next one's."""
        self._whole, self._is_current, self._opened = whole, is_current, 0
        self._waiter: tuple[int, asyncio.Event] | None = None
        self._others = whole.graph.neighbours[whole.me]
        self._inboxes: dict[int, _Inboxes] = {}
        self._outgoing: dict[tuple[int, Channel], _Bundle] = defaultdict(list)
        self._numbers: dict[Group, int] = {}
        self._flush: asyncio.Handle | None = None
        # Without masks, a deeper tree keeps down what any one peer reads of the others.
        is_hidden = whole.masks is not None or whole.size == 2
        self._is_flat = is_hidden and whole.size <= _MOST_FLAT and whole.graph.is_complete

    def open(self) -> Group:
        number, self._opened = self._opened, self._opened + 1
        self._expect(number)
        self._numbers[group := self._group((number,), self._whole.masks)] = number
        return group

    def close(self, group: Group) -> None:
        """What still comes for it or its branches is dropped."""
        self._inboxes.pop(self._numbers.pop(group, -1), None)

    def inbox(self, path: _Path, peer: int) -> asyncio.Queue[bytes]:
        inboxes = self._inboxes.get(path[0])  # a branch is cancelled a moment after its group
        return asyncio.Queue() if inboxes is None else inboxes[peer][path]

    def send(self, path: _Path, peer: int, message: bytes, channel: Channel) -> None:
        self._outgoing[peer, channel].append((path, message))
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
        number = self._numbers[group]
        inboxes = [self.inbox((number,), peer) for peer in self._others]
        if all(inbox.empty() for inbox in inboxes):
            self._waiter = number, alarm
            await alarm.wait()
            self._waiter = None
        return not all(inbox.empty() for inbox in inboxes)

    def _expect(self, number: int) -> None:
        if number not in self._inboxes:
            self._inboxes[number] = defaultdict(lambda: defaultdict(asyncio.Queue))

    def _group(self, path: _Path, above: Masks | None) -> Group:
        whole, places = self._whole, itertools.count()
        lanes = {peer: _Lane(self, path, peer) for peer in self._others}
        group = Group(whole.me, whole.epoch, whole.graph, lanes, flat=self._is_flat)
        group.masks = masks = above and above.branch(path[-1])
        group.branch = lambda: self._group((*path, next(places)), masks)
        return group

    def _send_all(self) -> None:
        outgoing, self._outgoing, self._flush = self._outgoing, defaultdict(list), None
        for (peer, channel), bundle in outgoing.items():
            if self._is_current():
                self._whole.send(peer, msgspec.msgpack.encode(bundle), channel)

    async def _read(self, peer: int) -> None:
        while self._is_current():
            raw = await self._whole.receive(peer)
            for path, message in msgspec.msgpack.decode(raw, type=_Bundle):
                if self._opened <= (number := path[0]) < self._opened + _MOST_UNOPENED:
                    self._expect(number)
                if number in self._inboxes:
                    inbox, branches = self.inbox(path, peer), len(self._inboxes[number][peer])
                    if inbox.qsize() >= _MOST_UNREAD or branches > _MOST_BRANCHES:
                        raise InputError(f"peer {peer} sends messages that nobody awaits")
                    inbox.put_nowait(message)
                    if self._waiter is not None and self._waiter[0] == number:
                        self._waiter[1].set()
