"""Standard streams that can neither end a run nor hold it up.

A log may be closed, full, unread or stopped with Ctrl-S, and a write to it then fails or blocks.
Making it non-blocking would do the same to everyone who shares it, the user's shell included. So
a thread does the writing, and whoever prints waits for it only while it keeps up.
"""

import collections
import contextlib
import io
import os
import select
import sys
import threading
import time
from typing import Any

_PATIENCE_S = 0.1
_BACKLOG_BYTES = 2**20


class OutputError(OSError):
    """Standard output is what the command is for, and it cannot be written."""


class Outlet(io.FileIO):
    """Never fails. Of what cannot be written yet it keeps the end, which says how a run ended."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(descriptor, "w", closefd=False)
        self._descriptor, self._process = descriptor, os.getpid()
        self._changed = threading.Condition()
        self._backlog: collections.deque[bytes] = collections.deque()
        self._backlog_bytes = 0
        self._is_busy = False
        threading.Thread(target=self._serve, name="peerd-log", daemon=True).start()

    def write(self, data: Any) -> int:
        chunk = bytes(data)
        if os.getpid() != self._process:  # forked by an objective, without the thread
            self._deliver(chunk)
            return len(chunk)
        with self._changed:
            keeps_up, self._is_busy = not self._is_busy, True
            self._backlog.append(chunk)
            self._backlog_bytes += len(chunk)
            while self._backlog_bytes > _BACKLOG_BYTES and len(self._backlog) > 1:
                self._backlog_bytes -= len(self._backlog.popleft())
            self._changed.notify_all()
        if keeps_up:  # so that lines keep their order across streams, and survive a kill
            self.drain(_PATIENCE_S)
        return len(chunk)

    def drain(self, timeout_s: float | None) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._is_busy, timeout_s)

    def _serve(self) -> None:
        while True:
            with self._changed:
                if not self._backlog:
                    self._is_busy = False
                    self._changed.notify_all()
                    self._changed.wait_for(lambda: self._backlog)
                chunk = self._backlog.popleft()
                self._backlog_bytes -= len(chunk)
            self._deliver(chunk)

    def _deliver(self, chunk: bytes) -> None:
        with contextlib.suppress(OSError):  # the next one is tried anyway: a disk may be cleared
            _write_all(self._descriptor, chunk)


class _Product(io.FileIO):
    """Waits for its reader, and fails in a way that tells it from other files."""

    def write(self, data: Any) -> int:
        chunk = bytes(data)
        try:
            _write_all(self.fileno(), chunk)
        except BrokenPipeError:
            raise
        except OSError as error:
            raise OutputError(error.errno, error.strerror) from None
        return len(chunk)


def _write_all(descriptor: int, chunk: bytes) -> None:
    rest = memoryview(chunk)
    while rest:
        try:
            rest = rest[os.write(descriptor, rest) :]
        except BlockingIOError:  # someone who shares it has made it non-blocking
            select.select([], [descriptor], [])


class Streams:
    """Takes over `sys.stdout` and `sys.stderr`. Make it before any file or socket is opened."""

    def __init__(self, *, output_is_log: bool) -> None:
        # Or a socket or a checkpoint would get a closed stream's number, and the log with it.
        # Read-only, so that writing there still fails.
        while (descriptor := os.open(os.devnull, os.O_RDONLY)) <= 2:
            os.set_inheritable(descriptor, True)
        os.close(descriptor)
        output = Outlet(1) if output_is_log else _Product(1, "w", closefd=False)
        self._raw = [output, Outlet(2)]
        self._text = sys.stdout, sys.stderr = [
            io.TextIOWrapper(
                raw,
                encoding=getattr(old, "encoding", "utf-8"),
                errors="backslashreplace",
                line_buffering=isinstance(raw, Outlet) or raw.isatty(),
            )
            for raw, old in zip(self._raw, (sys.stdout, sys.stderr), strict=True)
        ]

    def drain(self, timeout_s: float | None) -> None:
        for stream in self._text:
            with contextlib.suppress(OSError, ValueError):
                stream.flush()
        began = time.monotonic()
        for raw in self._raw:
            if isinstance(raw, Outlet):
                raw.drain(None if timeout_s is None else began + timeout_s - time.monotonic())
