"""Running out of file descriptors, which libzmq mostly keeps to itself.

It retries a failed `accept` or `connect` in silence, and aborts the process if its own threads
cannot start. So the way to find out is to try opening some.
"""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator

import zmq

from peerd.core.errors import InputError
from peerd.core.files import advice_for
from peerd.core.system import is_unix

if is_unix():
    import resource

# Every ZeroMQ socket and thread has a mailbox: an eventfd on Linux, a pair of sockets elsewhere.
_MAILBOX = 1 if sys.platform == "linux" else 2
BY_CONTEXT = 2 + 3 * _MAILBOX  # its own mailbox, and two threads with a poller each


def descriptors_needed(neighbours: int, *, keyed: bool, proxied: bool = False) -> int:
    """By the links of one peer, once every connection stands. Without addresses it takes fewer."""
    listening = 2 + (2 + keyed) * _MAILBOX  # two ports, their sockets, and the check of keys
    each = 4 + 4 * _MAILBOX  # two connections each way, two sockets, a monitor's two ends
    each += 6 * proxied  # two tunnels, each with its door and the two ends of a connection
    return BY_CONTEXT + listening + neighbours * each


def as_shortage(error: BaseException) -> InputError | None:
    if not isinstance(error, OSError | zmq.ZMQError):
        return None
    if error.errno not in (errno.EMFILE, errno.ENFILE):
        return None
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    return InputError(
        f"cannot open a socket: too many open files (this process may have {limit}). "
        + advice_for(error.errno)
    )


@contextlib.contextmanager
def naming_shortage() -> Iterator[None]:
    try:
        yield
    except (OSError, zmq.ZMQError) as error:
        if shortage := as_shortage(error):
            raise shortage from error
        raise


def find_shortage(count: int = 1) -> InputError | None:
    """The error to end with, unless `count` more descriptors can be opened."""
    try:
        with contextlib.ExitStack() as opened:
            for _ in range(count):
                opened.callback(os.close, os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        return as_shortage(error)
    return None
