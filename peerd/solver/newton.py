"""`newton`: the paper's two stages, with curvature.

A round is one sum. The change of the Hessian is nearly all of its bytes, so that goes in few bits
on the cheap channel, its error is measured, and the trigger syncs it exactly when the error is too
large. The gradient is n numbers beside n²/2 and rides along exactly, which makes the last round
its own exact check wherever the replicas are equal.
"""

import math
from typing import NamedTuple

import numpy as np

from peerd.core.vectors import Vector, exact_norm, norm
from peerd.network.codecs import EXACT, FINE, Rotation
from peerd.network.collectives.notes import Notes
from peerd.network.collectives.slices import Total
from peerd.network.collectives.sums import average, vector_sum
from peerd.solver import triggers
from peerd.solver.convergence import Convergence
from peerd.solver.moves import Action, Mover, Sums, digest
from peerd.solver.newton_convergence import NewtonConvergence, Reading
from peerd.solver.run import Local, Run
from peerd.solver.steps import Trial
from peerd.solver.steps.lasso import steepest
from peerd.solver.steps.line_search import Backtrack, Bracket, falls_enough
from peerd.solver.whitening import Whitening

_ROTATION_SEED = b"peerd"
# Entries that fit one packet exactly. And those so few that a further round would cost more than
# coarse codes save: 16 bits need none. A flat group sums these exactly, in half the hops.
_EXACT_ENTRIES, _FINE_ENTRIES = 140, 1100
# A Hessian that is off by less than this share still gains two digits a round.
_HARDLY = 3e-3
_ROUNDING = 2.0**-52


class _Round(NamedTuple):
    """What came back beside the Hessian, with the same bits at every peer."""

    sums: Sums
    gradient: Vector
    length: float
    left: float  # of the shortest subgradient
    reading: Reading
    is_shared: bool  # whether the replicas are equal


