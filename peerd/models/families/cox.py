"""Cox's proportional hazards. Each site is a stratum, so no risk set travels."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.models.families.family import Family, Measures, Tally, Totals
from peerd.models.families.log_link import ratios
from peerd.models.families.loss import Loss, Response
from peerd.models.families.partial_likelihood import Delayed, Partial
from peerd.models.families.risk_sets import concordance, rounded_off, without_rounding


@dataclass
class _Concordance:
    rows: float = 0
    parts: list[tuple[Any, ...]] = field(default_factory=list)

    def add(self, scores: Vector, response: Response) -> None:
        weights = np.ones(len(scores)) if response.weights is None else response.weights
        self.rows += float(weights.sum())
        strata = np.zeros(len(scores), np.intp) if response.strata is None else response.strata
        starts = [] if response.start is None else [response.start]
        self.parts.append((scores, response.target, response.event, strata, weights, *starts))

    def __str__(self) -> str:
        scores, time, *others = map(np.concatenate, zip(*self.parts, strict=True))
        start, time = rounded_off(others[3] if others[3:] else None, time)
        right, pairs = concordance(scores, time, others[0], others[1], others[2], start)
        verdict = f"concordance {right / pairs:.4f}" if pairs else "no event to score by"
        return f"{verdict} on {self.rows:,.10g} rows"


class Cox(Family):
    separates, needs_events, has_intercept = True, True, False
    multiplies_rows = True
    ratio = "hazard ratio"
    takes, needs = ("weights", "offset", "event", "strata"), ("event",)

    def loss(self, response: Response) -> Loss:
        return Partial(response) if response.start is None else Delayed(response)

    def outside(self, target: Vector) -> tuple[NDArray[np.bool_], str]:
        return target < 0, "is negative, and a time cannot be"

    def events(self, response: Response) -> NDArray[Any] | None:
        return response.event

    def at_risk(self, response: Response) -> NDArray[np.bool_]:
        if response.start is not None:
            return Delayed(replace(response, weights=None)).accompanied()
        time, event, strata = without_rounding(response.target), response.event, response.strata
        assert strata is not None
        first = np.full(strata.max(initial=0) + 1, np.inf)
        np.minimum.at(first, strata[event], time[event])
        rows = time >= first[strata]
        return np.asarray(rows & (np.bincount(strata, rows)[strata] > 1))

    def measures(self, totals: Totals) -> Measures:
        loss, events, right, pairs = totals.sums
        return Measures(-loss, 2 * loss, {"events": events, "concordance": right / pairs})

    def predict(self, scores: Vector) -> Vector:
        return ratios(scores)

    def tally(self) -> Tally:
        return _Concordance()
