"""L-BFGS with an L1 term: on the coordinates that are free to move, and never across 0."""

import numpy as np

from peerd.core.vectors import Vector
from peerd.solver.steps import lasso
from peerd.solver.steps.lbfgs import LbfgsStep
from peerd.solver.steps.step import Trial


class OrthantStep(LbfgsStep):
    """The history sees only the free coordinates. Once the zeros are found it is plain L-BFGS."""

    def __init__(self, weights: Vector, memory: int | None, first_step_size: float | None) -> None:
        super().__init__(weights.size, memory, first_step_size)
        self._weights = weights

    def review(self, trial: Trial) -> float:
        if (factor := super().review(trial)) <= 1:
            return factor
        self._curvature = trial.slope_after - trial.slope_before  # a longer move would cross 0
        return 1.0

    def propose(self, x: Vector, gradient: Vector, error: float = 0.0) -> Vector:
        steepest = lasso.steepest(gradient, np.sign(x), self._weights)
        is_free = (x != 0) | (steepest != 0)
        move = self.move(x, gradient, error, steepest, is_free) * is_free
        signs = np.sign(np.where(x == 0, -steepest, x)) * (self._weights > 0)
        for _ in range(30):  # stopping coordinates at 0 can turn a long move uphill
            point = np.where((x - move) * signs < 0, 0.0, x - move)
            if steepest @ (x - point) >= 0.1 * (steepest @ move):
                break
            move /= 2
        return point
