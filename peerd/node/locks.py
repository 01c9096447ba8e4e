"""Keeping two commands out of one output folder.

A swarm holds the folder alone. Peers that are started one by one share it, and each holds its own
`peer-ID` alone. The locks are the kernel's and sit on the folders themselves, so they leave no
file behind and end with their process, however that ends.
"""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from peerd.core.errors import InputError
from peerd.core.files import writing
from peerd.core.system import is_unix

if is_unix():
    import fcntl


@contextlib.contextmanager
def holding(folder: Path, *, shared: bool = False) -> Iterator[None]:
    """Make the folder if need be, and refuse at once if another run has it."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
            stack.callback(_release, descriptor)
        except BlockingIOError:
            raise InputError(
                f"the output folder {folder} is in use by a peerd that is still running. "
                "Wait for it to end, or choose another folder with --out (in Python, out=)"
            ) from None
        except OSError:
            pass  # a file system without locks, or a folder that may be written but not listed
        yield


def _release(descriptor: int) -> None:
    """Closing is not enough, since a process that an objective forked has a copy."""
    with contextlib.suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_UN)
