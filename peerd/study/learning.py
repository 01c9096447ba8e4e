"""What a recipe takes from all sites' rows: the levels that occur, the means, and the knots."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

import msgspec
import numpy as np

from peerd.core.errors import PublicError
from peerd.core.limits import MAX_RANDOM_COLUMNS
from peerd.core.vectors import Vector
from peerd.core.worker import Compute
from peerd.models.fitting.agreement import reference_columns
from peerd.models.fitting.moments import Moments
from peerd.models.fitting.rows import SiteRows
from peerd.models.problem import ProblemConfig
from peerd.network.collectives.group import Group
from peerd.study.lanes import exact_sum
from peerd.study.quantiles import Sorted, Wanted, quantiles
from peerd.tables import Description, Schema, Shard, settle
from peerd.tables.column_checks import labelled
from peerd.tables.declared import CLASSES, labels_of, with_labels
from peerd.tables.formulas.expansion import Expansion, expand
from peerd.tables.formulas.splines import knot_shares
from peerd.tables.formulas.syntax import Formula
from peerd.tables.pooled_labels import Labels
from peerd.tables.readers.labels import column_key, positions, quote
from peerd.tables.schema import MISSING_LEVEL

Counts = Mapping[str, Mapping[str, int]]  # by a column's key and a label


def count_labels(shard: Shard) -> Counts:
    found = {}
    for name, column in labelled(shard.batch, shard.names):
        counts = np.bincount(column.codes + 1, minlength=len(column.levels) + 1).tolist()
        pairs = zip([MISSING_LEVEL, *column.levels], counts, strict=True)
        key = CLASSES if column is shard.batch.target else column_key(name)
        found[key] = {label: count for label, count in pairs if count}
    return found


async def without_absent(merged: Description, own: Counts, group: Group) -> Schema:
    """Declared labels that no site has in the rows of this fit are dropped, as R drops them."""
    known = {key: labels.settled() for key, labels in sorted(labels_of(merged).items())}
    counts = []
    for key, labels in known.items():
        here = own.get(key, {})
        counts.append(np.bincount(positions(list(here), labels), list(here.values()), len(labels)))
    if not known:
        return settle(merged)
    totals = iter(await exact_sum(np.concatenate(counts, dtype=np.float64), group))
    present = {
        key: Labels.listed([x for x in labels if next(totals) > 0.5], labels_of(merged)[key].given)
        for key, labels in known.items()
    }
    return settle(with_labels(merged, present))


def given_knots(formula: Formula) -> dict[int, tuple[float, ...]]:
    """By the variable's index."""
    return {at: v.knots for at, v in enumerate(formula.features) if isinstance(v.knots, tuple)}


def sorted_columns(
    formula: Formula, schema: Schema, rows: SiteRows, problem: ProblemConfig
) -> dict[int, Sorted]:
    """Those whose knots are quantiles, from rows that have not been expanded."""
    weights = rows.weights if problem.weight_kind == "frequency" else None

    def values(span: slice) -> Vector:
        column = rows.matrix[:, span]
        return np.ravel(column if isinstance(column, np.ndarray) else column.toarray())

    pairs = zip(formula.features, schema.spans(), strict=True)
    return {
        at: Sorted(values(span), weights)
        for at, (variable, (_, span)) in enumerate(pairs)
        if isinstance(variable.knots, int)
    }


async def learn_knots(
    formula: Formula,
    schema: Schema,
    own: Mapping[int, Sorted],
    pooled: Moments,
    group: Group,
    compute: Compute,
) -> dict[int, tuple[float, ...]]:
    starts, wanted = [span.start for _, span in schema.spans()], []
    for at, column in own.items():
        count, mean, scatter = (float(moment[starts[at]]) for moment in pooled)
        knots = formula.features[at].knots
        assert isinstance(knots, int)
        wanted.append(Wanted(column, knot_shares(knots), mean, math.sqrt(scatter / (count or 1))))
    found = dict(zip(own, map(tuple, await quantiles(wanted, group, compute)), strict=True))
    for at, places in found.items():
        if not all(a < b for a, b in itertools.pairwise(places)):
            raise PublicError(
                f"problem.formula: the knots of {quote(formula.features[at].name)} are not all "
                "different, since so many rows have one value. Ask for fewer, or list them"
            )
    return dict(sorted((given_knots(formula) | found).items()))


def expansion_of(
    formula: Formula,
    schema: Schema,
    problem: ProblemConfig,
    pooled: Moments,
    knots: Mapping[int, tuple[float, ...]],
) -> Expansion:
    references = set(reference_columns(schema, problem.reference, pooled.mean))
    # A model with no intercept of its own is coded as if it had one, as by R's `coxph`.
    has_intercept = formula.has_intercept or problem.event is not None
    fill = tuple(pooled.mean[: schema.width].tolist()) if problem.missing == "mean" else None

    def of(terms: tuple[tuple[int, ...], ...], has_intercept: bool) -> Expansion:
        own = replace(formula, terms=terms)
        found = expand(own, schema, references, knots, has_intercept=has_intercept)
        return msgspec.structs.replace(found, fill=fill)

    effects = tuple(of(effect.terms, effect.has_intercept) for effect in formula.effects)
    if (count := sum(own.width + own.has_intercept for own in effects)) > MAX_RANDOM_COLUMNS:
        raise PublicError(
            f"problem.formula gives a row {count:,} random effects, and more than "
            f"{MAX_RANDOM_COLUMNS} are not supported. For a factor f, try (1 | g/f)"
        )
    return msgspec.structs.replace(of(formula.terms, has_intercept), effects=effects)
