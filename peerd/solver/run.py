"""What a method works with: settings, progress, and this peer's gradient."""

import asyncio
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import msgspec
import numpy as np

from peerd.core.errors import NumericalError
from peerd.core.vectors import Vector, exact_norm, norm
from peerd.core.worker import Compute
from peerd.network.codecs import EXACT
from peerd.network.collectives.group import Group
from peerd.network.collectives.notes import Notes
from peerd.network.collectives.sums import vector_sum
from peerd.solver.objective import Block, Meeting, Objective, Structure
from peerd.solver.steps.lasso import rise, steepest
from peerd.solver.whitening import Whitening

Ending = Literal["converged", "max_iterations", "noise_floor"]

# Gradient descent with a step of at most 2/L never lengthens the gradient.
BLOW_UP = 1e8
FIXED_STEP = ("gd", "paper")


@dataclass(frozen=True)
class Settings:
    """The solver's settings with every default filled in."""

    method: str
    bits: int
    tolerance: float
    max_iterations: int
    step_size: float | None  # γ
    r: float
    epsilon: float  # ε
    error_bound: float  # ε, or τ on a graph that is not complete
    memory: int | None


class Search(msgspec.Struct, frozen=True):
    """How far cross-validation has come."""

    training_rows: tuple[float, ...]  # of each fold
    penalties: tuple[float, ...]
    deviances: tuple[float, ...] = ()  # held out, for a row
    start: bytes | None = None  # of each fit, if it is not 0
    by_copy: bool = False  # a checkpoint without this dealt a row whole, whatever its weight

    @property
    def chosen(self) -> float | None:
        if len(self.deviances) < len(self.penalties):
            return None
        return self.penalties[self.deviances.index(min(self.deviances))]


@dataclass
class Progress:
    """All that outlives an epoch. `x` is replaced, never changed, so it is safe to save."""

    x: Vector
    iterations: int = 0
    rounds: int = 0
    syncs: int = 0
    loss: float | None = None
    gradient_norm: float | None = None
    initial_norm: float | None = None
    search: Search | None = None


@dataclass(frozen=True)
class Round:
    """One line of rounds.jsonl."""

    round: int
    iterations: int
    epoch: int
    loss: float
    gradient_norm: float
    error: float
    bits: int | None
    sync: bool


class Local(NamedTuple):
    x: Vector
    loss: float
    gradient: Vector
    norm: float


