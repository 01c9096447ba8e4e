"""What a standing site asks of a fit's clusters, and of the groups of its random effects.

A sandwich is the sum of each cluster's scores times themselves, and the scores add up to 0. So over
two clusters it gives both, and over a few it comes close. A variance between clusters does the same
for their means.
"""

from collections.abc import Mapping

import numpy as np

from peerd.core.errors import InputError
from peerd.models.families import FAMILIES, Response
from peerd.models.problem import ProblemConfig
from peerd.study.lanes import exact_sum
from peerd.study.question import Bench
from peerd.study.release.measures import Measures
from peerd.study.release.rules import Objection
from peerd.study.release.subject import Clusters
from peerd.tables import Shard
from peerd.tables.formulas.variables import Variable
from peerd.tables.readers.labels import column_key, quote
from peerd.tables.recipe import AS_CLUSTER, SITE, Parsed
from peerd.tables.roles import joint_codes

_FEWEST_SITES = 3


def check_clusters(
    problem: ProblemConfig, parsed: Parsed, variables: Mapping[str, Variable]
) -> None:
    """An expression could make a cluster of any one row."""
    derived, roles = set(map(column_key, parsed.derived)), problem.roles
    for name in filter(None, (roles.cluster, *roles.groups)):
        if (column := variables[name].expression.column) is None or column in derived:
            raise InputError(
                f"{quote(name.removesuffix(AS_CLUSTER))} is computed, and standing sites take only "
                "a column of the codebook, or `site`, as a cluster or a random effect's group"
            )


def own_clusters(
    problem: ProblemConfig, parsed: Parsed, shard: Shard, response: Response
) -> list[Clusters]:
    cluster, found = problem.roles.cluster, []
    groups = [effect.group for effect in problem.effects] + ([(cluster,)] if cluster else [])
    at_risk = FAMILIES[problem.model].at_risk(response) if groups else None  # no other has a score
    for group in dict.fromkeys(groups):
        codes = joint_codes(shard.batch, group)
        sizes = shard.people.counts(codes if at_risk is None else np.where(at_risk, codes, -1))
        names = [name.removesuffix(AS_CLUSTER) for name in group]
        is_by_site = SITE in map(column_key, names) and SITE not in parsed.entries
        found.append(Clusters(":".join(names), sizes[sizes > 0], is_by_site))
    return found


async def measure_clusters(
    measures: Measures, every: list[Clusters], coefficients: int, bench: Bench
) -> None:
    """Clusters are few if so many rows would be, or if they hardly outnumber the coefficients."""
    if not every:
        return
    limits = sorted({rules.min_count for rules in bench.rules})
    own = [
        [len(sizes) > 0, len(sizes), *((sizes < limit).any() for limit in limits)]
        for _, sizes, _ in every
    ]
    totals = np.rint(await exact_sum(np.array(own, float).ravel(), bench.group)).reshape(
        len(every), -1
    )
    for (about, _, is_by_site), (sites, count, *small) in zip(every, totals, strict=True):
        if is_by_site and sites < _FEWEST_SITES:
            measures.concerns.append(Objection("by_site", SITE))
        for rules in bench.rules:
            is_few = count < max(rules.min_rows, coefficients + rules.min_count)
            if is_few and small[limits.index(rules.min_count)]:  # of whose size no more is known
                measures.counts.append((about, np.array([rules.min_count - 1.0])))
