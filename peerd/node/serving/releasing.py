"""Holding or releasing answers that every site has. All sites do this at once, and in one order.

So two requests that are near each other cannot both pass, however they were timed.
"""

import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import msgspec

from peerd.network.collectives.group import Group
from peerd.node.serving import messages
from peerd.node.serving.announcements import Item, Verdict
from peerd.node.serving.desk import Desk
from peerd.node.serving.history import StoredHistory
from peerd.node.serving.runs import Ready
from peerd.node.serving.state import Entry
from peerd.study.question import Outcome
from peerd.study.release.nearness import Clash, OwnSet, clashes, suspects
from peerd.study.release.rules import Objection, Rules

_MOST_DETAIL_CHARS = 2**16
_Kept = tuple[list[OwnSet], str]  # of a held answer: its rows, and what the record will say


@dataclass(frozen=True)
class Case:
    """One answer, with this site's entry and rows as it announced them."""

    entry: Entry
    token: str
    sets: list[OwnSet]
    history: StoredHistory
    ready: Ready | None  # None if it was judged before


@dataclass(frozen=True)
class Releasing:
    desk: Desk
    every: Mapping[int, Rules]  # by site

    def verdict(self, case: Case) -> Verdict:
        entry, ready = case.entry, case.ready
        if ready is not None:
            digest, share, objections = messages.digest(ready.answer), ready.share, ready.objections
        else:
            digest, share, objections = b"", b"", entry.objections
        left = None if entry.is_cleared or ready is None else self.desk.holds_left(entry)
        found = suspects(case.sets, case.history, list(self.every.values()))
        return Verdict(digest, share, bool(objections), entry.approved, found, left)

    def stored_sets(self, entry: Entry) -> list[OwnSet]:
        return self._kept(entry)[0]

    async def judge(self, cases: Sequence[tuple[Case, Mapping[int, Item]]], group: Group) -> None:
        verdicts = {
            case.entry.id: {site: item.verdict for site, item in items.items() if item.verdict}
            for case, items in cases
        }
        answers = {
            case.entry.id: (
                case.sets,
                sorted({x for one in verdicts[case.entry.id].values() for x in one.suspects}),
                case.history,
            )
            for case, _ in cases
        }
        found = await clashes(answers, list(self.every.values()), group)
        released, spent, me = set[str](), Counter[int](), self.desk.admission.me
        for case, items in cases:
            entry, own = case.entry, verdicts[case.entry.id]
            near = [
                c
                for c in found[entry.id]
                if not c.is_beside or c.earlier.request in (*released, entry.id)
            ]
            new = {
                site: self._objections(site, one, near, spent[entry.analyst])
                for site, one in own.items()
            }
            is_held = any(new.values()) or any(one.objects for one in own.values())
            spent[entry.analyst] += is_held
            released |= set() if is_held else {entry.id}
            # Meanwhile it may have been cancelled, or the data have changed; the others hear
            # so next.
            entry = self.desk.get(entry.id) or entry
            if entry.token != case.token or entry.state not in ("queued", "held", "done"):
                continue
            if case.ready is not None:
                if len({one.digest for one in own.values()}) > 1:
                    self.desk.end(entry, "failed", "analysis", "the sites' answers differ", 1)
                    continue
                self._store(
                    entry,
                    case.ready,
                    items[me].run,
                    [own[site].share for site in self.every],
                    is_held,
                )
            elif entry.run != items[me].run or entry.state == "done":
                continue
            if is_held:
                is_spent = any(Objection("holds") in objections for objections in new.values())
                self._hold(entry, new[me], is_spent=is_spent)
            else:
                self._release(entry, case)

    def _objections(
        self, site: int, verdict: Verdict, near: Sequence[Clash], spent: int
    ) -> list[Objection]:
        is_spent = verdict.holds_left is not None and verdict.holds_left <= spent
        found = [Objection("holds")] * is_spent
        found += filter(None, (clash.objection(self.every[site]) for clash in near))
        return [
            objection for objection in dict.fromkeys(found) if objection not in verdict.approved
        ]

    def _store(
        self, entry: Entry, ready: Ready, run: str, shares: Sequence[bytes], is_held: bool
    ) -> None:
        sealed = messages.seal(ready.answer, shares, entry.id)
        entry.run, entry.objections, entry.approved = run, list(ready.objections), []
        entry.release = messages.Sealed(messages.digest(sealed), len(sealed), ready.share)
        row = (
            entry.id,
            sealed,
            msgspec.msgpack.encode((ready.sets, _shown(ready))) if is_held else None,
        )
        self.desk.save(
            lambda: self.desk.state.db.execute("replace into answers values (?, ?, ?)", row)
        )

    def _hold(self, entry: Entry, new: list[Objection], *, is_spent: bool) -> None:
        entry.objections = list(dict.fromkeys([*entry.objections, *new]))
        # One reason, since each tells the analyst something; and none once the day's are spent.
        first = [Objection("holds")] if is_spent else entry.objections[:1]
        entry.message = str(first[0]) if entry.objections else ""
        rule = ", ".join(dict.fromkeys(o.check for o in entry.objections)) or "at another site"
        event = "held" if entry.state != "held" or new else ""
        self.desk.change(entry, "held", event, rule, "; ".join(map(str, entry.objections)))

    def _release(self, entry: Entry, case: Case) -> None:
        desk, detail = self.desk, _shown(case.ready) if case.ready else self._kept(entry)[1]
        desk.save(functools.partial(case.history.remember, entry.id, case.sets))
        rule = "approved" if entry.approved else "checks passed"
        desk.change(entry, "done", "released", rule, detail)

    def _kept(self, entry: Entry) -> _Kept:
        raw = self.desk.state.one("select sets from answers where request = ?", entry.id)
        return msgspec.msgpack.decode(raw, type=_Kept) if raw else ([], "")


def _shown(ready: Ready) -> str:
    """What the record says was released."""
    outcome = msgspec.structs.replace(
        msgspec.msgpack.decode(ready.answer, type=Outcome), model=None
    )
    return msgspec.json.encode(outcome).decode()[:_MOST_DETAIL_CHARS]
