"""Running a native parser in a process of its own.

ReadStat and calamine trust the sizes that a file states, so a damaged one can crash them or use
up the memory. That must end in an error, and not take the peer with it. `parsers.py` is the
other end.
"""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import msgspec

from peerd.core.errors import InputError, PeerdError


def parse(path: Path, kind: str, task: str, **arguments: Any) -> Any:
    """What the function `task` of `parsers.py` returns for this file, which should be a `kind`."""
    search = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
    script = Path(__file__).with_name("parsers.py")
    try:
        with path.open("rb") as file:
            done = subprocess.run(
                [sys.executable, "-P", script, task, msgspec.json.encode(arguments)],
                stdin=file,
                capture_output=True,
                env={**os.environ, "PYTHONPATH": search, "OPENBLAS_NUM_THREADS": "1"},
                process_group=0,  # Ctrl-C is for the peer, and must not look like damage
            )
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    damaged = f"{path} is damaged, cut short or not {kind}"
    if done.returncode:
        raise InputError(f"{damaged}, or is too large for this machine's memory")
    match msgspec.msgpack.decode(done.stdout):
        case ["absent", reason]:
            raise PeerdError(f"cannot read {kind}: {reason}. Install peerd again")
        case ["failed", reason]:
            raise InputError(f"{damaged} ({reason})", shared=damaged)
        case answer:
            return answer[1]
