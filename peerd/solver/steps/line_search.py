"""A Wolfe line search that reads exact sums only."""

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
    """The search along one direction; see `Step.review` for its answers."""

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
