"""Grambsch and Therneau's score test that no coefficient of a Cox fit drifts with time.

As in R's `cox.zph`, time is measured by one minus the pooled Kaplan-Meier curve.
"""

from typing import Any

import numpy as np

from peerd.core.vectors import Vector
from peerd.models.families.partial_likelihood import Partial
from peerd.models.regression import Regression
from peerd.study.asking import figure
from peerd.study.distinct import TooManyError
from peerd.study.kaplan_meier import Curves, event_times, places
from peerd.study.lanes import sums_of
from peerd.study.question import Bench
from peerd.tables.people import People

GLOBAL = "GLOBAL"


class UntestedError(Exception):
    """Says why."""


async def drift_tests(
    own: Regression, x: Vector, people: People, bench: Bench
) -> dict[str, dict[str, Any]]:
    """For each term, and for all together."""
    objective, group, compute = own.objective, bench.group, bench.host.compute
    loss, response = objective.loss, own.rows.response(0.0, 1.0)
    assert isinstance(loss, Partial) and response.event is not None
    times, died = response.target, response.event
    ties = people[died].counts(np.unique(times[died], return_inverse=True)[1])
    if (await sums_of([not bench.guards.allows_counts(ties)], group))[0] > 0.5:
        raise UntestedError("a site's guards keep its times of events from the other sites")
    try:
        marks = await event_times(times[died], 1, group, compute)
    except TooManyError as error:
        raise UntestedError(str(error)) from None
    weights = response.weights if own.problem.weight_kind == "frequency" else None
    if response.start is not None:  # a row that ends at the start takes back the risk before it
        weights = np.ones(len(times)) if weights is None else weights
        times, weights = np.append(times, response.start), np.append(weights, -weights)
        died = np.append(died, np.zeros_like(died))
    rows = times, died, np.zeros(len(times), np.intp), weights
    survival = (await Curves.of(marks, rows, 1, group, compute)).estimates()[0][0]
    passed = 1 - np.append(1, survival)  # just before each mark

    def own_sums() -> tuple[Vector, Vector]:
        scores, design = objective.design.scores(x), objective.design
        return loss.drift(scores, design, lambda at: passed[places(marks, at) - 1])

    score, information = await sums_of(await compute(own_sums), group)
    terms = own.extras.terms(own.terms.schema)
    owners = np.repeat(np.arange(len(terms) + 1), [*(width for _, width in terms), 1])
    owners = owners[objective.scaling.active]
    score, information = score / own.terms.gain, information / own.terms.gain
    return await compute(lambda: _tests(score, information, owners, [name for name, _ in terms]))


def _tests(
    score: Vector, information: Vector, owners: Any, names: list[str]
) -> dict[str, dict[str, Any]]:
    from scipy.special import chdtrc

    plain, cross, timed = information
    explained = cross @ np.linalg.pinv(plain, 1e-13, hermitian=True)
    slope, variance, found = score[1] - explained @ score[0], timed - explained @ cross, {}
    parts = [(name, owners == at) for at, name in enumerate(names)]
    for name, among in [*parts, (GLOBAL, owners < len(names))]:
        values, vectors = np.linalg.eigh(variance[np.ix_(among, among)])
        if df := int((kept := values > 1e-12 * timed.diagonal().max()).sum()):
            statistic = ((slope[among] @ vectors[:, kept]) ** 2 / values[kept]).sum()
            found[name] = {"statistic": statistic, "df": df, "p_value": chdtrc(df, statistic)}
    return {name: {key: figure(x) for key, x in test.items()} for name, test in found.items()}
