"""A site's one SQLite file: its record, its requests and answers, and the rows behind those."""

import contextlib
import os
import secrets
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from peerd.core.errors import InputError
from peerd.core.files import writing
from peerd.node.serving.messages import Sealed, State
from peerd.study.release.rules import Objection

FORMAT = 1
FILE = "state.sqlite"
_DAY_S = 86_400.0
_SCHEMA = f"""
begin;
create table facts (name text primary key, value);
create table record (
    number integer primary key, time real, event text, analyst text, request text, plan text,
    rule text, detail text, ticket integer
);
create index record_events on record (event, analyst, time);
create index record_requests on record (request);
create trigger record_stays before update on record
    begin select raise(abort, 'the record is append-only'); end;
create trigger record_keeps before delete on record
    begin select raise(abort, 'the record is append-only'); end;
create table requests (id text primary key, state text, entry blob);
create index requests_states on requests (state);
create table asks (plan text primary key, message blob);
create table answers (request text primary key, sealed blob, sets blob);
create table versions (version text primary key, contents blob);
create table row_sets (digest blob primary key, version text, bits blob);
create table uses (
    size, b0, b1, b2, b3, b4, b5, digest, family, selection, is_open, request,
    primary key (size, b0, b1, b2, b3, b4, b5, digest, family, selection, is_open)
) without rowid;
pragma user_version = {FORMAT};
commit;
"""


class Entry(msgspec.Struct, kw_only=True, omit_defaults=True):
    """A request at one site."""

    id: str
    analyst: int
    who: str  # the analyst's name
    ticket: int
    plan: str
    order: int  # in that plan
    question: bytes
    asked_at: float
    state: State
    token: str = ""  # of the data and the rules that its state holds for
    message: str = ""
    exit_code: int = 0
    is_cleared: bool = False  # a person has let it run
    is_denied: bool = False
    run: str = ""
    release: Sealed | None = None
    objections: list[Objection] = []  # this site's, that nobody has approved
    approved: list[Objection] = []


class Line(NamedTuple):
    """Of the record."""

    time: float
    event: str
    analyst: str
    request: str
    plan: str
    rule: str
    detail: str
    ticket: int


def line(
    entry: Entry, event: str, rule: str = "", detail: str = "", now: float | None = None
) -> Line:
    when = time.time() if now is None else now
    return Line(when, event, entry.who, entry.id, entry.plan, rule, detail, entry.ticket)


class SiteState:
    def __init__(self, path: Path | None, *, creates: bool = True) -> None:
        """Without a path it lives in memory."""
        if path is not None and not path.exists():
            if not creates:
                raise InputError(f"{path} does not exist. Give the --out and --id of `peerd serve`")
            with writing(path):  # it has hashes of rows, and answers that are held
                os.close(os.open(path, os.O_WRONLY | os.O_CREAT, 0o600))
        self.path = path
        with self.explaining():
            self.db = sqlite3.connect(path or ":memory:", 2.0, isolation_level=None)
            if (found := self.one("pragma user_version")) > FORMAT:
                raise InputError(
                    f"{path} has format {found}, and this peerd {FORMAT}. Upgrade peerd"
                )
            self.db.execute("pragma synchronous = full")
            self.db.execute("pragma cache_size = -512")
            if not found and creates:
                self.db.execute("pragma journal_mode = wal")
                self.db.executescript(_SCHEMA)
            if (salt := self.fact("salt")) is None:
                self.set_fact("salt", salt := secrets.token_bytes(16))
        self.salt: bytes = salt

    def close(self) -> None:
        self.db.close()

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            # SQLite's word for a disk without room for its side files.
            advice = ". Is the disk full?" * ("disk I/O error" in str(error))
            raise InputError(f"cannot use {self.path}: {error}{advice}") from error

    def write(self, changes: Sequence[Callable[[], object]]) -> None:
        """All or nothing, and on disk when it returns. Raises `sqlite3.Error`."""
        self.db.execute("begin immediate")
        try:
            for change in changes:
                change()
            self.db.execute("commit")
        finally:
            if self.db.in_transaction:
                self.db.execute("rollback")

    def one(self, query: str, *values: object) -> Any:
        row = self.db.execute(query, values).fetchone()
        return row and row[0]

    def fact(self, name: str) -> Any:
        return self.one("select value from facts where name = ?", name)

    def set_fact(self, name: str, value: object) -> None:
        self.db.execute("replace into facts values (?, ?)", (name, value))

    def append(self, new: Line) -> None:
        self.db.execute("insert into record values (null, ?, ?, ?, ?, ?, ?, ?, ?)", new)

    def lines(self) -> Iterator[Line]:
        return (Line(*row[1:]) for row in self.db.execute("select * from record order by number"))

    def decisions(self) -> list[tuple[int, Line]]:
        """Those of a person that the daemon has not acted on, with their numbers."""
        query = "select * from record where number > ? and +event in ('approved', 'denied')"
        rows = self.db.execute(f"{query} order by number", [self.fact("decided") or 0])
        return [(row[0], Line(*row[1:])) for row in rows]

    def holds_today(self, who: str, now: float) -> int:
        query = "select count(*) from record where event in ('held', 'failed') and analyst = ?"
        return int(self.one(f"{query} and time > ?", who, now - _DAY_S))

    def entry(self, request: str) -> Entry | None:
        raw = self.one("select entry from requests where id = ?", request)
        return raw and msgspec.msgpack.decode(raw, type=Entry)

    def entries(self, *states: State) -> list[Entry]:
        query = f"select entry from requests where state in ({','.join('?' * len(states))})"
        found = [
            msgspec.msgpack.decode(raw, type=Entry) for (raw,) in self.db.execute(query, states)
        ]
        return sorted(found, key=lambda entry: (entry.ticket, entry.order))

    def put(self, entry: Entry) -> None:
        row = entry.id, entry.state, msgspec.msgpack.encode(entry)
        self.db.execute("replace into requests values (?, ?, ?)", row)