class Newton(Mover):
    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._convergence = Convergence(run)
        self._search: Bracket | Backtrack = Bracket()
        run.whitening = run.whitening or Whitening(run.blocks, run.progress.x.size, None)
        self._whitening, self._coefficients = run.whitening, NewtonConvergence(run)
        entries = self._whitening.entries
        self._rotation = Rotation(entries, _ROTATION_SEED)
        exact = entries <= (_FINE_ENTRIES if run.group.is_flat else _EXACT_ENTRIES)
        exact |= run.structure.is_quadratic or run.group.size == 1
        self._bits = EXACT if exact else FINE if entries <= _FINE_ENTRIES else run.settings.bits
        # Least squares has one Hessian for each l2. None sends no Hessian.
        is_known = self._whitening.basis is not None and (
            run.structure.is_unpenalised or run.lasso is not None
        )
        self._next_bits = None if run.structure.is_quadratic and is_known else self._bits
        self._move = np.zeros(run.progress.x.size)
        self._accepted: _Round | None = None
        self._staleness = self._sensitivity = math.inf
        self._expected = math.sqrt(self._move.size)  # the norm of the next change of the Hessian
        self._afresh = False  # the move under trial came from an exact Hessian

    async def exchange(self, x: Vector) -> Vector:
        run, bits = self.run, self._next_bits
        is_round = self.action is not Action.SYNC or self.base is None
        local, own = await run.evaluate(x), None
        if bits is not None:
            own = await run.curvature(x, self._whitening.basis)
        total, lost = await self._add(own, self._notes(local), bits)
        told = self._read(total.notes)
        if not math.isfinite(total.norm + told.length + told.sums.loss):
            raise run.diverged("the sum of the gradients or Hessians overflowed")
        if self.accepts(local, told.sums, self._review):
            if own is not None:
                error, whole = total.error_estimate, bits == EXACT
                self._whitening.absorb(own, lost, total.vector, error, whole)
            self.action = self._decide(local, told, total)
        else:
            self._move = self._move * self.factor
            self.action = Action.RETRY if self.factor else self._give_up_move()
        if is_round:
            is_sync = self.action is Action.SYNC
            run.record(told.sums.loss, told.left, total.error_estimate, bits or EXACT, is_sync)
        return told.gradient

    async def propose(self, x: Vector, h: Vector) -> Vector:
        whitening, lasso, reach = self._whitening, self.run.lasso, self.run.structure.reach

        def move() -> Vector:
            if lasso is not None:
                return whitening.lasso_step(h, x, lasso)
            return (
                whitening.trusted_step(h, reach) if reach < math.inf else whitening.newton_step(h)
            )

        self._move = await self.run.compute(move, 10.0 * whitening.blocks * whitening.rank**3)
        self._search = Backtrack() if reach < math.inf else Bracket()
        return x + self._move

    async def average(self, x: Vector) -> Vector:
        assert self._accepted is not None
        return x if self._accepted.is_shared else (await average(self.run.group, x, Notes()))[0]

    async def stops(self, x: Vector) -> bool:
        run, told = self.run, self._accepted
        assert told is not None
        if self.action is Action.SYNC:
            run.progress.syncs += 1
        else:
            loss, length = (told.sums.loss, told.left) if told.is_shared else await run.check(x)
            if ending := self._convergence.ending(self._has_converged(length)):
                run.unsettled = self._coefficients.escapes and run.lasso is None
                run.finish(x, loss, length, ending)
                return True
        self.action, self._next_bits = Action.SYNC, EXACT
        return False

    def _notes(self, local: Local) -> Notes:
        whitening = self._whitening
        # By the move itself: the difference of two points has their rounding, which near the
        # optimum outweighs the pooled slope.
        sums = self.own_sums(local, self._move)
        # Either is what the peers need in order to judge the point alike.
        extra = whitening.whiten(local.gradient) if self.run.lasso is None else np.sign(local.x)
        stretch = 1.0 if whitening.basis is None else float(np.abs(whitening.basis).max())
        replica = digest(local.x)
        return Notes(
            sums,
            [replica, -replica, norm(local.x), stretch, float(whitening.unresolved)],
            [local.gradient, extra],
        )

    def _read(self, notes: Notes) -> _Round:
        sums, (gradient, extra), lasso = Sums(*notes.sums), notes.vectors, self.run.lasso
        highest, negated, size, stretch, unresolved = notes.maxima
        length = left = exact_norm(gradient)
        decrement, previous = exact_norm(extra), math.sqrt(abs(sums.slope_before))
        if lasso is not None:
            signs = np.trunc(extra / self.run.group.size)
            decrement = left = exact_norm(steepest(gradient, signs, lasso))
            previous, stretch, unresolved = self._accepted.left if self._accepted else 0.0, 1.0, 0
        previous = previous if self.moved else 0.0
        reading = Reading(decrement, previous, sums.loss_scale, size, stretch, unresolved > 0)
        return _Round(sums, gradient, length, left, reading, highest == -negated)

    async def _add(
        self, own: Vector | None, notes: Notes, bits: int | None
    ) -> tuple[Total, Vector]:
        """The total, and what this peer's codes lost of it."""
        group, rotation = self.run.group, self._rotation
        if own is None or bits is None:
            return await vector_sum(group, 0).add(np.empty(0), notes, EXACT), np.empty(0)
        message = self._whitening.message(own, whole=bits == EXACT)
        if bits == EXACT:
            return await vector_sum(group, message.size).add(message, notes, EXACT), np.empty(0)
        lost = np.zeros(message.size)
        summer = vector_sum(group, message.size, once=True)
        total = await summer.add(
            rotation.forward(message), notes, bits, lost=lost, expected=self._expected
        )
        return total._replace(vector=rotation.backward(total.vector)), rotation.backward(lost)

    def _review(self, trial: Trial) -> float:
        if self.run.structure.is_quadratic or (self.run.lasso is not None and falls_enough(trial)):
            return 1.0  # a longer move would cross 0
        factor = self._search.review(trial)
        # A slope that is only rounding would lead on for ever where the Hessian is singular.
        is_rounding = -trial.slope_before < _ROUNDING * trial.loss_scale
        return min(factor, 1.0) if is_rounding else factor

    def _decide(self, local: Local, told: _Round, total: Total) -> Action:
        convergence, bits = self._convergence, self._next_bits
        self._accepted, self._afresh = told, not self.moved and bits == EXACT
        counts = self.action is not Action.SYNC
        convergence.arrive(local.x, told.sums, told.length, 0.0, counts=counts, left=told.left)
        self._coefficients.observe(told.reading)
        if self._coefficients.idles:
            convergence.stall()
        if convergence.ending(self._has_converged(told.left)):
            return Action.CONFIRM
        if convergence.stalled:
            self._move, self._next_bits = 0 * self._move, None
            return Action.REST
        self._plan_next_hessian(told.reading, total)
        # As the paper's, with the Hessian for h. Once whitened, its norm is about √n.
        size = max(total.norm, math.sqrt(self._move.size) * (not told.reading.unresolved))
        if bits is not None and bits < FINE:
            # What was lost comes again. The first change is of the Hessian before its whitening.
            change = math.hypot(total.norm, total.error_estimate)
            self._expected = min(change, math.sqrt(self._move.size)) or self._expected
        settings, error = self.run.settings, total.error_estimate
        if bits == self._bits < FINE:
            self._bits = triggers.next_bits(bits, settings.bits, error, size, settings.r)
            self._next_bits = self._next_bits and self._bits
        return Action.SYNC if triggers.measured_fires(error, size, settings.r) else Action.STEP

    def _plan_next_hessian(self, reading: Reading, total: Total) -> None:
        """Send none while it hardly changes, judging by what the last move did to it."""
        spectral = self._whitening.spectral_size(1.0)
        if self.run.structure.is_quadratic:
            is_stale = bool(reading.previous) and (
                reading.unresolved or reading.decrement > _HARDLY * reading.previous
            )
        else:
            if self._next_bits is not None:
                self._staleness = spectral * total.error_estimate
                if reading.previous and self._next_bits < FINE:  # others are too cheap to skip
                    self._sensitivity = spectral * total.norm / reading.previous
            self._staleness += self._sensitivity * reading.decrement
            is_stale = not (self._staleness < _HARDLY and self._coefficients.contracts)
        self._next_bits = self._bits if is_stale else None

    def _has_converged(self, length: float) -> bool:
        coefficients, is_start = self._coefficients, not self.run.progress.iterations
        is_start |= self.run.lasso is not None and not self.moved
        return self._convergence.is_flat(length) and (
            coefficients.settled or coefficients.escapes or is_start
        )

    def _give_up_move(self) -> Action:
        """No length of this move helps: try an exact Hessian, unless that was already tried."""
        if not self._afresh:
            return Action.SYNC
        self._convergence.stall()
        self._coefficients.settled = True  # as far as float64 can tell, if the gradient is flat too
        return Action.CONFIRM
