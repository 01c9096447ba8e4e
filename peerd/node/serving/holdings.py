"""A standing site's data: read once, and again when its file changes or it is told to."""

import asyncio
import contextlib
import hashlib
from collections.abc import Callable
from typing import NamedTuple

from peerd.core.errors import PeerdError
from peerd.core.log import Logger
from peerd.core.worker import Compute
from peerd.study.release.nearness import RowKeys
from peerd.tables.loaded import Loaded

_LOOK_S, _SETTLE_S = 1.0, 0.25


class Data(NamedTuple):
    table: Loaded
    keys: RowKeys
    token: str  # changes with the rows, and with the site's rules


class Holdings:
    """`stamp` is cheap, and changes when the data may have."""

    def __init__(
        self,
        read: Callable[[], Loaded],
        stamp: Callable[[], object],
        rules: bytes,
        salt: bytes,
        compute: Compute,
        log: Logger,
    ) -> None:
        self.on_change: Callable[[], object] = object
        self.is_bad = False
        self._read, self._stamp, self._rules, self._salt = read, stamp, rules, salt
        self._compute, self._log = compute, log
        self._data: Data | None = None
        self._seen: object = None
        self._due = asyncio.Event()

    @property
    def data(self) -> Data | None:
        """None while it is being read, and while it `is_bad`."""
        if not self._due.is_set() and self._stamp() != self._seen:
            self.reload()
        return self._data

    def reload(self) -> None:
        self._data, self.is_bad = None, False
        self._due.set()
        self.on_change()

    async def load(self) -> None:
        """Raises if the data is bad."""
        self._seen = self._stamp()
        self._data = await self._compute(self._prepare)
        for notice in self._data.table.notices:
            self._log.warning(notice.text)
        self._log.info(f"serving {self._data.table.size:,} rows")
        if self._due.is_set():  # it changed meanwhile
            self._data = None

    async def watch(self) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_S):
                    await self._due.wait()
            if self.data is None and self._due.is_set():
                await self._load_again()

    async def _load_again(self) -> None:
        before = object()
        while before != (before := self._stamp()):  # it may be half written
            await asyncio.sleep(_SETTLE_S)
        self._due.clear()
        try:
            await self.load()
        except Exception as error:  # whatever a reader makes of a bad file, the next may be good
            self.is_bad = True
            self._log.error(
                "the new data cannot be used, so nothing is answered: "
                + ("it does not fit in memory" if isinstance(error, MemoryError) else str(error)),
                exc_info=None if isinstance(error, PeerdError | MemoryError) else error,
            )
        self.is_bad &= not self._due.is_set()
        self.on_change()

    def _prepare(self) -> Data:
        table = self._read()
        keys = RowKeys.of(table.values, table.people, self._salt)
        return Data(
            table, keys, hashlib.sha256(keys.version.encode() + self._rules).hexdigest()[:24]
        )
