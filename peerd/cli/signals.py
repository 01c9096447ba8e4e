"""SIGINT and SIGTERM, for commands that have something to do before they end."""

import asyncio
import signal
from collections.abc import Callable


def on_stop_signal(stop: Callable[[int], None]) -> None:
    """Call `stop` on the running loop. Once that has closed, the command is ending anyway.

    The loop's own handlers would print a traceback for a signal that comes while it closes.
    """
    loop = asyncio.get_running_loop()

    def handle(number: int, _frame: object) -> None:
        if not loop.is_closed():
            loop.call_soon_threadsafe(stop, number)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handle)
