"""Agreeing on the coordinates of a table's fit, from the pooled moments of its columns."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from peerd.core.errors import InputError, PublicError
from peerd.core.vectors import Vector, to_bytes
from peerd.models.families import FAMILIES
from peerd.models.fitting.moments import Moments
from peerd.models.fitting.rows import SiteRows, expanded
from peerd.models.fitting.scaling import choose_scaling
from peerd.models.fitting.terms import Packed, Terms, pack, unpack
from peerd.models.problem import ProblemConfig
from peerd.network.collectives.group import Group
from peerd.network.collectives.notes import Notes
from peerd.network.collectives.slices import fold_slices
from peerd.tables import Schema
from peerd.tables.formulas.expansion import Expansion
from peerd.tables.readers.labels import canonical, column_key, listing, positions, quote
from peerd.tables.schema import MISSING_LEVEL

# A column's moments are as large as 40 codes, but slices pay only when a tree takes many packets.
_CODES_A_COLUMN = 8
_CANCELLED = 1e-5  # a scatter above this share of the squares keeps 11 digits
_REACH = 25.0  # exponentials of up to this size lie in the range of a masked sum's usual digits


class Pool(NamedTuple):
    """Over all sites."""

    moments: Moments  # with the target's last
    entries: float
    shifts: float
    events: float
    profile: Vector


async def pool_rows(problem: ProblemConfig, schema: Schema, own: SiteRows, group: Group) -> Pool:
    """The first sums of a fit, over the schema's own columns."""
    parts = own.unexpanded, own.totals(), own.profile.pack()
    pooled, (entries, shifts, events, *profile) = await (
        _pool(*parts, group)
        if group.masks is None
        else _pool_masked(*parts, group, problem.missing == "mean")
    )
    _check_size(pooled, schema.feature_names)
    if not pooled.present[-1] > 0:
        raise PublicError(f"every row of every site has the weight 0 in {problem.weights!r}")
    if FAMILIES[problem.model].needs_events and not events > 0:
        column = problem.event or problem.target or "y"
        raise PublicError(f"no site has any event in {column!r}, so there is nothing to fit")
    return Pool(pooled, entries, shifts, events, np.array(profile))


def _check_size(pooled: Moments, names: Callable[[], list[str]]) -> None:
    if not (np.isfinite(pooled.scatter).all() and np.isfinite(pooled.mean).all()):
        at = int(np.argmin(np.isfinite(pooled.scatter)))
        column = [*names()[at : at + 1], "the target"][0]
        raise InputError(f"the values of {column!r} are too large to square")


async def _pool_expanded(
    pool: Pool, schema: Schema, expansion: Expansion, own: SiteRows, group: Group
) -> Moments:
    if (known := expanded(pool.moments, expansion, schema.width)) is not None:
        return known
    parts = own.moments, np.empty(0), np.empty(0)
    pooled, _ = await (_pool(*parts, group) if group.masks is None else _pool_masked(*parts, group))
    _check_size(pooled, lambda: expansion.names(schema.feature_names()))
    return pooled


async def agree_on_terms(
    problem: ProblemConfig,
    schema: Schema,
    sites: Sequence[int],
    own: SiteRows,
    group: Group,
    pool: Pool,
    expansion: Expansion | None = None,
) -> Terms:
    """`own` has been through the `expansion`."""
    family, (pooled, entries, shifts, _, profile) = FAMILIES[problem.model], pool
    rows, count, width = float(pooled.present[-1]), float(profile[0]), (expansion or schema).width
    held = reference_columns(schema, problem.reference, pooled.mean)
    held = [] if problem.is_penalised or expansion else held
    if expansion is not None:
        pooled = await _pool_expanded(pool, schema, expansion, own, group)
        entries *= (width + 1) / (schema.width + 1)
    through_origin = family.has_intercept and not problem.has_intercept
    levels = {at for c, span in schema.spans() if c.levels for at in range(span.start, span.stop)}
    terms_of = expansion.terms if expansion else ()
    has_constant = any(all(parts[0] in levels for parts in term.factors) for term in terms_of)
    if sites and (has_constant or not through_origin):  # the first that has rows is the reference
        held.append(width + int(np.argmax(pooled.mean[width:-1] > 0)))
    start = family.baseline(float(pooled.mean[-1])) - shifts / rows
    if through_origin:
        start = 0.0
    elif (problem.offset or problem.exposure) and (log_total := own.log_total()) is not None:
        # From the mean shift, a wide offset would make the first gradient so long that any share
        # of it is reached far from the optimum.
        log_mean = await _pool_logs(log_total - math.log(rows), group)
        start = family.start(float(pooled.mean[-1]), log_mean)
    gain = 1.0
    if problem.weight_kind == "sampling":  # their scale means nothing, so their mean is made 1
        gain, rows, pooled = count / rows, count, pooled.times(count / rows)
    l1, l2 = problem.penalties(rows)
    columns = pooled.mean[:-1], pooled.scatter[:-1]
    chosen: dict[str, Any] = {"standardize": problem.standardize, "held": held, "free": len(sites)}
    chosen["through_origin"] = through_origin
    scaling = choose_scaling(family, rows, *columns, l1=l1, l2=l2, baseline=start, **chosen)
    if not scaling.penalty.size:
        raise InputError("every column is constant, so there is nothing to fit")
    mean, multiplier, penalty = map(to_bytes, (scaling.mean, scaling.multiplier, scaling.penalty))
    terms = Terms(
        schema, rows, mean, multiplier, penalty, start, pack(pooled), tuple(held), entries
    )
    return msgspec.structs.replace(
        terms,
        sites=tuple(sites),
        units=to_bytes(scaling.units) if problem.searched and scaling.units is not None else None,
        lasso=None if scaling.lasso is None else to_bytes(scaling.lasso),
        gain=gain,
        count=None if problem.weight_kind == "frequency" else count,
        profile=to_bytes(profile),
        expansion=expansion,
        unexpanded=expansion and pack(pool.moments.times(gain)),
    )


