"""Running one piece of work anew in each epoch, until it ends."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


class Epochs:
    def __init__(self) -> None:
        self.failure: Exception | None = None
        self._epoch: asyncio.Task[Any] | None = None
        self._released = False

    async def run(self, live: Callable[[], Coroutine[Any, Any, T]]) -> T | None:
        """Call `live` anew in each epoch until it returns. After `release` there is no value."""
        while not self._released:
            if self.failure is not None:
                raise self.failure
            self._epoch = epoch = asyncio.create_task(live())
            try:
                await asyncio.wait([epoch])
            finally:
                epoch.cancel()
            if not epoch.cancelled():
                value: T = epoch.result()
                return value
        return None

    def fail(self, failure: Exception) -> None:
        """Make `run` raise."""
        if self.failure is None:
            self.failure = failure
            self.interrupt()

    def release(self) -> None:
        """Make `run` return."""
        self._released = True
        self.interrupt()

    def interrupt(self) -> None:
        if self._epoch is not None:
            self._epoch.cancel()
