"""A connection that lives on a loop of its own, since a notebook's thread has one running."""

import asyncio
import concurrent.futures
import threading
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from typing import TypeVar

from peerd.core.errors import InputError
from peerd.node.serving.client import Client

T = TypeVar("T")


class Background:
    def __init__(self, open: Callable[[], AbstractAsyncContextManager[Client]]) -> None:
        started: concurrent.futures.Future[None] = concurrent.futures.Future()
        self._is_closed = False

        async def live() -> None:
            self._loop, self._stop = asyncio.get_running_loop(), asyncio.Event()
            async with open() as self._client:
                started.set_result(None)
                await self._stop.wait()

        def serve() -> None:
            try:
                asyncio.run(live())
            except BaseException as error:
                if not started.done():
                    started.set_exception(error)

        self._thread = threading.Thread(target=serve, name="peerd", daemon=True)
        self._thread.start()
        started.result()

    def call(self, job: Callable[[Client], Awaitable[T]]) -> T:
        """Ctrl-C cancels the job, and waits for it to tidy up."""
        if self._is_closed:
            raise InputError("this study is closed; connect again")
        is_over = threading.Event()

        async def run() -> T:
            try:
                return await job(self._client)
            finally:
                is_over.set()

        future = asyncio.run_coroutine_threadsafe(run(), self._loop)
        try:
            return future.result()
        finally:
            if future.cancel():
                is_over.wait(5.0)

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            if self._thread.is_alive():
                self._loop.call_soon_threadsafe(self._stop.set)
            if threading.current_thread() is not self._thread:
                self._thread.join()
