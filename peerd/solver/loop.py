"""Algorithm 1 of Ranaweera, Weeraddana, Dharmawansa and Fischione, as one peer runs it."""

from typing import Protocol

from peerd.core.vectors import Vector


class Method(Protocol):
    """The choices that the loop leaves open. Every peer gets the same answer to each question."""

    takes_back: bool  # False if `step` sees the trigger coming and does not move

    async def exchange(self, x: Vector) -> Vector:
        """The inexact gradient h of the whole objective."""

    async def step(self, x: Vector, h: Vector) -> Vector: ...

    async def fires(self, x: Vector, k: int) -> bool:
        """Whether the trigger fired at any peer in the k-th step since the last sync."""

    async def average(self, x: Vector) -> Vector: ...

    async def stops(self, x: Vector) -> bool: ...


async def descend(method: Method, x: Vector) -> None:
    """Start from a replica x that is the same at every peer."""
    while True:
        k, fired = 0, False
        while not fired:  # IndComp
            before, x = x, await method.step(x, await method.exchange(x))
            k += 1
            fired = await method.fires(x, k)
        if k > 1 and method.takes_back:
            x = before
        x = await method.average(x)  # IntSync
        if await method.stops(x):
            return
