"""SIGINT, SIGTERM and SIGHUP, which all ask a command to stop."""

import os
import signal
from collections.abc import Callable


def exit_on_stop_signal() -> None:
    """For as long as a command has nothing to save."""
    _install(lambda number, _: os._exit(128 + number))


def on_stop_signal(stop: Callable[[int], None], hang_up: Callable[[], None] | None = None) -> None:
    """Call `stop` on the running loop. Once that has closed, the command is ending anyway.

    The loop's own handlers would print a traceback for a signal that comes while it closes.
    """
    import asyncio  # late: it is slow to load, and Ctrl-C should work by then

    loop = asyncio.get_running_loop()

    def handle(number: int, _frame: object) -> None:
        if not loop.is_closed():
            loop.call_soon_threadsafe(stop, number)

    _install(handle)
    if hang_up is not None:  # in place of stopping, and also under nohup
        signal.signal(
            signal.SIGHUP, lambda *_: loop.is_closed() or loop.call_soon_threadsafe(hang_up)
        )


def _install(handle: Callable[[int, object], None]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handle)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, handle)