class Run:
    """One epoch's solve, at one peer."""

    def __init__(
        self,
        group: Group,
        objective: Objective,
        settings: Settings,
        progress: Progress,
        compute: Compute,
        on_round: Callable[[Round], None],
        whitening: Whitening | None = None,
    ) -> None:
        """`whitening` is what is known of the Hessian: from the columns, or an earlier run."""
        self.whitening = whitening
        self.ending: Ending | None = None
        self.unsettled = False  # the gradient is small, and yet x may be far from any optimum
        self._parts: Sequence[Block] = getattr(objective, "blocks", ())
        self.blocks = len(self._parts) or 1
        self.structure = known = self._parts[0].structure if self._parts else Structure()
        self.lasso = None if known.lasso is None else np.tile(known.lasso, self.blocks)
        self.group, self.settings, self.progress, self.compute = group, settings, progress, compute
        self.gradient_s, self._waited_s = 0.0, group.waited_s
        self._objective, self._on_round = objective, on_round
        # A user's objective may block at any call, so only the built-in ones have a figure.
        self._operations: float = getattr(objective, "operations", math.inf)
        self._meeting = objective if self._parts and isinstance(objective, Meeting) else None
        self._latest: Local | None = None

    @property
    def network_s(self) -> float:
        return self.group.waited_s - self._waited_s

    @property
    def threshold(self) -> float:
        """The gradient norm to stop at; negative where there is none."""
        initial, tolerance = self.progress.initial_norm, self.settings.tolerance
        return tolerance * initial if tolerance and initial is not None else -1.0

    def terms_norm(self, loss: float) -> float:
        """How large the terms are that cancel within a peer's gradient, where that is known."""
        if not self._parts:
            return 0.0
        # Its columns have a scale of about 1, and its residuals of about √(2·loss).
        return math.sqrt(2 * loss * self._objective.dimension)

    def lasso_rise(self, x: Vector, move: Vector) -> float:
        """This peer's share of the l1 term's change."""
        return 0.0 if self.lasso is None else self.structure.share * rise(x, move, self.lasso)

    async def evaluate(self, x: Vector) -> Local:
        if self.group.size == 1:  # it may await nothing else, and must still notice a signal
            await asyncio.sleep(0)
        if self._latest is None or self._latest.x is not x:
            if self._meeting is not None:
                await self._meeting.meet(x)
            clock = asyncio.get_running_loop().time
            began = clock()
            self._latest = await self.compute(lambda: self._evaluate(x), self._operations)
            self.gradient_s += clock() - began
        return self._latest

    async def curvature(self, x: Vector, basis: Vector | None) -> Vector:
        """BᵀHB, for each block H of this peer's Hessian and its `basis` B."""
        clock = asyncio.get_running_loop().time
        began, size = clock(), x.size / self.blocks
        operations = self._operations * size / 8 + self.blocks * size**3
        curvature = await self.compute(lambda: self._curvature(x, basis), operations)
        self.gradient_s += clock() - began
        return curvature

    async def check(self, x: Vector) -> tuple[float, float]:
        """The whole objective's value and its (shortest sub)gradient's norm, exactly."""
        local = await self.evaluate(x)
        summer, notes = vector_sum(self.group, x.size), Notes([local.loss])
        if self.lasso is None:
            total = await summer.add(local.gradient, notes, EXACT, spread=False)
            return total.notes.sums[0], total.norm
        total = await summer.add(local.gradient.copy(), notes, EXACT)
        left = steepest(total.vector, np.sign(x), self.lasso)
        return total.notes.sums[0], exact_norm(left[left != 0])

    def record(
        self, loss: float, length: float, error: float, bits: int | None, sync: bool
    ) -> None:
        progress = self.progress
        progress.rounds += 1
        counts = progress.rounds, progress.iterations, self.group.epoch
        self._on_round(Round(*counts, loss, length, error, bits, sync))

    def finish(self, x: Vector, loss: float, length: float, ending: Ending) -> None:
        progress = self.progress
        progress.x, progress.loss, progress.gradient_norm, self.ending = x, loss, length, ending

    def diverged(self, sign: str) -> NumericalError:
        advice = "Check that the objective is bounded below and matches its gradient"
        if self.settings.method in FIXED_STEP:
            advice = f"Lower solver.step from {self.settings.step_size:.3g}; at most 1/L is safe"
        return NumericalError(f"the run diverged in round {self.progress.rounds}: {sign}. {advice}")

    def _curvature(self, x: Vector, basis: Vector | None) -> Vector:
        objective: Any = self._objective
        with np.errstate(all="ignore"):
            if self._parts:
                bases = [None] * self.blocks if basis is None else list(basis)
                each = zip(self._parts, x.reshape(self.blocks, -1), bases, strict=True)
                return np.array([part.curvature(piece, own) for part, piece, own in each])
            hessian: Vector = objective.hessian(x)
            # Where it is singular, a basis would stretch without end after its rounding.
            diagonal = np.abs(hessian.diagonal())
            hessian = hessian + np.diag(1e-13 * diagonal + 1e-30 * diagonal.max())
            return np.asarray(hessian[None] if basis is None else basis.mT @ hessian @ basis)

    def _evaluate(self, x: Vector) -> Local:
        with np.errstate(all="ignore"):
            loss, gradient = self._objective.value_and_gradient(x)
            loss += 0.0 if self.lasso is None else self.lasso_rise(0 * x, x)
            length = norm(gradient)
            if math.isfinite(loss) and math.isfinite(length):
                return Local(x, loss, gradient, length)
            what = "gradient" if math.isfinite(loss) else "loss"
            sign = f"peer {self.group.me}'s {what} has NaN or infinity"
            if not norm(x) < 1e100:
                raise self.diverged(sign)
        raise NumericalError(f"{sign} in round {self.progress.rounds + 1}")
