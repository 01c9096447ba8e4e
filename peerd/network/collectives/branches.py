"""Several pieces of work among all peers, in the round trips of the longest."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from typing import TypeVar

from peerd.network.collectives.group import Group

T = TypeVar("T")


@contextlib.asynccontextmanager
async def side_by_side(
    group: Group, jobs: Sequence[Callable[[Group], Awaitable[T]]], most: int
) -> AsyncIterator[Iterator[Awaitable[T]]]:
    """Give each job a branch, and yield their results, which must be awaited in order.

    So the first to fail in that order is the one that counts, whichever is the faster. Jobs also
    start in order, and so the peers may differ in the `most` that they run at once. Those that are
    left at the end are cancelled. A group without branches runs one job after the other.
    """
    if group.branch is None:
        yield (job(group) for job in jobs)
        return
    room = asyncio.Semaphore(most)

    async def run(job: Callable[[Group], Awaitable[T]], branch: Group) -> T:
        async with room:
            return await job(branch)

    tasks = [asyncio.create_task(run(job, group.branch())) for job in jobs]
    try:
        yield iter(tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