async def _pool_logs(own: float, group: Group) -> float:
    """log Σ exp(own), from sums alone. Each pass narrows down the largest by a factor of three."""
    centre, unit = 0.0, 1.0
    while True:
        distance = (own - centre) / unit
        notes = Notes([math.exp(min(distance, _REACH)) if distance > -1.5 * _REACH else 0.0])
        (total,) = (await group.pool(notes)).sums
        if not abs(log := math.log(total or 1e-300)) < _REACH - 1:
            if unit > 1e120:
                raise InputError("the offset is too large")
            unit *= 100
            continue
        centre += unit * log
        if unit == 1:
            return centre
        unit = max(1.0, unit / 3)


async def _pool(
    own: Moments, sums: Vector, profile: Vector, group: Group
) -> tuple[Moments, list[float]]:
    def merged(
        a: tuple[Packed, list[float]], b: tuple[Packed, list[float]]
    ) -> tuple[Packed, list[float]]:
        return pack(unpack(a[0]).pooled_with(unpack(b[0]))), np.add(a[1], b[1]).tolist()

    def share(span: slice) -> tuple[Packed, list[float]]:
        at = slice(span.start // _CODES_A_COLUMN, span.stop // _CODES_A_COLUMN)
        return pack(Moments(*(moment[at] for moment in own))), totals

    totals = [*sums.tolist(), *profile.tolist()]
    size = _CODES_A_COLUMN * own.mean.size
    parts = await fold_slices(group, size, share, merged, tuple[Packed, list[float]])
    moments = zip(*(unpack(packed) for packed, _ in parts), strict=True)
    return Moments(*map(np.concatenate, moments)), parts[0][1]


async def _pool_masked(
    own: Moments, single: Vector, profile: Vector, group: Group, has_gaps: bool = False
) -> tuple[Moments, list[float]]:
    """Squares about 0 save a round trip. If they cancel, a second sum takes them about the mean."""
    present, mean, scatter = own
    with np.errstate(all="ignore"):
        weights = present if has_gaps else present[-1:]
        shares = np.concatenate([profile, present * mean, scatter + present * mean**2, weights])
        totals, summed = await group.pool_each(single.tolist(), shares)
        profile, sums, squares, counts = np.split(summed, profile.size + mean.size * np.arange(3))
        counts = counts * np.ones(mean.size)
        centre = np.where(counts > 0, sums / counts, 0.0)
        about = squares - sums * centre
        if not (np.isfinite(about) & (about >= _CANCELLED * squares)).all():
            _, about = await group.pool_each([], scatter + present * (mean - centre) ** 2)
    return Moments(counts, centre, about), [*totals, *profile.tolist()]


def reference_columns(schema: Schema, reference: Mapping[str, object], shares: Vector) -> list[int]:
    """The levels that an unpenalised fit holds at 0. The features have these `shares` of rows."""
    wanted = {column_key(name): level for name, level in reference.items()}
    held = []
    for column, span in schema.spans():
        if (levels := column.levels) is not None:
            is_real = (shares[span] > 0) & np.not_equal(levels, MISSING_LEVEL)
            index = int(np.argmax(is_real))
            if (level := wanted.pop(column_key(column.name), None)) is not None:
                as_written, by_value = positions([str(level), canonical(level)], levels).tolist()
                if (index := as_written if as_written >= 0 else by_value) < 0:
                    raise InputError(
                        f"problem.reference: no site has the level {quote(str(level))} in "
                        f"{quote(column.name)}; its levels are {listing(levels)}"
                    )
            held.append(span.start + index)
    if wanted:
        raise InputError(f"problem.reference: {listing(list(wanted))} is no categorical feature")
    return held
