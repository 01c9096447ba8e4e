"""Looking up host names without blocking anything."""

import asyncio
import concurrent.futures
import socket
import threading
from collections.abc import Callable
from typing import TypeVar

from peerd.network.address import Address
from peerd.network.transport.shortage import naming_shortage

T = TypeVar("T")


async def resolve(address: Address) -> list[Address]:
    """The numeric addresses behind this one, IPv4 first; none if the name is unknown.

    libzmq would look names up on the thread that moves every peer's frames, and the loop's own
    resolver would hold up an exit until a slow name server had answered.
    """
    if address.ip is not None:
        return [Address(str(address.ip), address.port)]
    return await on_own_thread(lambda: look_up(address))


async def on_own_thread(job: Callable[[], T]) -> T:
    """One that no exit waits for."""
    answer: concurrent.futures.Future[T] = concurrent.futures.Future()
    answer.set_running_or_notify_cancel()

    def work() -> None:
        try:
            answer.set_result(job())
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return await asyncio.wrap_future(answer)


def look_up(address: Address) -> list[Address]:
    """`resolve` for a name, blocking."""
    try:
        with naming_shortage():
            found = socket.getaddrinfo(address.host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    hosts = sorted({str(entry[4][0]) for entry in found}, key=lambda host: (":" in host, host))
    return [Address(host, address.port) for host in hosts]
