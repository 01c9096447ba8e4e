"""How well a model predicts rows that it was not fitted to, from sums over those rows."""

import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

import numpy as np

from peerd.core.vectors import Vector
from peerd.core.worker import Compute
from peerd.models.families import Family, Response, Totals
from peerd.models.families.risk_sets import concordance

Add = Callable[[Vector], Awaitable[Vector]]

_SLOPE, _INTERCEPT = "calibration_slope", "calibration_intercept"
_NUDGE, _MOST_STEPS = 1e-6, 40


def names_of_scores(family: Family) -> tuple[str, ...]:
    if family.classifies:
        return "auc", "brier", _SLOPE, _INTERCEPT
    if not family.has_intercept:
        return "concordance", _SLOPE
    return *(("r2",) if family.ratio is None else ("mean_deviance",)), "rmse", _SLOPE, _INTERCEPT


@dataclass
class Scored:
    """One site's rows with their linear predictors, which include any offset."""

    family: Family
    linear: Vector
    response: Response

    def __post_init__(self) -> None:
        given = self.response.weights
        self.weights = np.ones(len(self.linear)) if given is None else given
        means = self.family.predict(self.linear[:, None])
        self.predicted: Vector = means[:, -1]
        self._loss = self.family.loss(self.response)

    @classmethod
    def empty(cls, family: Family) -> "Scored":
        nothing = Response(np.empty(0), 2 * family.classifies, event=np.empty(0, bool))
        target = nothing.target.astype(np.intp) if family.classifies else nothing.target
        return cls(family, np.empty(0), Response(target, nothing.classes, event=nothing.event))

    def events(self) -> Vector | None:
        found = (
            self.response.target if self.family.classifies else self.family.events(self.response)
        )
        return None if found is None else np.asarray(found, float)

    def squares(self) -> list[Vector]:
        """Each row's part in the sums that the scores are made of."""
        residuals = self._loss.value(self.linear[None].copy())[1][0]
        parts = [residuals, self.linear - self.linear.mean()]
        return [np.square(np.fmin(np.abs(part), 1e100)) for part in parts]

    async def scores(
        self, add: Add, compute: Compute, *, is_whole: bool = False
    ) -> dict[str, float]:
        """If these rows are not the whole, `add` sums over all that have some."""
        weights, y, events = self.weights, self.response.target, self.events()
        counts = weights if self.response.repeats else np.ones(len(y))
        own = [counts.sum(), 0 if events is None else counts @ events, weights.sum()]
        rows, happened, total, *sums = await add(
            np.array([*own, weights @ self.linear, weights @ y])
        )
        centre, mean = (value / total for value in sums)

        def own_sums() -> Vector:
            spreads = [
                self.linear - centre,
                y - mean,
                (y - self.predicted) * self.family.has_intercept,
            ]
            squares = [weights @ np.square(np.fmin(np.abs(x), 1e100)) for x in spreads]
            return np.concatenate([squares, self._loss.sums(self.linear[None].copy(), centre)])

        spread, scatter, errors, *sums = await add(await compute(own_sums))
        with np.errstate(all="ignore"):
            measures = self.family.measures(Totals(np.array(sums), rows, total, 0, scatter, mean))
            found = {"rows": rows, "events": happened, "r2": 1 - errors / scatter}
            found |= {"brier": errors / total, "rmse": math.sqrt(errors / total)}
            found |= {"mean_deviance": measures.deviance / total}
            found |= {name: measures.scores.get(name, math.nan) for name in ("concordance", "AUC")}
            found["auc"] = self._auc() if is_whole and self.family.classifies else found["AUC"]
        deviation, ones = math.sqrt(spread / total), np.ones(len(y))
        unit = (self.family.ratio is None and found["rmse"]) or 1.0  # a linear model's has a scale
        found[_SLOPE] = found[_INTERCEPT] = math.nan
        if deviation > 1e-9 * abs(centre):
            columns = [(self.linear - centre) / deviation, *[ones] * self.family.has_intercept]
            found[_SLOPE] = 1 + await self._shift(columns, unit, add, compute) / deviation
        if self.family.has_intercept:
            found[_INTERCEPT] = await self._shift([ones], unit, add, compute)
        return {name: float(value) for name, value in found.items()}

    def _auc(self) -> float:
        """Exact: the concordance in which every event comes before every other row."""
        is_event = self.response.target == 1
        alike = np.zeros(len(is_event), np.intp)
        right, pairs = concordance(self.linear, 1.0 - is_event, is_event, alike, self.weights)
        return right / pairs if pairs else math.nan

    async def _shift(self, columns: list[Vector], unit: float, add: Add, compute: Compute) -> float:
        """The first coefficient of the fit that adds one or two `columns` to the scores.

        Newton's method, with the curvature from nearby gradients. It is in plain floats, so that
        all sites take the same steps.
        """
        design, count = np.array(columns) * unit, len(columns)

        def own(point: Vector) -> Vector:
            parts = []
            for nearby in (point, *(point + _NUDGE * np.eye(count))):
                with np.errstate(all="ignore"):
                    loss, slopes = self._loss.value((self.linear + nearby @ design)[None])
                parts += [loss, *design @ slopes[0]]
            return np.asarray(np.clip(np.nan_to_num(parts, nan=np.inf), -1e150, 1e150))

        point, step, best = np.zeros(count), np.zeros(count), math.inf
        for _ in range(_MOST_STEPS):
            trial = point - step
            found = (await add(await compute(lambda: own(trial)))).reshape(count + 1, -1)  # noqa: B023
            if not found[0, 0] <= best + 1e-10 * abs(best):
                step = step / 2
                continue
            point, best, gradient = trial, found[0, 0], np.append(found[0, 1:], 0.0)
            curvature = np.eye(2)
            curvature[:count, :count] = (found[1:, 1:] - found[0, 1:]) / _NUDGE
            (a, b), (c, d) = curvature.tolist()
            if not (determinant := a * d - b * c) > 0:
                break
            step = np.array([d * gradient[0] - c * gradient[1], a * gradient[1] - b * gradient[0]])
            step = step[:count] / determinant
            if np.abs(step).max() < 1e-7 * (1 + np.abs(point).max()):
                return float((point - step)[0] * unit)
        return math.nan
