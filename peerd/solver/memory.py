"""Whether this machine has the memory for a Hessian."""

import os
from pathlib import Path

from peerd.core import limits
from peerd.core.errors import InputError
from peerd.solver.auto_method import Profile

_HESSIANS_HELD = 16  # at the peak, with LAPACK's work space and the messages


def check_memory(profile: Profile) -> None:
    dimension, copies, for_errors = profile.dimension, profile.copies, profile.needs_hessian
    needed, room = _HESSIANS_HELD * 8 * copies * dimension**2, _memory_bytes()
    if needed <= room and 8 * copies * dimension * (dimension + 8) < limits.MAX_MESSAGE_BYTES:
        return
    advice = "leave out `standard_errors`" if for_errors else 'set method = "lbfgs"'
    limit = f"this machine's {room / 1e9:,.1f} GB" if needed > room else "a message"
    raise InputError(
        f"the Hessian of {dimension:,} weights takes about {needed / 1e9:,.1f} GB of memory to "
        f"work with, and does not fit in {limit}. Use fewer columns or levels, or {advice}"
    )


def _memory_bytes() -> int:
    import resource  # which only Unix has

    found = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    found.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's
        try:
            found.append(int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return min(size for size in found if size > 0)
