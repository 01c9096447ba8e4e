"""Writing files so that a crash or a full disk never damages what was there."""

import contextlib
import errno
import os
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from peerd.core.errors import InputError


def advice_for(number: int | None) -> str:
    """What to do about the `errno` of a refused write."""
    if number == errno.EMFILE:
        return "Raise the limit on open files (ulimit -n, or LimitNOFILE under systemd)"
    if number == errno.ENFILE:
        return "Close other programs, since this machine has too many files open"
    if number in (errno.ENOSPC, errno.EDQUOT):
        return "Free some space or choose another folder"
    return "Choose another folder or make this one writable"


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an error that says what to do."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror or error}. "
            f"{advice_for(error.errno)}, then run the same command again"
        ) from error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once all of it is on disk."""
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            with partial.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
