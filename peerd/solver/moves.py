"""The move under trial, and how a decision about it drives the loop of Algorithm 1."""

import enum
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from peerd.core.kernels import loops
from peerd.core.vectors import Vector
from peerd.network.collectives.notes import Notes
from peerd.network.collectives.sums import average
from peerd.solver.run import Local, Run
from peerd.solver.steps import Trial


class Action(enum.Enum):
    STEP = enum.auto()
    RETRY = enum.auto()  # the same direction, at another length
    REST = enum.auto()  # stalled, but told to run to max_iterations
    SYNC = enum.auto()
    CONFIRM = enum.auto()  # a sync that is expected to be the last


class Sums(NamedTuple):
    """What each round sums exactly, whatever the codec does to the rest."""

    loss: float
    loss_scale: float  # Σ|f_i|
    norms: float  # Σ‖∇f_i‖
    slope_before: float
    slope_after: float


class Mover(ABC):
    """A method whose `exchange` decides the round's `action`, which the other callbacks carry out.

    A decision reads only totals, which have the same bits everywhere, and never a number that
    this peer computed by itself: peers on different CPUs cannot disagree about what comes next.
    """

    takes_back = False

    def __init__(self, run: Run) -> None:
        self.run, self.action = run, Action.SYNC
        self.base: Local | None = None  # the last accepted point
        self.factor = 1.0
        self._base_loss = 0.0

    @abstractmethod
    async def propose(self, x: Vector, h: Vector) -> Vector:
        """The next point to try from the accepted point x."""

    @property
    def moved(self) -> bool:
        return self.action in (Action.STEP, Action.RETRY)

    def own_sums(self, local: Local, move: Vector | None = None) -> Sums:
        slopes = 0.0, 0.0
        if (base := self.base) is not None:
            if move is None and self.run.lasso is None:
                slopes = loops.slopes(local.x, base.x, base.gradient, local.gradient)
            else:
                move = local.x - base.x if move is None else move
                kink = self.run.lasso_rise(base.x, move)
                slopes = float(base.gradient @ move) + kink, float(local.gradient @ move) + kink
        return Sums(local.loss, abs(local.loss), local.norm, *slopes)

    def accepts(self, local: Local, sums: Sums, review: Callable[[Trial], float]) -> bool:
        """If not, `factor` is the length to try next, or 0 where no length helps."""
        if self.moved:
            rise = sums.loss - self._base_loss
            self.factor = review(Trial(rise, sums.slope_before, sums.slope_after, sums.loss_scale))
            if self.factor != 1:
                return False
        self.base, self._base_loss = local, sums.loss
        return True

    async def step(self, x: Vector, h: Vector) -> Vector:
        assert self.base is not None
        base = self.base.x
        if self.action is Action.STEP:
            return await self.propose(x, h)
        if self.action is Action.RETRY:
            return base + self.factor * (x - base)
        return base.copy() if self.action is Action.REST else base

    async def fires(self, x: Vector, k: int) -> bool:
        return self.action in (Action.SYNC, Action.CONFIRM)

    async def average(self, x: Vector) -> Vector:
        # On like machines the replicas are equal, and a digest shows that for a few bytes.
        own = digest(x)
        highest, negated = (await self.run.group.pool(Notes(maxima=[own, -own]))).maxima
        if highest != -negated:
            x, _ = await average(self.run.group, x, Notes())
        return x


def digest(x: Vector) -> float:
    return float(int.from_bytes(hashlib.sha256(x.data).digest()[:6]))
