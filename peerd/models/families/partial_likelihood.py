"""Cox's partial likelihood at one site, with Efron's ties.

For a group of tied events, R is the sum of w·exp(score) over the rows at risk and ρR the events'
part of it. Each of the group's terms has the denominator R(1 − fρ), for its fraction f.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.models.families.loss import Loss, Response, Rows
from peerd.models.families.risk_sets import Indices, RiskSets, concordance, rounded_off
from peerd.models.families.spans import Spans, log_sums, weighted_sums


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
        self._start, self._time = start, time = rounded_off(response.start, response.target)
        self._weights = weights = self.weigh(np.ones(len(time)))
        self._strata = np.zeros(len(time), np.intp) if response.strata is None else response.strata
        self._sets = RiskSets(time, response.event, self._strata, weights, response.repeats, start)

    def _log_totals(self, scores: Vector) -> Vector:
        sets = self._sets
        tops = np.full(sets.count + 1, -np.inf)
        np.maximum.at(tops, sets.group, scores)
        own = sets.add_up(self._weights * np.exp(scores - tops[sets.group]))
        return sets.running(np.log(own) + tops[:-1], later=True, join=np.logaddexp)

    def _log_exposures(self, steps: Vector, log_hazard: Vector) -> Vector:
        """Of the hazard that each row has been through."""
        return self._sets.to_rows(log_hazard, -np.inf)

    def _at_risk(
        self, risk: Vector, own: Vector, log_total: Vector, rows: Rows, basis: Vector | None
    ) -> Vector:
        """For each group, Σ risk × row / R."""
        sets = self._sets
        leaving = rows.sums(sets.group, sets.count + 1, self._weights * risk, basis)[:-1]
        return sets.discounted(leaving, log_total, later=True)

    def _accrued(self, values: Vector, scores: Vector, log_total: Vector) -> Vector:
        """For each row, Σ exp(score) × value / R over the groups in which it is at risk."""
        sets = self._sets
        risk = np.exp(scores[0] + self.response.shift - sets.to_rows(log_total, np.inf))
        passed = np.pad(sets.discounted(values, -log_total, later=False), [(0, 1), (0, 0)])
        return np.asarray(risk[:, None] * passed[sets.group])

    def _linked(self) -> Indices:
        """A number for each row, which is the same for two that share a risk set."""
        return self._strata

    def _risks(self, scores: Vector) -> _Risks:
        """In logarithms, so that no score is too large."""
        sets, log_total = self._sets, self._log_totals(scores)
        tied = sets.is_event * np.exp(scores - sets.to_rows(log_total, np.inf))
        remaining = 1 - sets.fraction * sets.add_up(self._weights * tied)[sets.term_group]
        steps = np.log(sets.over_terms(1 / remaining)) - log_total
        log_hazard = sets.running(steps, later=False, join=np.logaddexp)
        spared = tied * sets.to_rows(sets.over_terms(sets.fraction / remaining), 0.0)
        expected = np.exp(scores + self._log_exposures(steps, log_hazard)) - spared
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
        tied = rows.sums(sets.group, sets.count + 1, self._weights * risk * sets.is_event, basis)
        return risk, risks, self._at_risk(risk, own, risks.log_total, rows, basis), tied[:-1]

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

    def gradients(
        self, scores: Vector, rows: Rows, basis: Vector
    ) -> Iterator[tuple[slice, Vector]]:
        """The score residuals, as Lin and Wei's sandwich takes them."""
        sets, (risk, risks, whole, tied) = self._sets, self._means(scores, rows, basis)
        (a, b, c), (d, e) = self._powers(risks, 2), self._powers(risks, 1)
        passed = self._accrued(a * whole - b * tied, scores, risks.log_total)
        spared, mean = (
            np.pad(part, [(0, 1), (0, 0)])
            for part in (b * whole - c * tied, (d * whole - e * tied) / sets.events[:, None])
        )
        for at, block in rows.blocks(basis):
            group, died = sets.group[at], sets.is_event[at, None]
            own = died * (block - mean[group] - risk[at, None] * spared[group])
            yield at, risks.expected[at, None] * block - own - passed[at]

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
            due = self._accrued(g * d, scores, risks.log_total)[:, 0]
            due -= risk * sets.is_event * sets.to_rows((g * e)[:, 0], 0.0)
            seen, due = self.weigh(sets.is_event * sets.to_rows(g[:, 0], 0.0)), self.weigh(due)
            slopes.append(rows.sums(everyone, 1, seen - due, None)[0])
            means = whole.T @ (g * (a * whole - b * tied)) - tied.T @ (g * (b * whole - c * tied))
            squares = rows.gram(lambda at: np.maximum(due[None, None, at], 0.0), 1, None, False)  # noqa: B023
            blocks.append(squares * rows.total_rows - means)
        return np.array(slopes[:2]), np.array(blocks)

    def spread(self, rows: Rows, basis: Vector | None) -> Vector:
        """Within strata, and of the rows that are ever at risk: nothing else informs the fit."""
        weights, linked = self._weights * (self._sets.group < self._sets.count), self._linked()
        sizes = np.maximum(np.bincount(linked, weights, min(linked.size, 1)), 1e-300)
        means = rows.sums(linked, len(sizes), weights, basis) / sizes[:, None]
        total = np.zeros((means.shape[1],) * 2)
        for at, block in rows.blocks(basis):
            block -= means[linked[at]]
            total += (block.T * weights[at]) @ block
        return total / rows.total_rows

    def sums(self, scores: Vector, centre: float) -> Vector:
        own, time, sets = scores[0] + self.response.shift, self._time, self._sets
        pairs = concordance(own, time, sets.is_event, self._strata, self._weights, self._start)
        return np.array([self.value(scores)[0], sets.tied.sum(), *pairs])

    def hazard(self, scores: Vector) -> tuple[Indices, Vector, Vector]:
        log_hazard = self._risks(scores[0] + self.response.shift).log_hazard
        return self._sets.stratum, self._sets.time, log_hazard


