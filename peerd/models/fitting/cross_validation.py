"""Choosing a penalty by cross-validation. All folds are fitted at once, in the same messages."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from peerd.core.errors import InputError
from peerd.core.log import Logger
from peerd.core.vectors import Vector, from_bytes, to_bytes
from peerd.core.worker import Compute
from peerd.models.families import FAMILIES
from peerd.models.fitting.folds import held_out
from peerd.models.fitting.linear import Linear, Stack
from peerd.models.problem import ProblemConfig
from peerd.network.collectives.group import Group
from peerd.network.collectives.notes import Notes
from peerd.solver.run import Progress, Search

PENALTIES = 20
# The path of l1 starts where every coefficient is 0; that of l2 at a multiple of the curvature.
_L1_SPAN, _L2_START, _L2_SPAN = 1e-3, 10.0, 1e-7
_ALL_AT_ZERO = 1e6  # times the first loss: an l1 that leaves only the free coefficients


@dataclass
class CrossValidation:
    problem: ProblemConfig
    whole: Linear
    group: Group
    compute: Compute
    log: Logger

    async def run(
        self, progress: Progress, fit: Callable[[Linear | Stack], Awaitable[None]]
    ) -> Linear:
        """Go on from `progress`, whose x holds all folds meanwhile. Return the final objective."""
        key, count = self.problem.searched, self.problem.folds
        by_copy = progress.search is None or progress.search.by_copy
        folds = await self.compute(lambda: self._folds(by_copy))
        if progress.search is None:
            search = await self._plan(folds, await self._fit_intercepts(progress, fit))
            progress.x, progress.search = np.tile(self._start(search), count), search
            progress.initial_norm = None
        while (search := progress.search).chosen is None:
            penalty, rows = search.penalties[len(search.deviances)], self.whole.scaling.rows
            parts = [
                replace(self._with(penalty, fold), gain=rows / kept)
                for fold, kept in zip(folds, search.training_rows, strict=True)
            ]
            await fit(Stack(parts))
            own = await self.compute(lambda: self._held_out(folds, progress.x))
            (loss,) = (await self.group.pool(Notes([own]))).sums
            deviances = (*search.deviances, 2 * loss / rows)
            progress.search = msgspec.structs.replace(search, deviances=deviances)
            self.log.info(
                f"penalty {len(deviances)} of {PENALTIES}: {key} = {penalty:.4g} has the held-out "
                f"deviance {deviances[-1]:.7g}",
                milestone=True,
            )
            if progress.search.chosen is not None:
                self.log.info(f"cross-validation picks {key} = {progress.search.chosen:.4g}")
                progress.x, progress.initial_norm = self._start(search), None
        return self._with(search.chosen, self.whole)

    def _with(self, penalty: float, objective: Linear) -> Linear:
        l1, l2 = self.problem.penalties(objective.scaling.rows, penalty)
        return replace(objective, scaling=objective.scaling.with_penalties(l1, l2))

    def _start(self, search: Search) -> Vector:
        return from_bytes(search.start) if search.start else np.zeros(self.whole.dimension)

    async def _fit_intercepts(
        self, progress: Progress, fit: Callable[[Linear], Awaitable[None]]
    ) -> Vector:
        """The path starts from these. A lone intercept with no shift does not change its start."""
        whole, problem, zero = self.whole, self.problem, np.zeros(self.whole.dimension)
        is_shifted = (problem.offset or problem.exposure) and FAMILIES[problem.model].has_intercept
        if not (problem.site_effects or is_shifted or whole.loss.extras):
            return zero
        loss, _ = await self.compute(lambda: whole.value_and_gradient(zero))
        (loss,) = (await self.group.pool(Notes([loss]))).sums
        units = whole.scaling.units
        assert units is not None
        # The columns have a scale of about 1, so the loss bounds every gradient on the way.
        l1 = _ALL_AT_ZERO * (1 + abs(loss)) / units[units > 0].min(initial=1.0)
        await fit(replace(whole, scaling=whole.scaling.with_penalties(l1, 0.0)))
        return progress.x

    def _folds(self, by_copy: bool) -> list[Linear]:
        response, family = self.whole.loss.response, FAMILIES[self.problem.model]
        dealt = response if by_copy else replace(response, repeats=False)
        weights = self.whole.loss.weigh(np.ones(len(response.target)))
        return [
            replace(self.whole, loss=family.loss(replace(response, weights=weights - held)))
            for held in held_out(self.group.me, dealt, self.problem.folds)
        ]

    def _held_out(self, folds: list[Linear], x: Vector) -> float:
        """The loss of all rows less that of the training rows, which is defined for `cox` too."""
        total = 0.0
        for fold, piece in zip(folds, np.split(x, len(folds)), strict=True):
            (kept, scores), every = fold.at(piece), self.whole.loss.at(piece[fold.coefficients :])
            total += every.value(scores.copy())[0] - kept.value(scores)[0]
        return total

    async def _plan(self, folds: list[Linear], start: Vector) -> Search:
        whole, units = self.whole, self.whole.scaling.units
        assert units is not None and self.problem.searched is not None
        ones = np.ones(whole.design.rows)

        def own() -> Notes:
            counts = [fold.loss.total(ones) for fold in folds]
            return Notes(counts, vectors=[whole.value_and_gradient(start)[1]])

        async def finish(totals: Notes) -> Search:
            kept, gradient = np.array(totals.sums), totals.vectors[0][: whole.coefficients]
            gradient = gradient.reshape(-1, units.size)
            if not kept.min() > 0 or not units.any():
                raise InputError("there are too few rows, or no column, to cross-validate with")
            if self.problem.searched == "l1":
                first = np.abs(gradient[:, units > 0] / units[units > 0]).max() or 1.0
                path = first * np.geomspace(1, _L1_SPAN, PENALTIES)
            else:
                first = _L2_START * np.mean(units[units > 0] ** -2.0)
                path = first * np.geomspace(1, _L2_SPAN, PENALTIES)
            begin = to_bytes(start) if start.any() else None
            return Search(tuple(kept.tolist()), tuple(path.tolist()), (), begin, by_copy=True)

        return await self.group.conclude(await self.compute(own), finish, Search)
