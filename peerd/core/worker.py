"""A thread for work that would block the event loop."""

import asyncio
import concurrent.futures
import math
import queue
import threading
from collections.abc import Awaitable, Callable
from typing import Any, Protocol, TypeVar

T = TypeVar("T")

# A few milliseconds. For less, the way to the thread and back is a fair share of a round.
_BRIEF_OPERATIONS = 2e7


class Compute(Protocol):
    """Runs a job off the event loop, after those handed to it earlier.

    One that is known to take few `operations` (multiply-adds) may run on the loop instead.
    """

    def __call__(self, job: Callable[[], T], operations: float = ..., /) -> Awaitable[T]: ...


class Worker:
    """Runs jobs one at a time, so a user's objective need not be thread-safe.

    Unlike an executor's, its thread does not hold up an exit while a long gradient finishes.
    """

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        threading.Thread(target=self._serve, name=name, daemon=True).start()

    def __call__(self, job: Callable[[], T], operations: float = math.inf) -> Awaitable[T]:
        if operations <= _BRIEF_OPERATIONS:
            return on_the_loop(job)
        future: concurrent.futures.Future[Any] = concurrent.futures.Future()

        def run() -> None:
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job())
                except BaseException as error:
                    future.set_exception(_deliverable(error))

        self._jobs.put(run)
        return asyncio.wrap_future(future)

    def close(self) -> None:
        self._jobs.put(None)

    def _serve(self) -> None:
        while job := self._jobs.get():
            job()
            del job  # or its vectors would live until the next one


def _deliverable(error: BaseException) -> Exception:
    """An asyncio future refuses some exceptions, and others would end its task or its loop."""
    special = (StopIteration, concurrent.futures.CancelledError)
    if isinstance(error, Exception) and not isinstance(error, special):
        return error
    wrapper = RuntimeError(f"a job raised {type(error).__name__}")
    wrapper.__cause__ = error
    return wrapper


async def on_the_loop(job: Callable[[], T], operations: float = 0.0) -> T:
    return job()
