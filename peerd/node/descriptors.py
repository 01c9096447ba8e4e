"""Having enough file descriptors before a run starts.

A peer that runs short of them cannot accept its neighbours, and libzmq does not say so: the run
would wait out its timeout, and blame another peer.
"""

import contextlib
import errno
import os
import threading
from collections.abc import Iterator

from peerd.core.errors import InputError
from peerd.core.files import advice_for
from peerd.core.system import is_unix, require_unix
from peerd.network.transport.shortage import descriptors_needed

if is_unix():
    import resource

_SPARE = 3  # for files that are open for a moment: data, modules, checkpoints
_AMPLE = 10_240  # the most that macOS grants

_guard = threading.Lock()
_promised = _open_before_promises = 0


def needed_by_peer(
    neighbours: int, *, writes: bool, keyed: bool = False, proxied: bool = False
) -> int:
    """Those of its links; and to write, two locks and rounds.jsonl."""
    return descriptors_needed(neighbours, keyed=keyed, proxied=proxied) + 3 * writes


def allow_many_files(wanted: int = _AMPLE) -> None:
    """Raise the soft limit, which is often as low as 256, towards `wanted`."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if hard != resource.RLIM_INFINITY:
        wanted = min(wanted, hard)
    while soft != resource.RLIM_INFINITY and wanted > soft:
        try:
            return resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        except (ValueError, OSError):  # the kernel may have a ceiling below the hard limit
            wanted = (wanted + soft) // 2


def make_room(count: int, who: str, *, otherwise: str = "") -> None:
    """See that `count` more descriptors can be opened, or refuse in the name of `who`."""
    require_unix()
    with _guard:
        # Peers that were promised some may not have dialled yet.
        taken = max(_count_open(), _open_before_promises + _promised if _promised else 0)
        needed = taken + count + _SPARE
        allow_many_files(2 * needed)  # a redial opens its sockets before the old ones have closed
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if limit != resource.RLIM_INFINITY and limit < needed:
        raise InputError(
            f"{who} needs at least {needed} open files, and the limit is {limit}. "
            f"{advice_for(errno.EMFILE)}{otherwise and f', or {otherwise}'}"
        )


@contextlib.contextmanager
def promising(count: int) -> Iterator[None]:
    """Count descriptors as taken, for peers that start later in this process."""
    global _promised, _open_before_promises
    with _guard:
        if not _promised:
            _open_before_promises = _count_open()
        _promised += count
    try:
        yield
    finally:
        with _guard:
            _promised -= count


def _count_open() -> int:
    try:
        return len(os.listdir("/dev/fd")) - 1  # less the listing's own
    except OSError as error:
        is_full = error.errno == errno.EMFILE
        return resource.getrlimit(resource.RLIMIT_NOFILE)[0] if is_full else 3
