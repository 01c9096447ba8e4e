"""The way in: minimising the sum of the peers' objectives over a group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import msgspec
import numpy as np

from peerd.core.errors import InputError
from peerd.core.log import Logger, get_logger
from peerd.core.vectors import from_bytes
from peerd.core.worker import Compute, on_the_loop
from peerd.network.collectives.group import Group
from peerd.solver.auto_method import Profile, check_memory, choose_method, time_a_sum
from peerd.solver.loop import descend
from peerd.solver.methods import METHODS, Curvature, choose_settings, error_bounds, warnings
from peerd.solver.objective import Objective
from peerd.solver.run import Ending, Progress, Round, Run, Settings
from peerd.solver.settings import SolverConfig
from peerd.solver.shape import Shape, agree_on_shape
from peerd.solver.whitening import Whitening

UNSETTLED = (
    "the gradient is small, but the coefficients may not have settled: the problem is "
    'ill-conditioned. Use a smaller `tolerance`, or method = "newton" if another one ran'
)
_NO_MINIMUM = (
    "the gradient is small, but x has not settled: the objective may have no finite minimum, or "
    "its Hessian may be singular there or not match its gradient"
)


@dataclass(frozen=True)
class Host:
    """What the caller lends a piece of work, and hears of it."""

    compute: Compute = on_the_loop
    log: Logger = field(default_factory=get_logger)
    warn: Callable[[Sequence[str]], object] = id
    on_run: Callable[[Run], object] = id  # whose progress is what to resume from, from then on
    on_round: Callable[[Round], None] = lambda _: None


class Solution(NamedTuple):
    """The same at every peer. The point is `progress.x`."""

    progress: Progress
    ending: Ending
    method: str
    bounds: dict[str, float] | None
    warnings: list[str]


@dataclass(frozen=True)
class Solver:
    """A method that the peers have chosen, for one descent or several."""

    group: Group
    settings: Settings
    curvature: Curvature
    host: Host

    @classmethod
    async def choose(
        cls,
        group: Group,
        config: SolverConfig,
        host: Host,
        shape: Shape,
        profile: Profile,
        wants_lbfgs: bool,
    ) -> Self:
        method, reason = await choose_method(
            config, profile, wants_lbfgs, lambda: time_a_sum(group)
        )
        host.log.info(f"method: {method}" + (f", since {reason}" if reason else ""), milestone=True)
        if method == "newton" and not profile.has_hessian:
            raise InputError("method 'newton' needs `hessian(x)` on every peer's objective")
        if method == "newton" or profile.needs_hessian:
            check_memory(profile)
        chosen = msgspec.structs.replace(config, method=method)
        settings = choose_settings(chosen, shape.curvature, group.graph)
        host.warn(warnings(settings, shape.curvature, group.graph))
        return cls(group, settings, shape.curvature, host)

    async def descend(
        self, objective: Objective, progress: Progress, known: Whitening | None = None
    ) -> Run:
        host = self.host
        run = Run(
            self.group, objective, self.settings, progress, host.compute, host.on_round, known
        )
        host.on_run(run)
        await descend(METHODS[self.settings.method](run), progress.x)
        return run

    def solution(self, run: Run) -> Solution:
        settings, length = self.settings, run.progress.gradient_norm
        assert run.ending is not None and length is not None
        bounds = error_bounds(settings, self.curvature, self.group.size, length)
        doubt = _NO_MINIMUM if settings.method == "newton" else UNSETTLED
        doubts = [doubt] * (run.unsettled and run.ending == "converged")
        return Solution(run.progress, run.ending, settings.method, bounds, doubts)


async def minimise(
    objective: Objective,
    group: Group,
    config: SolverConfig,
    host: Host,
    progress: Progress | None = None,
    wants_lbfgs: bool = False,
) -> Solution:
    """Every peer calls this with its own objective, and with the same `progress` or none."""
    own = await host.compute(lambda: Shape.of(group.me, objective, config, starting=not progress))
    shape = await agree_on_shape(group, own)
    profile = Profile(shape.dimension, shape.has_hessian)
    solver = await Solver.choose(group, config, host, shape, profile, wants_lbfgs)
    if progress is None:
        progress = Progress(
            from_bytes(shape.start[1]) if shape.start else np.zeros(shape.dimension)
        )
    return solver.solution(await solver.descend(objective, progress))
