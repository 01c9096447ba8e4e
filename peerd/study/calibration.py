"""The points of a calibration plot: tenths of the predictions, joined until each may be shown."""

from typing import Any

import numpy as np

from peerd.models.scoring import Scored
from peerd.study.asking import figure
from peerd.study.histograms import run_starts
from peerd.study.lanes import sums_of
from peerd.study.quantiles import Sorted, Wanted, quantiles
from peerd.study.question import Bench
from peerd.study.release.head_counts import Heads, census
from peerd.study.release.measures import heavy_rows, is_dominated
from peerd.tables.people import People

_TENTHS = [at / 10 for at in range(1, 10)]


async def calibration_plot(
    own: Scored, people: People, bench: Bench
) -> dict[str, list[Any]] | None:
    if not own.family.has_intercept:  # it predicts no level, but only ratios
        return None
    group, compute, y, events = bench.group, bench.host.compute, own.response.target, own.events()
    ordered = await compute(lambda: Sorted(own.linear))
    (cuts,) = await quantiles([Wanted(ordered, _TENTHS, 0.0, 1.0)], group, compute)
    bins = np.searchsorted(cuts, own.linear)
    kinds = (
        [np.ones(len(y), bool)]
        if events is None
        else [events > 0, (events == 0) | (not own.family.classifies)]
    )
    counts = np.stack([census(people, np.where(x, bins, -1), len(cuts) + 1) for x in kinds], 1)
    (barred,) = await sums_of([not bench.guards.allows_counts(Heads.of(counts).people)], group)
    if barred > 0.5:
        return None
    amounts = [np.bincount(bins, own.weights * x, len(cuts) + 1) for x in (1.0, own.predicted, y)]
    counts, totals = await sums_of([counts, amounts], group)
    starts = (
        run_starts(Heads.of(counts), bench.least) if bench.least > 1 else list(range(len(cuts) + 1))
    )
    sizes, predicted, observed = np.add.reduceat(totals, starts, axis=1)
    runs, kept = np.searchsorted(starts, bins, "right") - 1, np.flatnonzero(sizes > 0)
    if not own.family.classifies and bench.least > 1:
        squares = np.square(own.weights * (y - (observed / np.maximum(sizes, 1e-300))[runs]))
        (wholes,) = await sums_of([np.bincount(runs, squares, len(starts))], group)
        parts = [
            heavy_rows(people[runs == at].sums(squares[runs == at]) / (wholes[at] or 1))
            for at in kept
        ]
        if any(is_dominated(round(n), x, bench.least) for n, x in await sums_of(parts, group)):
            return None
    points = {"predicted": predicted[kept] / sizes[kept], "observed": observed[kept] / sizes[kept]}
    return {name: list(map(figure, x)) for name, x in (points | {"rows": sizes[kept]}).items()}
