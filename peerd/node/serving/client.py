"""The analyst's end: asking every site, and opening an answer that all have released."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import msgspec

from peerd.core import limits
from peerd.core.errors import InputError, PeerLostError
from peerd.network.overlay.sealed_links import SealedLinks
from peerd.network.transport.keyring import Keyring
from peerd.node.config import Config
from peerd.node.serving import messages
from peerd.node.serving.fates import Fate, Pending
from peerd.node.serving.messages import Ask, Cancel, Fetch, Piece, Poll, Report
from peerd.study.question import Question, request_id

_POLL_S, _SILENT_S, _FAREWELL_S = 0.5, 2.5, 2.0
_LONGEST_ASK_S = 16.0  # between two copies of a request, which may be long
_DECODER = msgspec.msgpack.Decoder(messages.ToAnalyst)


@dataclass(frozen=True)
class Progress:
    answered: int
    asked: int
    waiting_for: list[str]


@dataclass(eq=False)
class _Errand:
    ask: Ask
    pending: dict[str, Pending]
    asked: dict[int, tuple[float, float]] = field(default_factory=dict)  # when, and the next pause
    is_outbid: bool = False


class Client:
    def __init__(
        self,
        config: Config,
        me: int,
        links: SealedLinks,
        keyring: Keyring,
        now: Callable[[], float] = time.time,
    ) -> None:
        self._config, self._me, self._links, self._keyring, self._now = (
            config,
            me,
            links,
            keyring,
            now,
        )
        self._clock, self._sites = asyncio.get_running_loop().time, config.sites
        self._errands: set[_Errand] = set()
        self._heard_at: dict[int, float] = {}
        self._troubles: dict[int, str] = {}
        self._news, self._ticket, self._busy = asyncio.Event(), 0, 0
        links.on_message, links.on_reachable, links.is_idle = (
            self._on_message,
            self._on_reachable,
            True,
        )

    async def ask(
        self,
        questions: Sequence[Question],
        wait_s: float | None,
        show: Callable[[Progress], object] = id,
    ) -> list[Fate]:
        """`wait_s` bounds it, and is also spent on people. Cancelling reaches the sites."""
        bodies = [question.encode() for question in questions]
        if len(bodies) > limits.MAX_PLAN or sum(map(len, bodies)) > limits.MAX_PLAN_BYTES:
            most = f"{limits.MAX_PLAN:,} analyses and {limits.MAX_PLAN_BYTES:,} bytes"
            raise InputError(f"a plan may have {most}; divide it")
        asked = {request_id(self._me, body): body for body in bodies}
        pending = {request: Pending(request, self._config) for request in asked}
        errand = _Errand(self._signed(tuple(asked.values()), 0), pending)
        with self._awake():
            self._errands.add(errand)
            try:
                await self._follow(errand, wait_s, show)
            except asyncio.CancelledError:
                await self._cancel(errand)
                raise
            finally:
                self._errands.discard(errand)
        absent = self._waiting_for(errand)
        return [pending[request_id(self._me, body)].fate(absent) for body in bodies]

    async def present(self, wait_s: float) -> dict[int, str | None]:
        """For each site what is wrong with it, or None."""
        began = self._clock()
        with self._awake():
            while self._clock() < began + wait_s:
                if not (silent := [s for s in self._sites if self._heard_at.get(s, -1) < began]):
                    break
                for site in silent:
                    self._post(site, Poll(()))
                await self._until(
                    lambda: all(self._heard_at.get(s, -1) >= began for s in self._sites), _POLL_S
                )
                self._check_welcome()
        return {
            s: None if self._heard_at.get(s, -1) >= began else self._why_silent(s)
            for s in self._sites
        }

    async def _follow(
        self, errand: _Errand, wait_s: float | None, show: Callable[[Progress], object]
    ) -> None:
        """Time is counted in polls, so a laptop that slept has not waited."""
        each, spent, stuck = errand.pending.values(), 0.0, 0.0

        def is_over() -> bool:
            return all(one.is_over or (one.is_held and wait_s is None) for one in each)

        while True:
            self._remind(errand)
            if await self._until(is_over, _POLL_S):
                return
            self._check_welcome()
            absent, spent = self._waiting_for(errand), spent + _POLL_S
            stuck = stuck + _POLL_S if absent else 0.0
            people = sorted({name for one in each if not one.is_over for name in one.holders})
            show(
                Progress(
                    sum(one.is_over for one in each),
                    len(each),
                    absent + [f"a person at {n}" for n in people],
                )
            )
            if stuck >= self._config.network.timeout if wait_s is None else spent >= wait_s:
                return

    def _remind(self, errand: _Errand) -> None:
        now, open = self._clock(), [one for one in errand.pending.values() if not one.is_over]
        for site in self._sites:
            at, pause = errand.asked.get(site, (-_LONGEST_ASK_S, 0.0))
            if any(site not in one.standings for one in open) and now >= at + pause:
                errand.asked[site] = now, min(max(2 * pause, _POLL_S), _LONGEST_ASK_S)
                self._post(site, errand.ask)
            else:
                self._post(site, Poll(tuple(one.request for one in open)))
        for one in open:
            self._fetch(one, again=True)

    def _fetch(self, one: Pending, *, again: bool = False) -> None:
        if (offset := one.wanted(again=again)) is not None:
            self._post(self._sites[one.tries % len(self._sites)], Fetch(one.request, offset))

    async def _cancel(self, errand: _Errand) -> None:
        open = [one for one in errand.pending.values() if not one.is_over]
        cancel = Cancel(errand.ask.ticket, tuple(one.request for one in open))
        for _ in range(round(_FAREWELL_S / _POLL_S)):
            for site in self._sites:
                self._post(site, cancel)
            if await self._until(lambda: all(one.is_over for one in open), _POLL_S):
                return

    def _signed(self, questions: tuple[bytes, ...], above: int) -> Ask:
        self._ticket = max(int(self._now() * 1e6), self._ticket + 1, above + 1)
        bare = Ask(self._me, self._ticket, questions, {})
        tags = {site: bare.tag(self._keyring.shared_with(site)) for site in self._sites}
        return msgspec.structs.replace(bare, tags=tags)

    def _post(self, site: int, message: messages.ToSite) -> None:
        if max(self._heard_at.get(site, -1), self._woke_at) + _SILENT_S < self._clock():
            self._links.renew(site)
        self._links.post(site, msgspec.msgpack.encode(message))

    def _on_reachable(self, site: int) -> None:
        for errand in self._errands if site in self._sites else ():
            if any(site not in one.standings for one in errand.pending.values()):
                errand.asked[site] = self._clock(), _POLL_S
                self._post(site, errand.ask)
        if self._busy and not self._errands and site in self._sites:
            self._post(site, Poll(()))

    def _on_message(self, site: int, raw: bytes) -> None:
        try:
            message = _DECODER.decode(raw)
        except msgspec.DecodeError:
            return self._links.rejects.frame("malformed")
        self._heard_at[site] = self._clock()
        for errand in self._errands:
            if isinstance(message, Piece):
                for one in errand.pending.values():
                    if one.take(message):
                        self._fetch(one)
            else:
                self._on_report(errand, site, message)
        if isinstance(message, Report):
            self._troubles[site] = message.trouble
        self._news.set()

    def _on_report(self, errand: _Errand, site: int, report: Report) -> None:
        if self._troubles.get(site) and not report.trouble:
            errand.asked.pop(site, None)  # it may have turned the request away meanwhile
        for standing in report.standings:
            if (
                one := errand.pending.get(standing.request)
            ) is None or standing.ticket < errand.ask.ticket:
                continue
            if standing.ticket > errand.ask.ticket and not errand.is_outbid:
                # An earlier process had a faster clock, and what it left may be out of date.
                errand.ask, errand.is_outbid = (
                    self._signed(errand.ask.questions, standing.ticket),
                    True,
                )
                errand.asked.clear()
                for each in errand.pending.values():
                    each.standings.clear()
                return self._remind(errand)
            one.hear(site, standing)

    def _waiting_for(self, errand: _Errand) -> list[str]:
        silent = [
            s for s in self._sites if self._clock() - self._heard_at.get(s, -_SILENT_S) > _SILENT_S
        ]
        found = {site: self._why_silent(site) for site in silent}
        for site, trouble in self._troubles.items():
            if trouble and site not in found and not (silent and trouble.startswith("it waits")):
                found[site] = trouble
        return [f"{self._config.called(site)} ({why})" for site, why in sorted(found.items())]

    def _why_silent(self, site: int) -> str:
        troubles = self._links.troubles()
        if site in troubles:
            return troubles[site].reason
        relays = [p for p in self._config.addresses if p not in self._sites]
        if (
            relays
            and len(self._links.unreachable()) == len(self._sites)
            and not self._links.hears_any()
        ):
            return f"no word from the relay at {self._config.addresses[relays[0]]}"
        return "it does not answer"

    def _check_welcome(self) -> None:
        troubles: Mapping[int, object] = {
            p: t.reason for p, t in self._links.troubles().items() if t.ours
        }
        if troubles and not self._links.hears_any():
            peer, reason = min(troubles.items())
            raise PeerLostError(
                f"cannot join peer {peer} at {self._config.addresses[peer]}: {reason}"
            )

    @contextlib.contextmanager
    def _awake(self) -> Iterator[None]:
        if not self._busy:
            self._woke_at = self._clock()
            self._links.wake()
        self._busy += 1
        try:
            yield
        finally:
            self._busy -= 1
            self._links.is_idle = not self._busy

    async def _until(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not condition():
                    self._news.clear()
                    await self._news.wait()
        return condition()
