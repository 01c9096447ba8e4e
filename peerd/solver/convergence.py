"""Where the accepted points are heading: to the tolerance, to a stall, or away."""

import math

from peerd.core.vectors import Vector
from peerd.solver.moves import Sums
from peerd.solver.run import BLOW_UP, Ending, Run


class StallWatch:
    """Progress is a new lowest loss, by more than rounding, or a new shortest gradient."""

    def __init__(self) -> None:
        self.stalled = False
        self.oscillates = False  # stalled well above the lowest loss, as a step too long does
        self._loss = self._norm = math.inf
        self._progress_at = 0
        self._first_scale = 0.0
        self._rose = False

    def observe(self, iteration: int, loss: float, loss_scale: float, norm: float) -> None:
        fell = loss < self._loss - 1e-13 * loss_scale
        if fell or norm < 0.999 * self._norm:
            self._loss = loss if fell else self._loss
            self._norm = min(self._norm, norm)
            self._progress_at, self._rose = iteration, False
        # Near a perfect fit the loss is all rounding, so a rise is judged by the first loss too.
        self._first_scale = self._first_scale or loss_scale
        self._rose |= loss > self._loss + 1e-5 * max(loss_scale, self._first_scale)
        # A slow run has earned more patience.
        if iteration - self._progress_at > max(100, self._progress_at // 4):
            self.stalled, self.oscillates = True, self._rose


class Convergence:
    def __init__(self, run: Run) -> None:
        self._run, self._progress = run, run.progress
        self._watch = StallWatch()
        self._zero = 0.0

    @property
    def stalled(self) -> bool:
        return self._watch.stalled

    def stall(self) -> None:
        self._watch.stalled = True

    def arrive(
        self, x: Vector, sums: Sums, length: float, error: float, *, counts: bool, left: float
    ) -> bool:
        """Record an accepted point, whose gradient has this length, give or take `error`.

        `left` is what is to reach 0: that length, or with an l1 term the shortest subgradient's.
        Return False if it is the first, and too coarse to set the threshold by.
        """
        progress = self._progress
        progress.iterations += counts
        progress.x, progress.loss, progress.gradient_norm = x, sums.loss, left
        if progress.initial_norm is None:
            if error > 0.1 * length:
                return False
            progress.initial_norm = length - error  # never above the true one
        # Where the true effect is 0, the first gradient is rounding: no share of it is in reach.
        rounding = 1e-15 * (sums.norms + self._run.terms_norm(sums.loss_scale))
        self._zero = rounding if progress.initial_norm <= 1e7 * rounding else 0.0
        if length - error > BLOW_UP * progress.initial_norm + 1e9 * rounding:
            raise self._run.diverged(f"the gradient's norm grew to {length:.3g}")
        self._watch.observe(progress.iterations, sums.loss, sums.loss_scale, left)
        if self._watch.oscillates:
            raise self._run.diverged("the loss keeps rising and falling")
        return True

    def is_flat(self, length: float) -> bool:
        """Whether a gradient of this length keeps the promise of `converged`."""
        run = self._run
        return bool(run.settings.tolerance) and length <= max(run.threshold, self._zero)

    def ending(self, converged: bool) -> Ending | None:
        settings = self._run.settings
        if converged:
            return "converged"
        if settings.tolerance and self.stalled:
            return "noise_floor"
        return "max_iterations" if self._progress.iterations >= settings.max_iterations else None
