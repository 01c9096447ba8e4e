"""One epoch's fit, from what the peers have agreed on to what they have found."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from peerd import limits
from peerd.algorithm.choice import Profile, choose_method
from peerd.algorithm.loop import descend
from peerd.algorithm.methods import METHODS, choose_settings, error_bounds, warnings
from peerd.algorithm.run import FIXED_STEP, Compute, Ending, Progress, Round, Run
from peerd.collectives.group import Group
from peerd.config import SolverConfig
from peerd.errors import InputError
from peerd.fitting.relay import Nothing
from peerd.fitting.source import Source
from peerd.fitting.terms import Terms
from peerd.inference.findings import UNSETTLED, Findings
from peerd.log import Logger
from peerd.node.greeting import Shape
from peerd.system import is_unix
from peerd.topology import Graph
from peerd.vectors import from_bytes

if is_unix():
    import resource

_HESSIANS_HELD = 16  # at the peak, with LAPACK's work space and the messages


class Outcome(NamedTuple):
    ending: Ending
    method: str
    bounds: dict[str, float] | None
    findings: Findings | None
    warnings: list[str]  # the same at every peer


@dataclass
class Solving:
    """`prepare`, then `solve`. Between them the peer takes note of the progress."""

    group: Group
    solver: SolverConfig
    graph: Graph
    sites: int
    source: Source
    terms: Terms | None
    compute: Compute
    log: Logger
    warn: Callable[[Sequence[str]], None]

    async def prepare(
        self, progress: Progress | None, wants_lbfgs: bool, on_round: Callable[[Round], None]
    ) -> Run:
        group, source, terms, solver = self.group, self.source, self.terms, self.solver
        objective = await self.compute(lambda: source.objective(terms))
        self.warn(source.review(terms))
        is_known = terms is not None and solver.method not in FIXED_STEP  # to all, from the terms
        own = objective if is_known or source.fingerprint else Nothing()
        shape = await self.compute(
            lambda: Shape.of(group.me, own, solver, starting=progress is None)
        )
        if not is_known:
            shape = await group.fold(shape, Shape.merged, Shape)
        profile = source.profile(terms, self.sites) or Profile(shape.dimension, shape.has_hessian)
        method, reason = choose_method(solver, profile, wants_lbfgs)
        self.log.info(f"method: {method}" + (f", since {reason}" if reason else ""))
        if method == "newton" and not profile.has_hessian:
            raise InputError("method 'newton' needs `hessian(x)` on every peer's objective")
        if method == "newton" or profile.needs_hessian:
            check_room(shape.dimension, profile.needs_hessian)
        self._curvature = shape.curvature
        solver = msgspec.structs.replace(solver, method=method)
        settings = choose_settings(solver, shape.curvature, self.graph)
        self.warn(warnings(settings, shape.curvature, self.graph))
        if progress is None:
            start = shape.start
            progress = Progress(np.zeros(shape.dimension) if not start else from_bytes(start[1]))
        basis = await source.survey(terms, group, self.compute, is_cheap=method == "newton")
        return Run(group, objective, settings, progress, self.compute, on_round, basis)

    async def solve(self, run: Run) -> Outcome:
        settings, progress = run.settings, run.progress
        await descend(METHODS[settings.method](run), progress.x)
        assert run.ending is not None and progress.gradient_norm is not None
        bounds = error_bounds(settings, self._curvature, self.group.size, progress.gradient_norm)
        is_optimum = run.ending == "converged" or not settings.tolerance
        findings = await self.source.conclude(
            self.terms, progress.x, self.group, self.compute, is_optimum=is_optimum
        )
        found = [] if findings is None else list(findings.statistics.warnings)
        if run.unsettled and run.ending == "converged" and not (findings and findings.checked):
            found.append(_NO_MINIMUM if settings.method == "newton" else UNSETTLED)
        return Outcome(run.ending, settings.method, bounds, findings, found)


_NO_MINIMUM = (
    "the gradient is small, but x has not settled: the objective may have no finite minimum, or "
    "its Hessian may be singular there or not match its gradient"
)


def check_room(dimension: int, for_errors: bool) -> None:
    needed, room = _HESSIANS_HELD * 8 * dimension**2, _memory_bytes()
    if needed <= room and 4 * dimension * (dimension + 8) < limits.MAX_MESSAGE_BYTES:
        return
    advice = "leave out `standard_errors`" if for_errors else 'set method = "lbfgs"'
    limit = f"this machine's {room / 1e9:,.1f} GB" if needed > room else "a message"
    raise InputError(
        f"the Hessian of {dimension:,} weights takes about {needed / 1e9:,.1f} GB of memory to "
        f"work with, and does not fit in {limit}. Use fewer columns or levels, or {advice}"
    )


def _memory_bytes() -> int:
    found = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    found.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # a container's
        try:
            found.append(int(Path("/sys/fs/cgroup", name).read_text()))
        except (OSError, ValueError):
            continue
    return min(size for size in found if size > 0)
