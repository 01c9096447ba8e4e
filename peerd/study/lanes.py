"""Several series of sums in the round trips of the longest one."""

import math
import types
from collections.abc import Callable, Coroutine, Generator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from peerd.core.vectors import Vector
from peerd.core.worker import Compute
from peerd.network.collectives.group import Group
from peerd.network.collectives.notes import Notes

T = TypeVar("T")


@dataclass(frozen=True)
class Lane:
    """Stands in for a group in a job of `together`, which may await nothing but its sums."""

    size: int

    @staticmethod
    async def compute(job: Callable[[], T], operations: float = math.inf) -> T:
        """The whole lane is on the worker already."""
        return job()


Job = Callable[[Lane], Coroutine[Any, Any, T]]


@types.coroutine
def _pause(own: Vector) -> Generator[Vector, Vector, Vector]:
    return (yield own)


async def exact_sum(counts: Vector, group: Group | Lane) -> Vector:
    """In one round trip, masked if there are masks."""
    if isinstance(group, Lane):
        return await _pause(counts)
    if group.masks is None:
        return (await group.pool(Notes(vectors=[counts]))).vectors[0]
    return (await group.pool_each([], counts))[1]


async def sums_of(parts: Sequence[Any], group: Group | Lane) -> list[Vector]:
    """One `exact_sum` of arrays, which keep their shapes."""
    arrays = [np.asarray(part, np.float64) for part in parts]
    total = await exact_sum(np.concatenate([array.ravel() for array in arrays]), group)
    pieces = np.split(total, np.cumsum([array.size for array in arrays])[:-1])
    return [piece.reshape(array.shape) for piece, array in zip(pieces, arrays, strict=True)]


async def together(jobs: Sequence[Job[T]], group: Group, compute: Compute) -> list[T]:
    running = {at: job(Lane(group.size)) for at, job in enumerate(jobs)}
    totals: dict[int, Any] = dict.fromkeys(running)
    results: dict[int, T] = {}

    def advance() -> dict[int, Vector]:
        own = {}
        for at, total in totals.items():
            try:
                own[at] = running[at].send(total)
            except StopIteration as end:
                results[at] = end.value
            except BaseException:
                for job in running.values():
                    job.close()
                raise
        return own

    while own := await compute(advance):
        totals = dict(zip(own, await sums_of(list(own.values()), group), strict=True))
    return [results[at] for at in running]
