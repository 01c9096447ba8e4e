"""`gd` and `lbfgs`: the paper's two stages, with errors that are measured rather than assumed.

All peers step with the same decoded sum, so their replicas differ by rounding at most.
"""

import asyncio
import math

import numpy as np

from peerd.core.kernels import loops
from peerd.core.vectors import Vector, distance, norm
from peerd.network.codecs import EXACT, EvenSteps, ForeseenSteps, Rotation
from peerd.network.codecs.levels import GaussianLevels
from peerd.network.codecs.rotation import NoRotation
from peerd.network.collectives.notes import Notes
from peerd.network.collectives.slices import Total
from peerd.network.collectives.sums import vector_sum
from peerd.solver import triggers
from peerd.solver.convergence import Convergence
from peerd.solver.moves import Action, Mover, Sums
from peerd.solver.run import Local, Run
from peerd.solver.steps import Step
from peerd.solver.steps.lasso import steepest

_ROTATION_SEED = b"peerd"
# The first gradient sets the stopping threshold, so it is sent more finely than the rest.
_FIRST_BITS = 8
# From here on an entropy code saves more than its tables cost, and a float64 gradient is more
# than a first flight of packets.
_LONG = 2048
# A code with context takes ten times as long, which beyond this would show on a fast link.
_LONGEST_FORESEEN = 2**15
# Among more, a slice's owner has too many such codes to read, and the errors of many coarse
# partial sums point one way, which costs rounds.
_FEW_PEERS = 8
# From here on it pays to give the worker's thread something to do during a sum.
_VERY_LONG = 2**17
# The share of its norm within which the last check must know the gradient, and its bits.
_CHECKED, _CHECK_BITS = 1e-2, 8
# Shares of x: a distance that the history allows, and one that the penalty rules out.
_LOOSE, _BOUNDED = 1e-3, 0.03


