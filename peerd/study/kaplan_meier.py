"""The pooled Kaplan-Meier curves and the log-rank test, from the events and exits at each time."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.core.worker import Compute
from peerd.network.collectives.group import Group
from peerd.study.distinct import distinct
from peerd.study.lanes import Lane, sums_of
from peerd.study.release.subject import Flags

REACH = NormalDist().inv_cdf(0.975)
_MOST_CELLS = 2_000_000  # of times by groups
_TIED = 2.0**-26  # as R has it, for times and for a curve at one half


async def event_times(times: Vector, groups: int, group: Group, compute: Compute) -> Vector:
    """Those that differ only as two ways of computing one do become the earliest of them."""
    found = await distinct(times, _MOST_CELLS // (groups + 4), group, compute)
    return np.asarray(found[np.diff(found, prepend=-np.inf) > _slack(found)])


def _slack(times: Vector) -> float:
    return _TIED * math.fsum(np.abs(times)) / max(len(times), 1)


def places(marks: Vector, times: Vector) -> NDArray[np.intp]:
    """For each time, how many of the rising `marks` it has reached."""
    return np.searchsorted(marks, times + _slack(marks), "right")


@dataclass(frozen=True)
class Curves:
    times: Vector
    events: Vector  # for each group, at each time
    at_risk: Vector

    @classmethod
    async def of(
        cls,
        marks: Vector,
        own: tuple[Vector, Flags, NDArray[Any], Vector | None],
        groups: int,
        group: Group | Lane,
        compute: Compute,
    ) -> "Curves":
        """`own` has the rows' times, events, groups and weights. Every event is at a mark."""
        times, events, codes, weights = own

        def counts() -> list[NDArray[Any]]:
            cells, size = codes * (len(marks) + 1) + places(marks, times), groups * (len(marks) + 1)
            each = np.ones(len(times)) if weights is None else weights
            return [np.bincount(cells, x, size).reshape(groups, -1) for x in (each * events, each)]

        died, left = await sums_of(await compute(counts), group)
        return cls(marks, died[:, 1:], np.cumsum(left[:, ::-1], axis=1)[:, ::-1][:, 1:])

    def estimates(self) -> tuple[Vector, Vector, Vector]:
        """Survival, and the ends of Greenwood's interval on the log scale."""
        events, at_risk = self.events, np.where(self.at_risk > 0, self.at_risk, 1)
        with np.errstate(all="ignore"):
            survival = np.cumprod(1 - events / at_risk, axis=1)
            error = np.sqrt(np.cumsum(events / (at_risk * (at_risk - events)), axis=1))
            reach = np.where(survival > 0, np.exp(REACH * error), np.nan)
        return np.asarray(survival), survival / reach, np.minimum(survival * reach, 1)

    def half_way(self, curve: Vector) -> float:
        """Where it first reaches one half; the middle of the stretch if it rests there."""
        if not len(below := np.flatnonzero(curve < 0.5 + _TIED)):
            return math.nan
        first, lower = below[0], below[curve[below] < curve[below[0]]]
        rests = curve[first] > 0.5 - _TIED and len(lower)
        return float((self.times[first] + self.times[lower[0] if rests else first]) / 2)

    def log_rank(self) -> dict[str, float] | None:
        from scipy.special import chdtrc

        died, at_risk = self.events.sum(axis=0), np.maximum(self.at_risk.sum(axis=0), 1)
        shares = self.at_risk / at_risk
        expected, spread = shares @ died, died * (at_risk - died) / np.maximum(at_risk - 1, 1)
        kept = np.flatnonzero(expected > 0)[1:]
        variance = (np.diag(shares @ spread) - (shares * spread) @ shares.T)[np.ix_(kept, kept)]
        if not len(kept) or not variance.any():
            return None
        gap = (self.events.sum(axis=1) - expected)[kept]
        statistic = float(gap @ np.linalg.pinv(variance, hermitian=True) @ gap)
        return {
            "statistic": statistic,
            "df": len(kept),
            "p_value": float(chdtrc(len(kept), statistic)),
        }
