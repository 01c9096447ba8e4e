"""Which method suits a problem's size, and whether this machine has the memory for it.

`method = "auto"` reads only what all peers know alike, so they all choose the same.
"""

import asyncio
import os
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NamedTuple

from peerd.core import limits
from peerd.core.errors import InputError
from peerd.network.collectives.group import Group
from peerd.network.collectives.notes import Notes
from peerd.solver.settings import SolverConfig

# docs/benchmark.md has the measurements behind these.
MOST_WEIGHTS = 1000
SPARSE_PRODUCT = 150  # a product of two sparse entries takes as long as this many of dense ones
_NEWTON_ROUNDS, _LBFGS_ROUNDS = 10, 80
# A round trip is measured, while a Hessian's cost is guessed for idle cores and links. It also
# takes ten times the bytes, so a close case goes to `lbfgs`.
_CAUTION = 1.5
_BYTE_S = 8 / 10e6
_PRODUCT_S, _ENTRY_S, _SPARSE_ENTRY_S, _CUBE_S = 5e-11, 1e-9, 3e-9, 6e-10
# Outside these, the links are not timed: Newton can lose half a second at most, or cannot win.
_NEAREST_S, _FARTHEST_S = 0.005, 1.0
_HESSIANS_HELD = 16  # at the peak, with LAPACK's work space and the messages


class Profile(NamedTuple):
    """A problem's size, with `rows` and `entries` for an average peer."""

    dimension: int
    has_hessian: bool = True
    rows: float = 0.0
    entries: float = 0.0  # that are stored
    outputs: int = 1
    is_penalised: bool = True
    needs_hessian: bool = False
    copies: int = 1  # the fits that share the messages


async def choose_method(
    solver: SolverConfig,
    profile: Profile,
    wants_lbfgs: bool,
    round_trip_s: Callable[[], Awaitable[float]],
) -> tuple[str, str]:
    """The method that is to run, and why if it was chosen here."""
    weights = f"{profile.dimension:,} weights"
    if solver.method != "auto":
        return solver.method, ""
    if solver.memory is not None or solver.step is not None:
        return "lbfgs", f"solver.{'memory' if solver.memory else 'step'} is set"
    if wants_lbfgs:
        return "lbfgs", "another peer names it"
    if not profile.has_hessian:
        return "lbfgs", "there is no Hessian to use"
    if profile.needs_hessian:
        return "newton", "standard errors need the Hessian anyway"
    if profile.dimension > MOST_WEIGHTS:
        return "lbfgs", f"the Hessian of {weights} would cost more than it saves"
    if not profile.is_penalised:
        return "newton", "with no penalty, only it shows that the coefficients have settled"
    if (even_s := break_even_s(profile)) < _NEAREST_S:
        return "newton", f"round trips are the main cost of {weights}"
    if even_s > _FARTHEST_S:
        return (
            "lbfgs",
            f"the Hessian of {weights} over this many rows would cost more than it saves",
        )
    measured_s = await round_trip_s()
    reason = (
        f"a sum takes {1e3 * measured_s:.0f} ms on these links, and the Hessian of {weights} pays "
        f"from {1e3 * even_s:.0f} ms on"
    )
    return "newton" if measured_s >= even_s else "lbfgs", reason


async def time_a_sum(group: Group) -> float:
    """As the root times it, from its answer to one empty sum until it has the next."""
    clock = asyncio.get_running_loop().time
    await group.pool(Notes())
    began = clock()

    async def elapsed(_: Notes) -> float:
        return clock() - began

    return await group.conclude(Notes(), elapsed, float)


def break_even_s(profile: Profile) -> float:
    """The round trip from which `newton` should be the faster, on links of 10 Mbit/s."""
    size, _, rows, entries, outputs, *_ = profile
    is_sparse = entries < rows * (size / outputs - 1)
    gradient_s = entries * (_SPARSE_ENTRY_S * outputs if is_sparse else _ENTRY_S * outputs**0.5)
    products = rows * size**2 * (1 if outputs == 1 else 2)
    if is_sparse and outputs == 1:
        products = min(products, SPARSE_PRODUCT * entries**2 / rows)
    hessian_s = products * _PRODUCT_S + size**3 * _CUBE_S + 0.4 * size**2 * _BYTE_S
    spared = _LBFGS_ROUNDS - _NEWTON_ROUNDS
    return profile.copies * (_CAUTION * _NEWTON_ROUNDS * hessian_s / spared - gradient_s)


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
