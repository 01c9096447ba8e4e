"""The analysis `fit`: from every site's rows to one solution, and what can be said of it."""

import functools
from dataclasses import replace

import msgspec
import numpy as np

from peerd.core.errors import NumericalError
from peerd.models.fitting.cross_validation import CrossValidation
from peerd.models.fitting.linear import Linear, Stack
from peerd.models.inference.collinearity import find_collinearity
from peerd.models.regression import Regression
from peerd.network.collectives.group import Group
from peerd.network.collectives.notes import Notes
from peerd.solver.minimise import Host, Solver, minimise
from peerd.solver.objective import Nothing
from peerd.solver.run import FIXED_STEP, Progress
from peerd.solver.shape import Shape, agree_on_shape
from peerd.solver.whitening import Whitening
from peerd.study.introduction import Introduction, introduce
from peerd.study.remarks import Remarks, remarks_on
from peerd.study.request import Answer, Request
from peerd.study.source import ObjectiveSource, Source
from peerd.study.table_source import TableSource


async def fit(request: Request, rows: Source, group: Group) -> Answer:
    """Every peer calls this with its own loaded `rows`, and the same settings."""
    if (told := request.introduced) is None:
        told, _ = await introduce(group, request.introduction(rows), 0, max, int)
    if told.counts_sites or rows.guards.policy.min_sites:
        (adding,) = (await group.pool(Notes([float(rows.adds)]))).sums
        rows.guards.check_sites(round(adding))
    (terms, progress), rows = request.resume, rows.beside(tables=told.description is not None)
    if isinstance(rows, TableSource) and told.description is not None:
        terms = terms or await rows.agree(told.description, group, request.host.compute)
    host = replace(request.host, on_run=functools.partial(request.on_run, terms))
    if isinstance(rows, ObjectiveSource):
        own = rows.objective
        return Answer(await minimise(own, group, request.solver, host, progress, told.wants_lbfgs))
    assert isinstance(rows, TableSource) and terms is not None
    return await _fit_table(
        replace(request, host=host, resume=(terms, progress)), rows, group, told
    )


async def _fit_table(
    request: Request, table: TableSource, group: Group, told: Introduction
) -> Answer:
    (terms, progress), host, config = request.resume, request.host, request.solver
    assert terms is not None
    own = await host.compute(lambda: table.regression(terms))
    objective = await host.compute(lambda: own.objective)
    host.warn(table.warnings)
    # The terms tell every peer all of the shape, but for the constants that set a fixed step.
    is_known = config.method not in FIXED_STEP
    measured = objective if is_known or table.fingerprint else Nothing()
    shape = await host.compute(lambda: Shape.of(group.me, measured, config, starting=False))
    shape = shape if is_known else await agree_on_shape(group, shape)
    profile = own.profile(len(table.sites))
    solver = await Solver.choose(group, config, host, shape, profile, told.wants_lbfgs)
    progress = progress or Progress(np.zeros(shape.dimension + own.variances))
    found = whitening = mixed = None
    if table.problem.searched:
        objective = await _search(own, solver, progress, host)
    if own.needs_collinearity(solver.settings.method):
        found = await find_collinearity(objective, group, host.compute)
        whitening = Whitening(1, objective.dimension, objective.moving(found.basis))
        if table.problem.effects:
            mixed = await own.marginal(found, group, host.compute)
            whitening = Whitening(1, mixed.dimension, mixed.moving())
    solution = solver.solution(await solver.descend(mixed or objective, progress, whitening))
    progress.x = progress.x if mixed is None else await mixed.completed(progress.x)

    is_optimum = solution.ending == "converged" or not config.tolerance
    by_site = table.is_site and len(table.sites) > 1
    inference = own.inference(progress, found, is_optimum=is_optimum, by_site=by_site)
    inference = inference if mixed is None else own.with_effects(inference, mixed)
    about = remarks_on(table, terms.schema), table.usage, table.adds
    remarks = Remarks(*about, request.comparison(table), told.contents)
    findings, totals = await inference.conclude(group, host.compute, remarks.notes())
    statistics = await remarks.added_to(findings.statistics, totals, group)
    doubts = [] if findings.checked else solution.warnings
    solution = solution._replace(warnings=[*statistics.warnings, *doubts])
    if (solution.method, solution.ending) == ("newton", "converged") and findings.is_short:
        solution = solution._replace(ending="noise_floor")
    findings = msgspec.structs.replace(findings, statistics=statistics)
    return Answer(solution, terms, findings, found.basis if found else None)


async def _search(own: Regression, solver: Solver, progress: Progress, host: Host) -> Linear:
    whitening = None

    async def descend(objective: Linear | Stack) -> None:
        nonlocal whitening
        run = await solver.descend(objective, progress, whitening)
        whitening = run.whitening if isinstance(objective, Stack) else None
        if run.ending == "max_iterations":
            raise NumericalError(
                f"cross-validation is not done after {progress.iterations} iterations. "
                "Raise solver.max_iterations to go on"
            )

    search = CrossValidation(own.problem, own.objective, solver.group, host.compute, host.log)
    return await search.run(progress, descend)
