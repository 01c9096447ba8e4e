"""Wolfe line searches that read exact sums only. `Step.review` explains their answers."""

import math
from typing import NamedTuple

from peerd.solver.steps.step import Trial

MAX_TRIALS = 30
_DECREASE = 1e-4
FLATNESS = 0.9
# A rise below this share of the loss may be rounding, and the slopes are believed instead.
_LOSS_NOISE = 1e-6


def falls_enough(trial: Trial) -> bool:
    rise, before, after, loss_scale = trial
    # On a quadratic the second test implies the first, and it outlives the loss's digits.
    is_level = rise <= _LOSS_NOISE * loss_scale and after <= -FLATNESS * before
    return rise <= _DECREASE * before or is_level


class LineSearch:
    def __init__(self) -> None:
        self._trials = 0
        self._overshot = False

    def review(self, trial: Trial) -> float:
        rise, before, after, loss_scale = trial
        self._trials += 1
        if not before < 0 or self._trials > MAX_TRIALS:
            return 0.0
        noise = _LOSS_NOISE * loss_scale
        if falls_enough(trial):
            if after >= FLATNESS * before or self._overshot or self._trials == MAX_TRIALS:
                return 1.0
            # So short a move would measure the codec's error rather than the curvature.
            return min(before / (before - after), 1e3) if after > before else 10.0 * self._trials
        self._overshot = True
        minimum = -before / (2 * (rise - before)) if rise > noise else before / (before - after)
        return min(max(minimum, 1e-4), 0.7)


class Backtrack:
    """For steps that are as long as they may be: to the lowest point of a cubic."""

    def __init__(self) -> None:
        self._trials = 0

    def review(self, trial: Trial) -> float:
        rise, before, after, _ = trial
        self._trials += 1
        if not before < 0 or self._trials > MAX_TRIALS:
            return 0.0
        if falls_enough(trial):
            return 1.0
        square, cube = 3 * rise - 2 * before - after, before + after - 2 * rise
        bend = square + math.sqrt(max(square * square - 3 * cube * before, 0.0))
        return min(max(-before / bend, 0.1), 0.7) if bend > 0 else 0.5


class _Point(NamedTuple):
    length: float
    rise: float
    slope: float


class Bracket:
    """For Newton's steps.

    A row that is fitted almost perfectly adds no curvature, and is a wall that the step does not
    see. A search that stops short of it meets it again in every later step. This one finds the
    wall, where the tangents of its two sides cross, so that the next Hessian knows of it.
    """

    def __init__(self) -> None:
        self._length, self._trials = 1.0, 0
        self._short: _Point | None = None
        self._long: _Point | None = None

    def review(self, trial: Trial) -> float:
        self._trials += 1
        if not trial.slope_before < 0 or self._trials > MAX_TRIALS:
            return 0.0
        length = self._length
        here = _Point(length, trial.rise, trial.slope_after / length)
        short = self._short or _Point(0.0, 0.0, trial.slope_before / length)
        if not falls_enough(trial):
            self._long = here
        elif trial.slope_after >= FLATNESS * trial.slope_before or self._trials >= MAX_TRIALS // 2:
            return 1.0
        else:
            short = self._short = here
        if self._long is None:
            self._length *= 10.0 * self._trials
        else:
            span = self._long.length - short.length
            self._length = short.length + span * _share(short, self._long, span)
        return self._length / length


def _share(short: _Point, long: _Point, span: float) -> float:
    """How far into the bracket to try next."""
    secant, bend = (long.rise - short.rise) / span, long.slope - short.slope
    if not short.slope < secant < long.slope:  # not convex, or the loss has no digits left
        return min(max(-short.slope / bend, 1e-4), 0.7) if bend > 0 else 0.1
    crossing = (long.slope - secant) / bend  # one half, on a parabola
    if crossing < 0.4 or short.length:  # a wall, or the parabola has fallen short already
        return min(max(crossing, 1e-12), 0.9)
    lowest = -short.slope / (2 * (secant - short.slope))
    # An exponential's parabola would point at nearly 0.
    return min(max(lowest, 1e-4 if crossing < 0.6 else 0.2), 0.7)
