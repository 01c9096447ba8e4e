"""Free ports for peers on this machine."""

import contextlib
import random
import socket
import sys
from collections.abc import Iterator

from peerd.core.errors import InputError

# Below the range that outgoing connections draw from, so that none takes a peer's port.
_PORTS = range(20_000, 32_000, 2)


@contextlib.contextmanager
def reserve_ports(count: int) -> Iterator[list[int]]:
    """Find `count` pairs of loopback ports, and yield the first of each.

    On Linux they stay bound meanwhile, in a way that lets a peer listen on them but keeps
    another launcher from choosing them.
    """
    ports: list[int] = []
    with contextlib.ExitStack() as held:
        for port in random.SystemRandom().sample(_PORTS, len(_PORTS)):
            if len(ports) == count:
                break
            with contextlib.suppress(OSError), contextlib.ExitStack() as pair:
                for offset in (0, 1):
                    holder = pair.enter_context(socket.socket())
                    holder.bind(("127.0.0.1", port + offset))
                    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                held.enter_context(pair.pop_all())
                ports.append(port)
        if len(ports) < count:
            raise InputError(f"found free ports for only {len(ports)} of {count} peers")
        if sys.platform != "linux":
            held.close()
        yield ports
