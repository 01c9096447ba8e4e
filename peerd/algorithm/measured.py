"""`gd` and `lbfgs`: the paper's two stages, with errors that are measured rather than assumed.

All peers step with the same decoded sum, so their replicas differ by rounding at most. Every
branch below reads only `Total`s, which have the same bits everywhere, and never a number that
this peer computed by itself: peers on different CPUs cannot disagree about what comes next.
"""

import enum
import hashlib
import math

import numpy as np

from peerd import triggers
from peerd.algorithm.run import BLOW_UP, Ending, Local, Run
from peerd.algorithm.stall import StallWatch
from peerd.codecs import EXACT, Rotation
from peerd.collectives.group import Notes
from peerd.collectives.sums import Total, VectorSum, average
from peerd.steps import Step, Trial
from peerd.vectors import Vector, norm

_ROTATION_SEED = b"peerd"
# The first gradient sets the stopping threshold, so it is sent more finely than the rest.
_FIRST_BITS = 8


class _Next(enum.Enum):
    STEP = enum.auto()
    RETRY = enum.auto()  # the same direction, at another length
    REST = enum.auto()  # stalled, but told to run to max_iterations
    SYNC = enum.auto()
    CONFIRM = enum.auto()  # a sync that is expected to be the last


class Measured:
    """With `proven`, the trigger reads the bound on the error instead of its estimate."""

    takes_back = False

    def __init__(self, run: Run, step: Step, *, proven: bool) -> None:
        self._run, self._step, self._proven = run, step, proven
        self._rotation = Rotation(run.progress.x.size, _ROTATION_SEED)
        self._sum = VectorSum(run.group, self._rotation.size)
        self._bits = run.settings.bits
        self._next_bits = _FIRST_BITS
        self._next, self._factor = _Next.SYNC, 1.0
        self._base: Local | None = None  # the last accepted point
        self._base_loss = self._zero = self._error = 0.0
        self._afresh = False  # the move under trial came from an exact gradient and no history
        self._watch = StallWatch()

    async def exchange(self, x: Vector) -> Vector:
        run = self._run
        is_round = self._next is not _Next.SYNC or self._base is None
        local = await run.evaluate(x)
        bits = self._next_bits if run.group.size > 1 else EXACT
        notes = self._notes(local)
        total = await self._sum.add(self._rotation.forward(local.gradient), notes, bits)
        if not math.isfinite(total.norm + total.error_bound + total.notes.sums[0]):
            raise run.diverged("the sum of the gradients overflowed")
        error = self._error = total.error_bound if self._proven else total.error_estimate
        self._next = self._decide(local, total, error)
        if is_round:
            run.record(total.notes.sums[0], total.norm, error, bits, self._next is _Next.SYNC)
        if bits == self._bits:
            settings = run.settings
            self._bits = triggers.next_bits(bits, settings.bits, error, total.norm, settings.r)
        self._next_bits = self._bits
        return self._rotation.backward(total.vector) if self._next is _Next.STEP else total.vector

    async def step(self, x: Vector, h: Vector) -> Vector:
        assert self._base is not None
        base, factor = self._base.x, self._factor
        if self._next is _Next.STEP:
            step, error = self._step, self._error
            return await self._run.compute(lambda: step.propose(x, h, error), step.operations)
        if self._next is _Next.RETRY:
            return base + factor * (x - base)
        return base.copy() if self._next is _Next.REST else base

    async def fires(self, x: Vector, k: int) -> bool:
        return self._next in (_Next.SYNC, _Next.CONFIRM)

    async def average(self, x: Vector) -> Vector:
        # On like machines the replicas are equal, and a digest shows that for a few bytes.
        digest = float(int.from_bytes(hashlib.sha256(x.data).digest()[:6]))
        _, (highest, negated) = await self._run.group.pool(Notes(maxima=[digest, -digest]))
        if highest != -negated:
            x, _ = await average(self._run.group, x, Notes())
        return x

    async def stops(self, x: Vector) -> bool:
        run = self._run
        if self._next is _Next.SYNC:
            run.progress.syncs += 1
        else:
            local = await run.evaluate(x)
            rotated, notes = self._rotation.forward(local.gradient), Notes([local.loss])
            total = await self._sum.add(rotated, notes, EXACT, spread=False)
            if ending := self._ending(total.norm):
                run.finish(x, total.notes.sums[0], total.norm, ending)
                return True
        self._next, self._next_bits = _Next.SYNC, EXACT
        return False

    def _notes(self, local: Local) -> Notes:
        slopes = [0.0, 0.0]
        if self._base is not None:
            move = local.x - self._base.x
            slopes = [float(self._base.gradient @ move), float(local.gradient @ move)]
        # The spread of this projection over the peers is about the distance between replicas.
        shadow = float(np.einsum("i,i", local.x, self._rotation.signs))
        return Notes(
            [local.loss, abs(local.loss), local.norm, *slopes],
            [shadow, -shadow, norm(local.x)],
        )

    def _decide(self, local: Local, total: Total, error: float) -> _Next:
        run, progress = self._run, self._run.progress
        loss, loss_scale, summed_norms, slope_before, slope_after = total.notes.sums
        highest, negated, size = total.notes.maxima
        moved = self._next in (_Next.STEP, _Next.RETRY)
        if moved:
            trial = Trial(loss - self._base_loss, slope_before, slope_after, loss_scale)
            self._factor = self._step.review(trial)
            if self._factor == 0:
                return self._give_up_move()
            if self._factor != 1:
                return _Next.RETRY
        if self._next is not _Next.SYNC:
            progress.iterations += 1
        self._afresh = not moved and total.error_bound == 0 and self._factor == 0
        self._base, self._base_loss = local, loss
        progress.x, progress.loss, progress.gradient_norm = local.x, loss, total.norm

        if progress.initial_norm is None:
            if total.error_bound > 0.1 * total.norm:
                return _Next.SYNC
            progress.initial_norm = total.norm - total.error_bound  # never above the true one
            # Gradients that cancel to the last digit are a zero gradient.
            self._zero = 1e-15 * summed_norms
        if total.norm - total.error_bound > BLOW_UP * progress.initial_norm + 1e-6 * summed_norms:
            raise run.diverged(f"the gradient's norm grew to {total.norm:.3g}")
        self._watch.observe(progress.iterations, loss, loss_scale, total.norm)
        if self._watch.oscillates:
            raise run.diverged("the loss keeps rising and falling")
        # The error is nearly orthogonal to the gradient, so half of it is margin enough.
        if self._ending(total.norm + total.error_estimate / 2):
            return _Next.CONFIRM
        if self._watch.stalled:
            return _Next.REST
        if moved and triggers.drift_fires(highest + negated, size):
            self._step.forget()  # the histories have drifted too
            return _Next.SYNC
        return (
            _Next.SYNC if triggers.measured_fires(error, total.norm, run.settings.r) else _Next.STEP
        )

    def _give_up_move(self) -> _Next:
        """No length of this move helps: start afresh, unless that was already tried."""
        self._step.forget()
        if not self._afresh:
            return _Next.SYNC
        self._watch.stalled = True
        return _Next.CONFIRM

    def _ending(self, length: float) -> Ending | None:
        run = self._run
        if run.settings.tolerance:
            if length <= max(run.threshold, 0 if run.progress.iterations else self._zero):
                return "converged"
            if self._watch.stalled:
                return "noise_floor"
        return "max_iterations" if run.progress.iterations >= run.settings.max_iterations else None
