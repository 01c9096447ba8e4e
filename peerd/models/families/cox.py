"""Cox's proportional hazards, with Efron's ties. Each site is a stratum, so no risk set travels.

For a group of tied events, R is the sum of w·exp(score) over the rows at risk and ρR the events'
part of it. Each of the group's terms has the denominator R(1 − fρ), for its fraction f.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.models.families.family import Family, Loss, Measures, Response, Rows, Tally, Totals
from peerd.models.families.log_link import ratios
from peerd.models.families.risk_sets import Indices, RiskSets, concordance, without_rounding


class _Risks(NamedTuple):
    log_total: Vector  # log R, by group
    remaining: Vector  # 1 − fρ, by term
    log_hazard: Vector  # cumulative, by group
    expected: Vector  # the events that a row of weight 1 was due


class Partial(Loss):
    widest = 1e3

    def __init__(self, response: Response) -> None:
        super().__init__(response)
        assert response.event is not None
        self._time = time = without_rounding(response.target)
        self._weights = self.weigh(np.ones(len(time)))
        self._strata = np.zeros(len(time), np.intp) if response.strata is None else response.strata
        self._sets = RiskSets(time, response.event, self._strata, self._weights, response.repeats)

    def _risks(self, scores: Vector) -> _Risks:
        """In logarithms, so that no score is too large."""
        sets = self._sets
        tops = np.full(sets.count + 1, -np.inf)
        np.maximum.at(tops, sets.group, scores)
        own = sets.add_up(self._weights * np.exp(scores - tops[sets.group]))
        log_total = sets.running(np.log(own) + tops[:-1], later=True, join=np.logaddexp)
        tied = sets.is_event * np.exp(scores - sets.to_rows(log_total, np.inf))
        remaining = 1 - sets.fraction * sets.add_up(self._weights * tied)[sets.term_group]
        steps = np.log(sets.over_terms(1 / remaining)) - log_total
        log_hazard = sets.running(steps, later=False, join=np.logaddexp)
        spared = tied * sets.to_rows(sets.over_terms(sets.fraction / remaining), 0.0)
        expected = np.exp(scores + sets.to_rows(log_hazard, -np.inf)) - spared
        return _Risks(log_total, remaining, log_hazard, expected)

    def value(self, scores: Vector) -> tuple[float, Vector]:
        sets, own = self._sets, scores[0] + self.response.shift
        risks = self._risks(own)
        loss = self.total(sets.is_event * (sets.to_rows(risks.log_total, 0.0) - own))
        loss += float(sets.term_weight @ np.log(risks.remaining))
        return loss, self.weigh(risks.expected - sets.is_event)[None]

    def _means(
        self, scores: Vector, rows: Rows, basis: Vector | None
    ) -> tuple[Vector, _Risks, Vector, Vector]:
        """Each row's risk over its group's R; and Σ risk × row / R of all at risk, and events."""
        sets, own = self._sets, scores[0] + self.response.shift
        risks = self._risks(own)
        risk = np.exp(own - sets.to_rows(risks.log_total, np.inf))
        leaving, tied = (
            rows.sums(sets.group, sets.count + 1, self._weights * risk * among, basis)[:-1]
            for among in (1.0, sets.is_event)
        )
        return risk, risks, sets.discounted(leaving, risks.log_total, later=True), tied

    def _powers(self, risks: _Risks, degree: int) -> list[Vector]:
        """For each group, its terms' sums of fᵏ/(1 − fρ)ᵈ for k from 0 to the `degree` d."""
        sets, inverse = self._sets, risks.remaining**-degree
        return [sets.over_terms(sets.fraction**k * inverse)[:, None] for k in range(degree + 1)]

    def hessian(self, scores: Vector, rows: Rows, basis: Vector | None, precise: bool) -> Vector:
        _, risks, whole, tied = self._means(scores, rows, basis)
        a, b, c = self._powers(risks, 2)
        means = whole.T @ (a * whole - b * tied) - tied.T @ (b * whole - c * tied)
        due = self.weigh(np.maximum(risks.expected, 0.0))
        squares = rows.gram(lambda at: due[None, None, at], 1, basis, precise)
        return np.asarray(squares - means / rows.total_rows)

    def scatter(self, scores: Vector, rows: Rows, basis: Vector) -> Vector:
        """Of the score residuals, as Lin and Wei's sandwich takes them."""
        sets, (risk, risks, whole, tied) = self._sets, self._means(scores, rows, basis)
        (a, b, c), (d, e) = self._powers(risks, 2), self._powers(risks, 1)
        nothing = np.zeros((1, basis.shape[1]))
        passed, spared, mean = (
            np.concatenate([part, nothing])
            for part in (
                sets.discounted(a * whole - b * tied, -risks.log_total, later=False),
                b * whole - c * tied,
                (d * whole - e * tied) / sets.events[:, None],
            )
        )
        total = np.zeros((basis.shape[1],) * 2)
        for at, block in rows.blocks(basis):
            group, died = sets.group[at], sets.is_event[at, None]
            residuals = died * (block - mean[group]) - risks.expected[at, None] * block
            residuals += risk[at, None] * (passed[group] - died * spared[group])
            total += self.weigh_squares(residuals.T, at) @ residuals
        return total / rows.total_rows

    def drift(
        self, scores: Vector, rows: Rows, clock: Callable[[Vector], Vector]
    ) -> tuple[Vector, Vector]:
        """The score and information of x and of g·x, where the `clock` gives g ≥ 0 for times.

        The information comes as its three blocks, for the powers 0, 1 and 2 of g.
        """
        sets, (risk, risks, whole, tied) = self._sets, self._means(scores, rows, None)
        (a, b, c), (d, e) = self._powers(risks, 2), self._powers(risks, 1)
        slopes, blocks, everyone = [], [], np.zeros(len(risk), np.intp)
        for g in (clock(sets.time)[:, None] ** power for power in range(3)):
            passed = sets.discounted(g * d, -risks.log_total, later=False)[:, 0]
            due = risk * (
                sets.to_rows(passed, 0.0) - sets.is_event * sets.to_rows((g * e)[:, 0], 0.0)
            )
            seen, due = self.weigh(sets.is_event * sets.to_rows(g[:, 0], 0.0)), self.weigh(due)
            slopes.append(rows.sums(everyone, 1, seen - due, None)[0])
            means = whole.T @ (g * (a * whole - b * tied)) - tied.T @ (g * (b * whole - c * tied))
            squares = rows.gram(lambda at: np.maximum(due[None, None, at], 0.0), 1, None, False)  # noqa: B023
            blocks.append(squares * rows.total_rows - means)
        return np.array(slopes[:2]), np.array(blocks)

    def spread(self, rows: Rows, basis: Vector | None) -> Vector:
        """Within strata, and of the rows that are ever at risk: nothing else informs the fit."""
        weights, count = self._weights * (self._sets.group < self._sets.count), self._strata.size
        sizes = np.maximum(np.bincount(self._strata, weights, min(count, 1)), 1e-300)
        means = rows.sums(self._strata, len(sizes), weights, basis) / sizes[:, None]
        total = np.zeros((means.shape[1],) * 2)
        for at, block in rows.blocks(basis):
            block -= means[self._strata[at]]
            total += (block.T * weights[at]) @ block
        return total / rows.total_rows

    def sums(self, scores: Vector, centre: float) -> Vector:
        own, time, sets = scores[0] + self.response.shift, self._time, self._sets
        pairs = concordance(own, time, sets.is_event, self._strata, self._weights)
        return np.array([self.value(scores)[0], sets.tied.sum(), *pairs])

    def hazard(self, scores: Vector) -> tuple[Indices, Vector, Vector]:
        log_hazard = self._risks(scores[0] + self.response.shift).log_hazard
        return self._sets.stratum, self._sets.time, log_hazard


