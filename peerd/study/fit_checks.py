"""What the release checks look at in a fit."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from peerd.core.vectors import Vector
from peerd.models.families import FAMILIES, Response
from peerd.models.families.gaussian import Gaussian
from peerd.models.fitting.folds import held_out
from peerd.models.fitting.linear import Linear
from peerd.models.fitting.rows import response_of
from peerd.models.fitting.terms import unpack
from peerd.models.inference.collinearity import find_collinearity
from peerd.models.problem import ProblemConfig
from peerd.solver.settings import SolverConfig
from peerd.study.cluster_checks import own_clusters
from peerd.study.lanes import exact_sum
from peerd.study.leverage import of_people
from peerd.study.question import Bench
from peerd.study.release.measures import LARGEST, Measures, heavy_rows
from peerd.study.release.rules import Objection
from peerd.study.release.subject import Amount, Grouping, Subject
from peerd.study.request import Answer
from peerd.study.selecting import Selection, cells
from peerd.study.table_source import TableSource
from peerd.tables import Shard
from peerd.tables.declared import CLASSES, Declared
from peerd.tables.formulas.splines import knot_shares
from peerd.tables.people import People
from peerd.tables.readers.batch import Coded
from peerd.tables.readers.labels import column_key, positions


def fit_subject(
    selection: Selection,
    shard: Shard,
    problem: ProblemConfig,
    solver: SolverConfig,
    declared: Declared,
    me: int,
) -> Subject:
    family, formula, rows = (
        FAMILIES[problem.model],
        selection.parsed.formula,
        selection.computed.rows,
    )
    used = np.isin(rows.row_numbers, shard.batch.row_numbers, kind="table")
    subject = selection.subject(used, unshown=problem.roles.grouping())
    listed = {column_key(name): levels for name, levels in problem.levels.items()}
    listed |= {CLASSES: problem.classes} if problem.classes else {}
    levels = {**declared.levels, **{key: tuple(map(str, x)) for key, x in listed.items()}}
    names = [
        name for name in selection.variables if name not in (problem.target, *problem.roles.names())
    ]
    factors = {n: g for n in names if (g := selection.levels(n, levels.get(column_key(n))))}
    terms = [[formula.features[at].name for at in x] for x in formula.all_terms] if formula else []
    # Such an answer gives each group's sum of the target, so two of them can be subtracted.
    is_plain = family.uses_t or problem.is_penalised or not 0 < solver.tolerance <= 1e-4
    shows_sums = is_plain or (family.has_intercept and len(factors) == len(names))
    if shows_sums and not family.classifies:  # as `y * (age > 60)` gives that of a filter's rows
        subject.groupings = [step._replace(reach="study") for step in subject.groupings]
    crossed = [[factors[name] for name in term if name in factors] for term in terms]
    joint = [cells(parts, "none") for parts in crossed if len(parts) > 1]
    for grouping in filter(None, [*factors.values(), *joint]):
        subject.groupings.append(grouping._replace(reach="study") if shows_sums else grouping)
    # A number's sum in each level shows in the estimates or their covariance, so `y * (sex = 'm')`
    # must not be of a level's only man.
    numbers = [name for name in names if name not in factors]
    numbers += (
        [problem.target]
        if problem.target and family.has_intercept and not family.classifies
        else []
    )
    pairs = itertools.product(selection.cuts(numbers), factors.values())
    subject.groupings += filter(None, (cells(pair, "none") for pair in pairs))
    for name, grouping in factors.items():  # whose gaps may have been filled
        if problem.missing == "mean" and column_key(name) in levels:
            subject.tallies.append((name, subject.people.count(used & (grouping.codes < 0))))
    for name in names if problem.missing == "mean" else ():  # a mean of all but the emptied rows
        is_emptied = selection.emptied(name, used)
        subject.groupings.append(Grouping(name, is_emptied.astype(np.int8), 2, "study"))
    response = _add_response(subject, selection, shard, problem, levels.get(CLASSES))
    subject.clusters = own_clusters(problem, selection.parsed, shard, response)
    for variable in formula.features if formula else ():
        if isinstance(variable.knots, int):
            selection.quantile(subject, variable.name, knot_shares(variable.knots)[0])
    if problem.searched:
        folds = held_out(me, response, problem.folds)
        subject.tallies += [("folds", shard.people.count(weights)) for weights in folds]
    if problem.site_effects:
        subject.concerns.append(Objection("by_site", "site_effects"))
    return subject


def _add_response(
    subject: Subject,
    selection: Selection,
    shard: Shard,
    problem: ProblemConfig,
    classes: Sequence[str] | None,
) -> Response:
    family, roles, target = FAMILIES[problem.model], shard.role_values(), shard.batch.target
    assert target is not None and problem.target is not None

    def spread(values: Any) -> Vector:
        whole = np.full(len(subject.used), np.nan)
        whole[subject.used] = values
        return whole

    if own := selection.levels(problem.target, classes):
        subject.groupings.append(own)
    y = (
        target.recode(positions(target.levels, classes or ()))
        if isinstance(target, Coded)
        else target
    )
    amounts = {
        problem.target: None if family.classifies else y,
        problem.weights or "": roles.weights,
    }
    amounts[name := problem.offset or problem.exposure or ""] = roles.shift
    if roles.shift is not None and family.multiplies_rows:
        amounts[f"exp({name})"] = np.exp(np.minimum(roles.shift, 100))
    subject.amounts += [Amount(n, spread(x)) for n, x in amounts.items() if x is not None]
    repeats = problem.weight_kind == "frequency"
    strata = np.zeros(shard.rows, np.intp) if roles.strata is None else roles.strata
    response = response_of(y, len(classes or ()), roles, strata=strata, repeats=repeats)
    if (events := family.events(response)) is not None:
        subject.tallies.append((problem.event or problem.target, shard.people.count(events)))
    for name in problem.strata:  # a small stratum takes its rows out of the fit
        if found := selection.levels(name, selection.computed.rows.types[name].labels()):
            subject.groupings.append(found)
    return response


async def measure_design(
    measures: Measures, source: TableSource, answer: Answer, bench: Bench
) -> None:
    """Add each person's leverage in the pooled design, and share of each column and residual."""
    assert answer.terms is not None and answer.terms.moments is not None
    own, compute = source.regression(answer.terms), bench.host.compute
    objective, basis = own.objective, answer.basis
    design, scaling, weights = objective.design, objective.scaling, objective.loss.response.weights
    weights = np.ones(design.rows) if weights is None else weights
    has_strata = not FAMILIES[own.problem.model].has_intercept
    if basis is None or has_strata:
        loss = Gaussian(penalised=False).loss(Response(np.zeros(design.rows), weights=weights))
        plain = Linear(design, loss, scaling, objective.share)
        basis = (await find_collinearity(plain, bench.group, compute)).basis
    limits = sorted({rules.max_leverage for rules in bench.rules} - {1.0})
    _, mean, scatter = (moment[:-1] for moment in unpack(answer.terms.moments))
    varies = np.flatnonzero(scaling.multiplier[:-1])
    units = scaling.multiplier[varies]
    centres, squares = (mean - scaling.mean)[varies] * units, scatter[varies] * units**2

    def own_sums() -> Vector:
        people, roots = source.people, np.sqrt(weights / scaling.rows)[:, None]
        each, heavy = weights / scaling.rows, np.zeros((2, len(varies)))
        codes = people.each()
        held = np.zeros((0 if people.codes is None else codes.max(initial=0) + 1, len(varies)))
        for rows, block in design.blocks(None):
            turned = basis.T @ block.T
            each[rows] *= np.einsum("ij,ij->j", turned, turned) + has_strata
            away = block[:, : len(varies)] - centres
            away *= away
            away *= weights[rows, None]
            away /= np.where(squares > 0, squares, np.inf)
            if people.codes is None:
                heavy += heavy_rows(away)
            else:
                cells_of = codes[rows, None] * len(varies) + np.arange(len(varies))
                np.add.at(held.reshape(-1), cells_of.ravel(), away.ravel())
        blocks = ((rows, block @ basis * roots[rows]) for rows, block in design.blocks(None))
        floor = min(limits, default=np.inf)
        leverages = of_people(each, people, floor, blocks, lambda rows: roots[rows] * has_strata)
        above = [np.count_nonzero(leverages > limit + 1e-9) for limit in limits]
        return np.concatenate([above, (heavy + heavy_rows(held)).T.ravel()])

    totals = await exact_sum(await compute(own_sums), bench.group)
    measures.leverages = dict(zip(limits, totals.tolist(), strict=False))
    names = own.extras.feature_names(answer.terms.schema)
    pairs = totals[len(limits) :].reshape(-1, 2).tolist()
    measures.heavy += [(names[at], n, x) for at, (n, x) in zip(varies, pairs, strict=True)]
    rows, share = await _heavy_residuals(
        objective, answer.solution.progress.x, source.people, bench
    )
    measures.heavy.append((f"residuals({own.problem.target})", rows, share))


async def _heavy_residuals(
    objective: Linear, x: Vector, people: People, bench: Bench
) -> list[float]:
    """A weight, an offset and a link can together make a spike that none of them is alone."""

    def own_squares() -> Vector:
        slopes = objective.residuals(x)
        return people.sums(np.square(np.fmin(np.abs(slopes), LARGEST)).sum(axis=0))

    squares = await bench.host.compute(own_squares)
    (whole,) = await exact_sum(np.array([squares.sum()]), bench.group)
    return list(map(float, await exact_sum(heavy_rows(squares / (whole or 1)), bench.group)))
