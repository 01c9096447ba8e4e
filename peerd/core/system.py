"""What peerd needs of the operating system."""

import os
import sys

from peerd.core.errors import InputError


def is_unix() -> bool:
    return os.name == "posix" and sys.platform != "win32"


def require_unix() -> None:
    """Peers need Unix's signals, locks and event loop. Applying a `Model` needs none of them."""
    if not is_unix():
        raise InputError("peerd needs Unix (Linux or macOS); on Windows, run it under WSL")