@dataclass
class _Concordance:
    rows: float = 0
    parts: list[tuple[Any, ...]] = field(default_factory=list)

    def add(self, scores: Vector, response: Response) -> None:
        weights = np.ones(len(scores)) if response.weights is None else response.weights
        self.rows += float(weights.sum())
        strata = np.zeros(len(scores), np.intp) if response.strata is None else response.strata
        self.parts.append((scores, response.target, response.event, strata, weights))

    def __str__(self) -> str:
        scores, time, *others = map(np.concatenate, zip(*self.parts, strict=True))
        right, pairs = concordance(scores, without_rounding(time), *others)
        verdict = f"concordance {right / pairs:.4f}" if pairs else "no event to score by"
        return f"{verdict} on {self.rows:,.10g} rows"


class Cox(Family):
    separates, needs_events, has_intercept = True, True, False
    multiplies_rows = True
    ratio = "hazard ratio"
    takes, needs = ("weights", "offset", "event", "strata"), ("event",)

    def loss(self, response: Response) -> Loss:
        return Partial(response)

    def outside(self, target: Vector) -> tuple[NDArray[np.bool_], str]:
        return target < 0, "is negative, and a time cannot be"

    def events(self, response: Response) -> NDArray[Any] | None:
        return response.event

    def at_risk(self, response: Response) -> NDArray[np.bool_]:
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
