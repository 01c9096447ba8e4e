"""What a person at a site sees and decides, beside the running daemon or without it."""

import functools
import getpass
import os
from collections.abc import Sequence
from datetime import UTC, datetime

from peerd.core.errors import InputError
from peerd.node.serving.desk import grounds
from peerd.node.serving.state import Entry, SiteState, line


def undecided(state: SiteState) -> list[Entry]:
    """The requests that wait for a person here, the oldest first."""
    decided = {decision.request for _, decision in state.decisions()}
    entries = state.entries("waiting", "held")
    return [e for e in entries if e.id not in decided and (e.state == "waiting" or e.objections)]


def decide(state: SiteState, name: str, *, approves: bool) -> list[Entry]:
    """Of a request, or of a plan that waits to run. The start of a name will do."""
    due, name = undecided(state), name.strip().lower()
    if approves and (entry := state.entry(name)) is not None and entry.is_denied:
        due.append(entry)
    names = {own for entry in due for own in (entry.id, entry.plan) if own.startswith(name)}
    if len(names) != 1 or len(name) < 4:
        known = state.entry(name)
        cause = "is not the name of one waiting request" if known is None else _settled(known)
        raise InputError(f"{name!r} {cause}. `peerd requests` lists those that wait")
    plans = {entry.plan for entry in due if entry.id in names and entry.state == "waiting"}
    chosen = [
        entry
        for entry in due
        if {entry.id, entry.plan} & names or (entry.state == "waiting" and entry.plan in plans)
    ]
    _record(state, chosen, "approved" if approves else "denied")
    return chosen


def when(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="seconds").replace("+00:00", "Z")


def _settled(entry: Entry) -> str:
    if entry.state in ("held", "waiting"):
        return "needs no further decision here"
    return f"is {entry.state}, and needs no decision"


def _record(state: SiteState, entries: Sequence[Entry], event: str) -> None:
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # as in a container
        user = str(os.getuid())
    lines = [line(entry, event, grounds(entry), f"by the user {user}") for entry in entries]
    with state.explaining():
        state.write([functools.partial(state.append, new) for new in lines])
