"""One epoch of the standing sites: agreeing on what to run and to release, with no leader.

In a round, each site tells every other what has changed with it. A round begins when any site has
news. All then hold the same board, and draw the same conclusions from it: a request starts once
every site has queued it, is judged once every site has its answer, and ends when one site ends it.
"""

import asyncio
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import msgspec
from msgspec.structs import replace

from peerd.network.collectives.group import Group
from peerd.network.collectives.multiplex import Multiplex
from peerd.network.transport.keyring import Keyring
from peerd.node.serving import messages
from peerd.node.serving.announcements import Announcement, Greeting, Item
from peerd.node.serving.history import StoredHistory
from peerd.node.serving.reception import Reception
from peerd.node.serving.releasing import Case, Releasing
from peerd.node.serving.runs import Ready, Runner
from peerd.node.serving.state import Entry

T = TypeVar("T")
Items = dict[int, Item]

_HAND_OVER_S = 2.0
_TYPICAL_ROW_BYTES = 1000  # of a running request


class Agenda:
    def __init__(
        self,
        runner: Runner,
        reception: Reception,
        keyring: Keyring,
        whole: Group,
        is_current: Callable[[], bool],
    ) -> None:
        self._runner, self._keyring, self._whole = runner, keyring, whole
        self._desk, self._me, self._is_current = runner.desk, whole.me, is_current
        self._reception = reception
        self._board: dict[str, Items] = {}
        self._runs: dict[str, tuple[str, Group, asyncio.Task[None]]] = {}
        self._ready: dict[str, Ready] = {}
        self._cases: dict[str, Case] = {}
        self._stalled: dict[int, bool] = {}
        self._history: tuple[str, StoredHistory] | None = None
        self._started = 0

    async def run(self) -> None:
        """Until it is cancelled."""
        await self._greet()
        self._lanes = Multiplex(self._whole, self._is_current)
        self._group = self._lanes.open()
        self._desk.running.clear()
        self._desk.changed |= dict.fromkeys(self._desk.open)
        try:
            async with asyncio.TaskGroup() as self._tasks:
                self._tasks.create_task(self._lanes.pump())
                self._tasks.create_task(self._hand_over())
                while True:
                    await self._round()
        finally:
            self._desk.running.clear()

    async def _greet(self) -> None:
        config, data = self._desk.admission.config, self._desk.holdings.data
        most, (key, accept) = config.policy.limits, self._keyring.offer()
        rows = 2 ** data.table.size.bit_length() if data else 1
        slots = min(
            most.max_running, max(1, int(most.max_memory_mb * 1e6 / (rows * _TYPICAL_ROW_BYTES)))
        )
        wants_masks = config.policy.masked is not False and len(config.sites) > 2
        own = Greeting(replace(config.policy.release, analysts=None), key, wants_masks, slots)
        everyone = await _exchange(self._whole, own)
        keys = {site: greeting.key for site, greeting in everyone.items()}
        if any(greeting.wants_masks for greeting in everyone.values()):
            self._whole.masks = accept(keys, "serve")
        self._epoch = messages.digest(b"".join(keys.values()))
        self._slots = min(greeting.slots for greeting in everyone.values())
        self._releasing = Releasing(self._desk, {site: g.rules for site, g in everyone.items()})

    async def _round(self) -> None:
        desk = self._desk
        while (
            not (desk.changed or desk.is_stalled != self._stalled.get(self._me, False))
            or self._is_hushed()
        ):
            desk.news.clear()
            if await self._lanes.has_mail(self._group, desk.news):
                break
        if self._stalled.get(self._me) and not desk.is_stalled:  # its data may be new
            desk.changed |= dict.fromkeys([*desk.open, *self._board])
        heard = await _exchange(self._group, self._announcement())
        for site, announcement in heard.items():
            self._stalled[site] = announcement.is_stalled
            for item in announcement.items:
                self._board.setdefault(item.request, {})[site] = item
        due = [request for request in sorted(self._board, key=self._rank) if self._review(request)]
        judged = [r for r in due if self._board[r][self._me].verdict is not None]
        if judged and not any(self._stalled.values()):
            await self._releasing.judge(
                [(self._cases[r], self._board[r]) for r in judged], self._group
            )
            for request in judged:
                self._forget(request)
            due = [r for r in due if r in self._board]
        self._start([r for r in due if r not in judged] if not any(self._stalled.values()) else [])
        desk.flush()

    def _is_hushed(self) -> bool:
        """A stalled site has said so, and has nothing more to say."""
        return self._desk.is_stalled and self._stalled.get(self._me, False)

    def _announcement(self) -> Announcement:
        desk, items = self._desk, {}
        while desk.changed and not desk.is_stalled:  # looking at an entry can change it
            request = next(iter(desk.changed))
            items[request] = self._item(request)
            del desk.changed[request]
        desk.flush()
        if desk.is_stalled:  # what is not on record stays here
            desk.changed |= dict.fromkeys(items)
            return Announcement([], True)
        return Announcement(list(items.values()), False)

    def _item(self, request: str) -> Item:
        if (entry := self._desk.get(request)) is None:
            return Item(request)
        known = entry.plan, entry.order, entry.analyst, entry.run
        item = Item(request, entry.ticket, entry.state, *known)
        if entry.state in messages.ENDED:
            return replace(item, message=entry.message, exit_code=entry.exit_code)
        ready = None
        if request in self._desk.running and entry.state == "queued":
            if (ready := self._ready.get(request)) is None:
                return replace(item, state="running")
            item = replace(item, state="ready", run=self._runs[request][0])
        elif entry.state not in ("held", "done"):
            return item
        if (data := self._desk.holdings.data) is None:  # since a moment ago; this is not sent
            return item
        if self._history is None or self._history[0] != data.token:
            self._history = data.token, StoredHistory(self._desk.state, data.keys)
        sets = ready.sets if ready else self._releasing.stored_sets(entry)
        self._cases[request] = case = Case(entry, entry.token, sets, self._history[1], ready)
        return replace(item, verdict=self._releasing.verdict(case))

    def _rank(self, request: str) -> tuple[int, int, str]:
        return (*max((item.ticket, item.order) for item in self._board[request].values()), request)

    def _review(self, request: str) -> bool:
        """Act on the board. Return whether it is ready to start, or to be judged."""
        items, desk = self._board[request], self._desk
        if self._me not in items:
            desk.share(request)
        if len(items) < self._whole.size:
            return False
        ticket = max(item.ticket for item in items.values())
        current = [item for _, item in sorted(items.items()) if item.ticket == ticket]
        states = {item.state for item in items.values()}
        if ended := next((item for item in current if item.state in messages.ENDED), None):
            self._end_as(ended)
        elif states == {"absent"} or _is_settled(items):
            self._forget(request)
        elif request in self._runs:
            if states <= {"running", "ready"}:
                return states == {"ready"}
            self._stop(request)  # some site's data has changed
            self._board[request] = {
                site: replace(item, state="queued", verdict=None)
                if item.state in ("running", "ready")
                else item
                for site, item in items.items()
            }
            return self._review(request)
        elif len(current) == len(items) and "waiting" not in states:
            if len({item.run for item in current}) > 1 or not states <= {"held", "done"}:
                self._board[request] = {
                    site: replace(item, verdict=None) for site, item in items.items()
                }
            return True
        return False

    def _end_as(self, ended: Item) -> None:
        entry = self._desk.open.get(ended.request)
        if entry is not None and entry.ticket <= ended.ticket:
            state: Any = ended.state
            entry.message, entry.exit_code = ended.message, ended.exit_code
            self._desk.change(entry, state, state, "at another site", ended.message)
        self._forget(ended.request)
        if ended.request in self._desk.open:  # it has been asked again since
            self._desk.share(ended.request)

    def _start(self, due: list[str]) -> None:
        """A plan that has nothing running gets a place even in a full house."""
        plans = Counter(self._board[request][self._me].plan for request in self._runs)
        analysts = Counter(self._board[request][self._me].analyst for request in self._runs)
        items = [self._board[request][self._me] for request in due]
        while items:
            item = min(items, key=lambda item: (plans[item.plan], analysts[item.analyst]))
            is_newcomer = not plans[item.plan] and analysts[item.analyst] < 2 * self._slots
            if len(self._runs) >= self._slots and not is_newcomer:
                return
            items.remove(item)
            plans[item.plan] += 1
            analysts[item.analyst] += 1
            self._launch(item.request)

    def _launch(self, request: str) -> None:
        desk, group, self._started = self._desk, self._lanes.open(), self._started + 1
        run = messages.digest(b"%b %d" % (self._epoch, self._started)).hex()[:16]
        items = self._board[request]
        self._board[request] = {
            site: replace(item, state="running") for site, item in items.items()
        }
        entry, data = desk.get(request), desk.holdings.data
        if entry is None or data is None or entry.state not in ("queued", "held", "done"):
            desk.share(request)  # since its announcement; the others hear so next
            entry = None
        elif entry.state != "queued":
            desk.change(entry, "queued")

        async def answer(entry: Entry | None) -> None:
            if entry is not None and data is not None:
                every = list(self._releasing.every.values())
                if ready := await self._runner.run(entry, data, group, every):
                    self._ready[request] = ready
                    desk.share(request)

        desk.running |= {request} if entry else set()
        self._runs[request] = run, group, self._tasks.create_task(answer(entry))

    def _stop(self, request: str) -> None:
        if request in self._runs:
            _, group, task = self._runs.pop(request)
            task.cancel()
            self._lanes.close(group)
        self._desk.running.discard(request)
        self._ready.pop(request, None)

    def _forget(self, request: str) -> None:
        self._stop(request)
        self._cases.pop(request, None)
        del self._board[request]

    async def _hand_over(self) -> None:
        """To a site that an analyst did not reach before it left."""
        before: set[tuple[int, str]] = set()
        while True:
            await asyncio.sleep(_HAND_OVER_S)
            lagging = {
                (site, entry.plan): entry
                for request, items in self._board.items()
                if (entry := self._desk.open.get(request) or self._desk.state.entry(request))
                for site, item in items.items()
                if item.ticket < entry.ticket and site != self._me
            }
            for key in before & lagging.keys():
                self._reception.hand_over(lagging[key], key[0])
            before = set(lagging)


def _is_settled(items: Mapping[int, Item]) -> bool:
    """Whether all have one answer, and have released it or wait for a person."""
    if len({(item.ticket, item.run) for item in items.values()}) > 1:
        return False
    states = {item.state for item in items.values()}
    objects = any(item.verdict and item.verdict.objects for item in items.values())
    return states == {"done"} or (states == {"held"} and objects)


async def _exchange(group: Group, own: T) -> dict[int, T]:
    """Each site's word comes from itself, so none can speak for another."""
    heard = await group.exchange(msgspec.msgpack.encode(own))
    return {
        site: own if site == group.me else msgspec.msgpack.decode(raw, type=type(own))
        for site, raw in heard.items()
    }
