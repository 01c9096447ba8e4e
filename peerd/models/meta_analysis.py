"""The random-effects mean of several estimates, with τ² by REML."""

import math
from typing import NamedTuple

import numpy as np

from peerd.core.vectors import Vector


class Pooled(NamedTuple):
    estimate: float
    error: float
    weights: Vector  # which sum to 1
    tau2: float = math.nan
    i2: float = math.nan  # in per cent
    q: float = math.nan
    q_p_value: float = math.nan


def random_effects(estimates: Vector, variances: Vector) -> Pooled:
    from scipy.special import chdtrc

    if not (count := len(estimates)):
        return Pooled(math.nan, math.nan, np.empty(0))
    if count == 1:
        return Pooled(estimates[0], math.sqrt(variances[0]), np.ones(1), 0.0, 0.0, 0.0, 1.0)
    fixed, tau2 = 1 / variances, _between(estimates, variances)
    q = float(fixed @ (estimates - np.average(estimates, weights=fixed)) ** 2)
    typical = (count - 1) * fixed.sum() / (fixed.sum() ** 2 - fixed @ fixed)
    weights = 1 / (variances + tau2)
    mean, total = float(np.average(estimates, weights=weights)), float(weights.sum())
    i2, chance = 100 * tau2 / (tau2 + typical), float(chdtrc(count - 1, q))
    return Pooled(mean, total**-0.5, weights / total, tau2, i2, q, chance)


def _between(estimates: Vector, variances: Vector) -> float:
    """The restricted likelihood can have several peaks, so all are found and the highest taken."""
    from scipy.optimize import brentq

    def at(tau2: float) -> tuple[float, float]:
        """Twice the log-likelihood, and its slope."""
        weights = 1 / (variances + tau2)
        squares, total = (estimates - np.average(estimates, weights=weights)) ** 2, weights.sum()
        value = np.log(weights).sum() - math.log(total) - weights @ squares
        return value, weights**2 @ (squares + 1 / total) - total

    top = 4 * (np.ptp(estimates) ** 2 + variances.max())
    grid = np.append(0, np.geomspace(1e-6 * variances.min(), top, 200))
    slopes = np.array([at(tau2)[1] for tau2 in grid])
    peaks = [
        brentq(lambda tau2: at(tau2)[1], grid[i], grid[i + 1], xtol=1e-14 * grid[i + 1])
        for i in np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))
    ]
    return float(max([0.0, *peaks], key=lambda tau2: at(tau2)[0]))