class Delayed(Partial):
    """For rows that are at risk only after their start."""

    def __init__(self, response: Response) -> None:
        super().__init__(response)
        sets = self._sets
        self._spans, self._inside = (
            Spans(sets.first, sets.group, sets.count),
            sets.group < sets.count,
        )
        self._log_weights = np.log(
            self._weights, where=self._inside, out=np.full(len(sets.group), -np.inf)
        )

    def accompanied(self) -> NDArray[np.bool_]:
        """The rows that share a risk set with another."""
        is_shared = self._spans.to_groups(self._inside.astype(float)) > 1
        return self._spans.to_rows(is_shared.astype(float)) > 0

    def _log_totals(self, scores: Vector) -> Vector:
        return log_sums(self._spans.to_groups, scores + self._log_weights)

    def _log_exposures(self, steps: Vector, log_hazard: Vector) -> Vector:
        return log_sums(self._spans.to_rows, steps)

    def _at_risk(
        self, risk: Vector, own: Vector, log_total: Vector, rows: Rows, basis: Vector | None
    ) -> Vector:
        if not self._sets.count:
            return super()._at_risk(risk, own, log_total, rows, basis)
        columns = np.concatenate([block.T for _, block in rows.blocks(basis)], axis=1)
        return weighted_sums(self._spans.to_groups, own + self._log_weights, columns.T, -log_total)

    def _accrued(self, values: Vector, scores: Vector, log_total: Vector) -> Vector:
        own = np.where(self._inside, scores[0] + self.response.shift, -np.inf)
        return weighted_sums(self._spans.to_rows, -log_total, values, own)

    def _linked(self) -> Indices:
        """Risk sets hang together as long as some row goes on from one to the next."""
        sets = self._sets
        came, left = (
            np.bincount(x, self._inside, sets.count + 1) for x in (sets.first, sets.group)
        )
        return np.asarray(np.append(0, np.cumsum(np.cumsum(came - left) == 0))[sets.group])
