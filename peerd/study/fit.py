"""One epoch's fit, from what the peers have agreed on to what they have found."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
import numpy as np

from peerd.core.errors import InputError, NumericalError
from peerd.core.log import Logger
from peerd.core.vectors import from_bytes
from peerd.models.fitting.cross_validation import CrossValidation
from peerd.models.fitting.linear import Linear, Stack
from peerd.models.fitting.terms import Terms
from peerd.models.inference.collinearity import take_survey
from peerd.models.inference.findings import UNSETTLED, Findings
from peerd.network.collectives.equality import Comparison
from peerd.network.collectives.group import Group
from peerd.network.topology import Graph
from peerd.node.config import SolverConfig
from peerd.node.greeting import Shape, agree_on_shape
from peerd.solver.auto_method import Profile, choose_method, time_a_sum
from peerd.solver.loop import descend
from peerd.solver.memory import check_room
from peerd.solver.methods import METHODS, choose_settings, error_bounds, warnings
from peerd.solver.objective import Objective
from peerd.solver.run import FIXED_STEP, Compute, Ending, Progress, Round, Run, Settings
from peerd.solver.whitening import Whitening
from peerd.study.relay import Nothing
from peerd.study.remarks import Remarks
from peerd.study.source import Source
from peerd.study.table_source import TableSource

_NO_MINIMUM = (
    "the gradient is small, but x has not settled: the objective may have no finite minimum, or "
    "its Hessian may be singular there or not match its gradient"
)


class Outcome(NamedTuple):
    ending: Ending
    method: str
    bounds: dict[str, float] | None
    findings: Findings | None
    warnings: list[str]  # the same at every peer


@dataclass
class Solving:
    """`adopt` is told of each run, whose progress is what a checkpoint must hold from then on."""

    group: Group
    solver: SolverConfig
    graph: Graph
    source: Source
    terms: Terms | None
    compute: Compute
    log: Logger
    warn: Callable[[Sequence[str]], None]
    adopt: Callable[[Run], None]
    on_round: Callable[[Round], None]
    comparison: Comparison
    tokens: Mapping[int, bytes]

    async def solve(self, progress: Progress | None, wants_lbfgs: bool) -> Outcome:
        source, terms, table = self.source, self.terms, self.source.table(self.terms)
        objective = await self.compute(lambda: source.objective(terms))
        self.warn(source.review(terms))
        shape = await self._shape(objective, starting=progress is None)
        profile = Profile(shape.dimension, shape.has_hessian)
        if table is not None and terms is not None:
            profile = table.profile(terms)
        settings = await self._settings(profile, shape, wants_lbfgs)
        if progress is None:
            start = shape.start
            progress = Progress(np.zeros(shape.dimension) if not start else from_bytes(start[1]))
        if table is None or terms is None:
            run, findings = await self._descend(objective, settings, progress, None), None
        else:
            run, findings = await self._fit_table(table, terms, settings, progress)
        assert run.ending is not None and progress.gradient_norm is not None
        bounds = error_bounds(settings, shape.curvature, self.group.size, progress.gradient_norm)
        found = [] if findings is None else list(findings.statistics.warnings)
        if run.unsettled and run.ending == "converged" and not (findings and findings.checked):
            found.append(_NO_MINIMUM if settings.method == "newton" else UNSETTLED)
        ending = run.ending
        if settings.method == "newton" and ending == "converged" and findings and findings.is_short:
            ending = "noise_floor"
        return Outcome(ending, settings.method, bounds, findings, found)

    async def _shape(self, objective: Objective, *, starting: bool) -> Shape:
        # The terms tell every peer all of it, but for the constants that set a fixed step.
        is_known = self.terms is not None and self.solver.method not in FIXED_STEP
        own = objective if is_known or self.source.fingerprint else Nothing()
        shape = await self.compute(
            lambda: Shape.of(self.group.me, own, self.solver, starting=starting)
        )
        return shape if is_known else await agree_on_shape(self.group, shape)

    async def _settings(self, profile: Profile, shape: Shape, wants_lbfgs: bool) -> Settings:
        method, reason = await choose_method(
            self.solver, profile, wants_lbfgs, lambda: time_a_sum(self.group)
        )
        self.log.info(f"method: {method}" + (f", since {reason}" if reason else ""), milestone=True)
        if method == "newton" and not profile.has_hessian:
            raise InputError("method 'newton' needs `hessian(x)` on every peer's objective")
        if method == "newton" or profile.needs_hessian:
            check_room(profile)
        solver = msgspec.structs.replace(self.solver, method=method)
        settings = choose_settings(solver, shape.curvature, self.graph)
        self.warn(warnings(settings, shape.curvature, self.graph))
        return settings

    async def _fit_table(
        self, table: TableSource, terms: Terms, settings: Settings, progress: Progress
    ) -> tuple[Run, Findings]:
        objective, survey, whitening = table.objective(terms), None, None
        if table.problem.searched:
            objective = await self._search(table, objective, settings, progress)
        if table.needs_survey(terms, settings.method):
            survey = await take_survey(objective, self.group, self.compute)
            whitening = Whitening(
                1, objective.dimension, survey.for_outputs(objective.loss.outputs)
            )
        run = await self._descend(objective, settings, progress, whitening)
        is_optimum = run.ending == "converged" or not settings.tolerance
        study = table.study(terms, progress, survey, is_optimum=is_optimum)
        source = self.source
        remarks = Remarks(
            table.remarks(terms), source.usage, source.adds, self.comparison, self.tokens
        )
        findings, totals = await study.conclude(self.group, self.compute, remarks.notes())
        statistics = await remarks.added_to(findings.statistics, totals, self.group)
        return run, msgspec.structs.replace(findings, statistics=statistics)

    async def _search(
        self, table: TableSource, whole: Linear, settings: Settings, progress: Progress
    ) -> Linear:
        whitening = None

        async def fit(objective: Linear | Stack) -> None:
            nonlocal whitening
            run = await self._descend(objective, settings, progress, whitening)
            whitening = run.whitening if isinstance(objective, Stack) else None
            if run.ending == "max_iterations":
                raise NumericalError(
                    f"cross-validation is not done after {progress.iterations} iterations. "
                    "Raise solver.max_iterations to go on"
                )

        search = CrossValidation(table.problem, whole, self.group, self.compute, self.log)
        return await search.run(progress, fit)

    async def _descend(
        self, objective: Objective, settings: Settings, progress: Progress, known: Whitening | None
    ) -> Run:
        run = Run(self.group, objective, settings, progress, self.compute, self.on_round, known)
        self.adopt(run)
        await descend(METHODS[settings.method](run), progress.x)
        return run