class Measured(Mover):
    """With `proven`, the trigger reads the bound on the error instead of its estimate."""

    def __init__(self, run: Run, step: Step, *, proven: bool) -> None:
        super().__init__(run)
        self._step, self._proven, self._convergence = step, proven, Convergence(run)
        size = run.progress.x.size
        self._is_long = size >= _LONG
        # Masked integers share one range, so there every coordinate must be of like size.
        turn = NoRotation if self._is_long and run.group.masks is None else Rotation
        self._rotation = turn(size, _ROTATION_SEED)
        is_few = run.group.size <= _FEW_PEERS
        steps = ForeseenSteps if is_few and size <= _LONGEST_FORESEEN else EvenSteps
        quantizer = steps if self._is_long else GaussianLevels
        # A bound adds up every hop's error, so there none is lost among the others.
        self._sum = vector_sum(run.group, size, quantizer=quantizer, thrifty=is_few and not proven)
        self._bits, self._next_bits = run.settings.bits, _FIRST_BITS
        self._error, self._left = 0.0, math.inf
        # The inverse of the least curvature along a move, and how far from the optimum a gradient
        # at the threshold can then be.
        self._flatness = self._reach = self._size = 0.0
        self._afresh = False  # the move under trial came from an exact gradient and no history

    async def exchange(self, x: Vector) -> Vector:
        run = self.run
        is_round = self.action is not Action.SYNC or self.base is None
        local = await run.evaluate(x)
        bits = self._next_bits if run.group.size > 1 else EXACT
        # The spread of this projection over the peers is about the distance between replicas.
        shadow = loops.signed_sum(x, self._rotation.signs)
        notes = Notes(self.own_sums(local), [shadow, -shadow, norm(x), self._flatness, self._left])
        # With an l1 term the gradient does not vanish, and so is no guide to its change.
        expected = None if run.lasso is None else run.progress.gradient_norm
        rotated = self._rotation.forward(local.gradient)
        adding = self._sum.add(rotated, notes, bits, expected=expected)
        if x.size < _VERY_LONG:
            total = await adding
        else:
            total, _ = await asyncio.gather(adding, run.compute(self._step.prepare))
        if not math.isfinite(total.norm + total.error_bound + total.notes.sums[0]):
            raise run.diverged("the sum of the gradients overflowed")
        error = self._error = total.error_bound if self._proven else total.error_estimate
        length = total.norm
        if run.lasso is not None:  # a round old, since each peer computes it for itself
            length = min(length, total.notes.maxima[-1])
        self.action = self._decide(local, total, length)
        if is_round:
            run.record(total.notes.sums[0], length, error, bits, self.action is Action.SYNC)
        if bits == self._bits:
            settings = run.settings
            self._bits = triggers.next_bits(bits, settings.bits, error, length, settings.r)
        self._next_bits = self._bits
        return self._rotation.backward(total.vector) if self.action is Action.STEP else total.vector

    async def propose(self, x: Vector, h: Vector) -> Vector:
        step, error = self._step, self._error
        if self.run.lasso is not None:
            self._left = norm(steepest(h, np.sign(x), self.run.lasso))
        return await self.run.compute(lambda: step.propose(x, h, error), step.operations)

    async def stops(self, x: Vector) -> bool:
        run, convergence = self.run, self._convergence
        if self.action is Action.SYNC:
            run.progress.syncs += 1
        else:
            loss, length, margin = await self._check(x)
            if ending := convergence.ending(convergence.is_flat(length + margin)):
                is_bounded = run.threshold <= _BOUNDED * self._size * run.structure.least_curvature
                run.unsettled = self._reach > _LOOSE * self._size > 0 and not is_bounded
                run.unsettled &= run.lasso is None  # whose zeros are found along flat directions
                run.finish(x, loss, length, ending)
                return True
            self._left = math.inf
        self.action, self._next_bits = Action.SYNC, EXACT
        return False

    async def _check(self, x: Vector) -> tuple[float, float, float]:
        """As `Run.check`, and a bound on the error of its norm.

        The sum has all of a long gradient but the last round's error, so only that is sent.
        """
        run = self.run
        if self._is_long and run.lasso is None and run.group.size > 1:
            local = await run.evaluate(x)
            rotated, notes = self._rotation.forward(local.gradient), Notes([local.loss])
            total = await self._sum.add(rotated, notes, _CHECK_BITS, spread=False)
            if total.error_bound <= _CHECKED * total.norm:
                return total.notes.sums[0], total.norm, total.error_bound
        return *await run.check(x), 0.0

    def _decide(self, local: Local, total: Total, length: float) -> Action:
        sums, convergence = Sums(*total.notes.sums), self._convergence
        base, bend = self.base, sums.slope_after - sums.slope_before
        if not self.accepts(local, sums, self._step.review):
            return Action.RETRY if self.factor else self._give_up_move()
        if base is not None and self.moved and bend > 0:
            self._flatness = max(self._flatness, (distance(local.x, base.x) / math.sqrt(bend)) ** 2)
        self._afresh = not self.moved and total.error_bound == 0 and self.factor == 0
        highest, negated, size, flatness, _ = total.notes.maxima
        self._reach, self._size = flatness * self.run.threshold, size
        counts = self.action is not Action.SYNC
        if not convergence.arrive(
            local.x, sums, total.norm, total.error_bound, counts=counts, left=length
        ):
            return Action.SYNC
        # The error is nearly orthogonal to the gradient, so half of it is margin enough.
        if convergence.ending(convergence.is_flat(length + total.error_estimate / 2)):
            return Action.CONFIRM
        if convergence.stalled:
            return Action.REST
        if self.moved and triggers.drift_fires(highest + negated, size):
            self._step.forget()  # the histories have drifted too
            return Action.SYNC
        fires = triggers.measured_fires(self._error, length, self.run.settings.r)
        return Action.SYNC if fires else Action.STEP

    def _give_up_move(self) -> Action:
        """No length of this move helps: start afresh, unless that was already tried."""
        self._step.forget()
        if not self._afresh:
            return Action.SYNC
        self._convergence.stall()
        return Action.CONFIRM
