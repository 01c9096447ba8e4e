"""Choosing a penalty by cross-validation. All folds are fitted at once, in the same messages."""

import hashlib
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

import msgspec
import numpy as np
from numpy.typing import NDArray

from peerd.algorithm.run import Compute, Progress, Search
from peerd.collectives.group import Group
from peerd.collectives.notes import Notes
from peerd.config import ProblemConfig
from peerd.errors import InputError
from peerd.families import FAMILIES, Response
from peerd.log import Logger
from peerd.objectives.linear import Linear, Stack
from peerd.vectors import Vector

PENALTIES = 20
# The path of l1 starts where every coefficient is 0; that of l2 at a multiple of the curvature.
_L1_SPAN, _L2_START, _L2_SPAN = 1e-3, 10.0, 1e-7


def draw_folds(peer: int, response: Response, folds: int) -> NDArray[np.intp]:
    """Shuffle the rows and deal them out, class by class, so that each fold gets some of each."""
    count = len(response.target)
    # Unlike NumPy's generators, a hash gives the same stream in every version.
    keys = np.frombuffer(hashlib.shake_128(b"peerd folds %d" % peer).digest(8 * count), "<u8")
    kinds = response.target if response.classes else response.event
    order = np.lexsort((keys,) if kinds is None else (keys, kinds))
    drawn = np.empty(count, np.intp)
    drawn[order] = (np.arange(count) + peer) % folds
    return drawn


@dataclass
class CrossValidation:
    problem: ProblemConfig
    whole: Linear
    group: Group
    compute: Compute
    log: Logger

    async def run(self, progress: Progress, fit: Callable[[Stack], Awaitable[None]]) -> Linear:
        """Go on from `progress`, whose x holds all folds meanwhile. Return the final objective."""
        key, count = self.problem.searched, self.problem.folds
        folds = await self.compute(self._folds)
        if progress.search is None:
            search = await self._plan(folds)
            progress.x, progress.search = np.zeros(count * self.whole.dimension), search
        while (search := progress.search).chosen is None:
            penalty, rows = search.penalties[len(search.deviances)], self.whole.scaling.rows
            parts = [
                replace(self._with(penalty, fold), gain=rows / kept)
                for fold, kept in zip(folds, search.training_rows, strict=True)
            ]
            await fit(Stack(parts))
            held_out = await self.compute(lambda: self._held_out(folds, progress.x))
            (loss,) = (await self.group.pool(Notes([held_out]))).sums
            deviances = (*search.deviances, 2 * loss / rows)
            progress.search = msgspec.structs.replace(search, deviances=deviances)
            self.log.info(
                f"penalty {len(deviances)} of {PENALTIES}: {key} = {penalty:.4g} has the held-out "
                f"deviance {deviances[-1]:.7g}",
                milestone=True,
            )
            if progress.search.chosen is not None:
                self.log.info(f"cross-validation picks {key} = {progress.search.chosen:.4g}")
                progress.x, progress.initial_norm = np.zeros(self.whole.dimension), None
        return self._with(search.chosen, self.whole)

    def _with(self, penalty: float, objective: Linear) -> Linear:
        l1, l2 = self.problem.penalties(objective.scaling.rows, penalty)
        return replace(objective, scaling=objective.scaling.with_penalties(l1, l2))

    def _folds(self) -> list[Linear]:
        response, loss = self.whole.loss.response, self.whole.loss
        drawn = draw_folds(self.group.me, response, self.problem.folds)
        masks = (loss.weigh(1.0 * (drawn != fold)) for fold in range(self.problem.folds))
        family = FAMILIES[self.problem.model]
        return [replace(self.whole, loss=family.loss(replace(response, weights=m))) for m in masks]

    def _held_out(self, folds: list[Linear], x: Vector) -> float:
        """The loss of all rows less that of the training rows, which is defined for `cox` too."""
        total = 0.0
        for fold, piece in zip(folds, np.split(x, len(folds)), strict=True):
            scores = fold.design.scores(piece)
            total += self.whole.loss.value(scores.copy())[0] - fold.loss.value(scores)[0]
        return total

    async def _plan(self, folds: list[Linear]) -> Search:
        whole, units = self.whole, self.whole.scaling.units
        assert units is not None and self.problem.searched is not None
        ones, zero = np.ones(whole.design.rows), np.zeros(whole.dimension)

        def own() -> Notes:
            counts = [fold.loss.total(ones) for fold in folds]
            return Notes(counts, vectors=[whole.value_and_gradient(zero)[1]])

        async def finish(totals: Notes) -> Search:
            kept, gradient = np.array(totals.sums), totals.vectors[0].reshape(-1, units.size)
            if not kept.min() > 0 or not units.any():
                raise InputError("there are too few rows, or no column, to cross-validate with")
            if self.problem.searched == "l1":
                first = np.abs(gradient[:, units > 0] / units[units > 0]).max() or 1.0
                path = first * np.geomspace(1, _L1_SPAN, PENALTIES)
            else:
                first = _L2_START * np.mean(units[units > 0] ** -2.0)
                path = first * np.geomspace(1, _L2_SPAN, PENALTIES)
            return Search(tuple(kept.tolist()), tuple(path.tolist()))

        return await self.group.conclude(await self.compute(own), finish, Search)
