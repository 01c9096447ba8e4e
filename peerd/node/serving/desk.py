"""A site's requests: taking them, and keeping their states.

A change counts at once in memory, and nothing of it leaves until it is on disk. So a full disk
stalls the site, which goes on when there is room.
"""

import asyncio
import functools
import sqlite3
from collections.abc import Callable

from peerd.core import limits
from peerd.core.log import Logger
from peerd.node.serving import messages
from peerd.node.serving.admission import Admission, Refusal
from peerd.node.serving.holdings import Holdings
from peerd.node.serving.messages import Ask, State
from peerd.node.serving.state import Entry, SiteState, line
from peerd.study.question import request_id
from peerd.study.release.rules import Objection

OPEN: tuple[State, ...] = ("waiting", "queued", "held")
_EXPIRY_S = 30 * 86_400.0


class Desk:
    def __init__(
        self,
        admission: Admission,
        state: SiteState,
        holdings: Holdings,
        now: Callable[[], float],
        log: Logger,
    ) -> None:
        self.admission, self.state, self.holdings, self.now = admission, state, holdings, now
        self.name = admission.config.recipe.sites[admission.me]
        self.open = {entry.id: entry for entry in state.entries(*OPEN)}
        self.changed: dict[str, None] = {}  # of which the other sites have to hear
        self.running: set[str] = set()
        self.news = asyncio.Event()
        self.absent: Callable[[], str] = str  # the sites that the others wait for
        self.on_saved: Callable[[list[Entry]], object] = id
        self._log = log
        self._unsaved: list[Callable[[], object]] = []
        self._untold: dict[str, Entry] = {}
        self.is_full, self._decided, self._disk_version = False, 0, None
        holdings.on_change = self.news.set

    @property
    def is_stalled(self) -> bool:
        return self.is_full or (self.holdings.data is None and not self.holdings.is_bad)

    def get(self, request: str) -> Entry | None:
        """As it stands with today's data."""
        entry = self.open.get(request) or self._untold.get(request) or self.state.entry(request)
        if entry is not None and entry.state in (*OPEN, "done") and not self.is_stalled:
            data = self.holdings.data
            if data is None or data.token != entry.token:
                self._admit(entry)
        return entry

    def change(
        self, entry: Entry, state: State, event: str = "", rule: str = "", detail: str = ""
    ) -> None:
        entry.state, self._untold[entry.id] = state, entry
        self.open.pop(entry.id, None)
        self.open |= {entry.id: entry} if state in OPEN else {}
        self.save(functools.partial(self.state.put, entry))
        if event:
            self.save(
                functools.partial(self.state.append, line(entry, event, rule, detail, self.now()))
            )
            self._log.info(
                f"request {entry.id} of {entry.who}: {event}" + f" ({rule})" * bool(rule)
            )

    def end(self, entry: Entry, state: State, rule: str, message: str, exit_code: int = 5) -> None:
        entry.message, entry.exit_code = message[: limits.MAX_REASON_CHARS], exit_code
        self.change(entry, state, state, rule, message)
        self.share(entry.id)

    def refuse(self, entry: Entry, refusal: Refusal) -> None:
        message = f"{self.name} refused it: {refusal.reason} ({refusal.rule})"
        self.end(entry, "refused", refusal.rule, message)

    def share(self, request: str) -> None:
        self.changed[request] = None
        self.news.set()

    def save(self, change: Callable[[], object]) -> None:
        self._unsaved.append(change)

    def flush(self) -> None:
        """Write what has changed, and then tell the analysts."""
        was_full = self.is_full
        try:
            if self._unsaved:
                self.state.write(self._unsaved)
            self._unsaved, self.is_full = [], False
        except sqlite3.Error as error:
            self.is_full = True
            if not was_full:
                self._log.error(
                    f"nothing is released until {self.state.path} can be written: {error}"
                )
        if was_full != self.is_full:
            self.news.set()
        if self._untold and not self.is_full:
            told, self._untold = list(self._untold.values()), {}
            self.on_saved(told)

    def tick(self) -> None:
        self.take_decisions()
        self.flush()

    def expire(self) -> None:
        for entry in [e for e in self.open.values() if self.now() - e.asked_at > _EXPIRY_S]:
            self.end(entry, "cancelled", "expiry", "it was not answered in 30 days; ask again")

    def holds_left(self, entry: Entry) -> int:
        rules = self.admission.config.policy.release
        return rules.max_holds - self.state.holds_today(entry.who, self.now())

    def take(self, ask: Ask, raw: bytes) -> list[str]:
        """The names of its requests. One that has been asked since stays as it is."""
        questions = {request_id(ask.analyst, question): question for question in ask.questions}
        if self.is_stalled:
            return []
        plan, who = messages.plan_id(list(questions)), self.admission.config.called(ask.analyst)
        own = {
            key for key, e in self.open.items() if e.analyst == ask.analyst and e.state != "held"
        }
        refusal, is_new = self.admission.of_ask(ask, len(own | questions.keys())), False
        for order, (request, question) in enumerate(questions.items()):
            entry = self.open.get(request) or self.state.entry(request)
            if entry is not None and entry.ticket >= ask.ticket:
                continue
            kept = question[: self.admission.config.policy.limits.max_request_bytes + 1]
            entry = entry or Entry(
                id=request,
                analyst=ask.analyst,
                who=who,
                ticket=0,
                plan="",
                order=0,
                question=kept,
                asked_at=0,
                state="cancelled",
            )
            entry.ticket, entry.plan, entry.order, entry.asked_at = (
                ask.ticket,
                plan,
                order,
                self.now(),
            )
            self.change(entry, entry.state, "asked", "", kept.decode(errors="replace"))
            self._ask_again(entry, refusal)
            is_new = True
        if is_new and refusal is None:
            self.save(lambda: self.state.db.execute("replace into asks values (?, ?)", (plan, raw)))
        return list(questions)

    def _ask_again(self, entry: Entry, refusal: Refusal | None) -> None:
        self.share(entry.id)
        data = self.holdings.data
        is_current = data is not None and data.token == entry.token
        if refusal is not None and (entry.state not in OPEN or refusal.rule == "analysts"):
            self.refuse(entry, refusal)
        elif is_current and entry.is_denied:
            self.change(entry, "refused", "refused", "denied before")
        elif is_current and entry.state == "done":
            self.change(entry, "done", "released", "as before")
        elif not is_current or entry.state not in OPEN:
            self._admit(entry)

    def _admit(self, entry: Entry) -> None:
        """Begin anew, whatever it was before."""
        data, rules = self.holdings.data, self.admission.config.policy.release
        entry.token, entry.run, entry.release = data.token if data else "", "", None
        entry.objections, entry.approved, entry.is_cleared, entry.is_denied = [], [], False, False
        self.running.discard(entry.id)
        if data is None:
            return self.refuse(entry, Refusal("data", "its data cannot be used until it is mended"))
        refusal = self.admission.of_analyst(entry.analyst)
        if isinstance(
            found := refusal or self.admission.of_question(entry.question, data.table), Refusal
        ):
            return self.refuse(entry, found)
        self.share(entry.id)
        if rules.approve == "all":
            entry.message = "a person there approves each request"
            self.change(entry, "waiting", "waiting", "approve")
        elif self.holds_left(entry) <= 0:
            entry.message = str(Objection("holds"))
            self.change(entry, "waiting", "waiting", "max_holds")
        else:
            self.change(entry, "queued")

    def take_decisions(self) -> None:
        """`peerd approve` and `deny` only add to the record, and so undo no write of ours."""
        if self._disk_version == (version := self.state.one("pragma data_version")):
            return
        self._disk_version = version
        for number, decision in self.state.decisions():
            entry = self.open.get(decision.request) or self.state.entry(decision.request)
            if number > self._decided and entry is not None:
                self._decide(entry, decision.event == "approved", decision.rule)
                self._decided = number
                self.save(functools.partial(self.state.set_fact, "decided", number))

    def _decide(self, entry: Entry, approves: bool, seen: str) -> None:
        if not approves and entry.state in OPEN:
            entry.is_denied = True
            self.refuse(entry, Refusal("denied", "a person there denied it"))
        elif approves and entry.is_denied:
            entry.is_denied = False
            self.change(entry, "cancelled")
        elif approves and entry.state in ("waiting", "held") and seen == grounds(entry):
            entry.approved, entry.objections = entry.approved + entry.objections, []
            entry.is_cleared, entry.message = True, ""
            self.change(entry, "queued" if entry.state == "waiting" else "held")
            self.share(entry.id)


def grounds(entry: Entry) -> str:
    """What a person is to decide on. An approval holds only for what was shown."""
    return "; ".join(map(str, entry.objections)) if entry.state == "held" else entry.message
