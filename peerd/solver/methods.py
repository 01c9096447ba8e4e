"""The methods by name, their defaults, and what can be promised of each."""

import math
from collections.abc import Callable
from typing import NamedTuple

from peerd.core.errors import InputError
from peerd.network.topology import Graph
from peerd.solver import triggers
from peerd.solver.loop import Method
from peerd.solver.measured import Measured
from peerd.solver.newton import Newton
from peerd.solver.paper import Paper
from peerd.solver.run import FIXED_STEP, Run, Settings
from peerd.solver.settings import SolverConfig
from peerd.solver.steps import GradientStep, LbfgsStep, OrthantStep

_DEFAULT_R = 0.45
_PAPERS_OWN_R = 0.03


def _gd(run: Run) -> Method:
    assert run.settings.step_size is not None
    return Measured(run, GradientStep(run.settings.step_size), proven=True)


def _lbfgs(run: Run) -> Method:
    options = run.settings.memory, run.settings.step_size
    if run.lasso is not None:
        return Measured(run, OrthantStep(run.lasso, *options), proven=False)
    return Measured(run, LbfgsStep(run.progress.x.size, *options), proven=False)


METHODS: dict[str, Callable[[Run], Method]] = {
    "paper": Paper,
    "gd": _gd,
    "lbfgs": _lbfgs,
    "newton": Newton,
}


class Curvature(NamedTuple):
    """The peers' constants together. An unknown L is infinite, and an unknown ℓ is 0."""

    smoothness: float  # L, their sum
    least_convexity: float  # ℓ, as the paper defines it
    convexity: float  # the sum, which holds for f

    def merged(self, other: "Curvature") -> "Curvature":
        return Curvature(
            self.smoothness + other.smoothness,
            min(self.least_convexity, other.least_convexity),
            self.convexity + other.convexity,
        )

    @property
    def known(self) -> bool:
        return 0 < self.least_convexity <= self.smoothness < math.inf

    @property
    def largest_r(self) -> float:
        return triggers.largest_admissible_r(self.smoothness, self.least_convexity)


def choose_settings(solver: SolverConfig, curvature: Curvature, graph: Graph) -> Settings:
    step_size, r, epsilon = solver.step, solver.r, solver.epsilon or 0.0
    if step_size is None and solver.method in FIXED_STEP:
        if curvature.smoothness == math.inf:
            raise InputError(
                f"method {solver.method!r} needs solver.step, or `smoothness` on every objective"
            )
        step_size = 1 / (curvature.smoothness or 1.0)
    error_bound = epsilon if graph.is_complete else max(epsilon, solver.zeta or 0.0)
    if solver.method == "paper" and error_bound == 0:
        r = 0.0  # any other would never fire
    elif solver.method == "paper" and r is None:
        r = 0.9 * curvature.largest_r if curvature.known else _PAPERS_OWN_R
    return Settings(
        method=solver.method,
        bits=solver.bits,
        tolerance=solver.tolerance,
        max_iterations=solver.max_iterations,
        step_size=step_size,
        r=_DEFAULT_R if r is None else r,
        epsilon=epsilon,
        error_bound=error_bound,
        memory=solver.memory,
    )


def warnings(settings: Settings, curvature: Curvature, graph: Graph) -> list[str]:
    found = []
    if settings.method == "paper" and not graph.is_regular:
        found.append(
            "on an irregular graph `paper` weights each peer's data by its degree plus one, so "
            "its answer is not the pooled fit; methods `lbfgs` and `gd` are not weighted"
        )
    if settings.method == "paper" and curvature.known and settings.r >= curvature.largest_r:
        found.append(
            f"solver.r = {settings.r:g} is outside the paper's admissible range, which ends at "
            f"{curvature.largest_r:.3g}; Proposition 1 does not apply"
        )
    elif settings.method in FIXED_STEP and settings.r >= 0.5:
        found.append(f"solver.r = {settings.r:g} is outside the admissible range, below 0.5")
    if settings.method in FIXED_STEP and _step_too_long(settings, curvature):
        found.append(
            f"solver.step = {settings.step_size:g} is outside the admissible range, which ends at "
            f"1/L = {1 / curvature.smoothness:.3g}; the run may diverge"
        )
    return found


def error_bounds(
    settings: Settings, curvature: Curvature, peers: int, gradient_norm: float
) -> dict[str, float] | None:
    """Bounds on f(x) − f*, ‖∇f(x)‖ and ‖x − x*‖: in the limit for `paper`, else at the result."""
    if not curvature.known:
        return None
    if settings.method != "paper":
        distance = gradient_norm / curvature.convexity
        gap = gradient_norm * distance / 2
        return {"loss_gap": gap, "gradient_norm": gradient_norm, "distance": distance}
    if settings.r >= curvature.largest_r or _step_too_long(settings, curvature):
        return None
    smoothness, convexity, _ = curvature
    margin = convexity - smoothness * (settings.r / (1 - settings.r)) ** 2
    error = settings.error_bound * peers
    length = error * math.sqrt(smoothness / margin)
    return {
        "loss_gap": error * error / (2 * margin),
        "gradient_norm": length,
        "distance": length / math.sqrt(convexity),
    }


def _step_too_long(settings: Settings, curvature: Curvature) -> bool:
    product = (settings.step_size or 0.0) * curvature.smoothness
    return 1 + 1e-9 < product < math.inf
