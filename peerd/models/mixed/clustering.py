"""Before a mixed fit: the sites count their clusters, and agree on their columns' scales."""

import math
from collections.abc import Sequence

import msgspec
import numpy as np

from peerd.core.errors import PublicError
from peerd.core.vectors import Vector, from_bytes, from_triangle, to_bytes, to_triangle
from peerd.core.worker import Compute
from peerd.models.families.loss import RowLoss
from peerd.models.fitting.effect_rows import EffectRows
from peerd.models.fitting.linear import Linear
from peerd.models.mixed.integrated import Laplace, Quadrature
from peerd.models.mixed.marginal import Clustered, Marginal
from peerd.models.mixed.nesting import Nesting
from peerd.models.mixed.profiled import Profiled
from peerd.models.mixed.spread import Spread, spans_of
from peerd.models.problem import ProblemConfig
from peerd.network.collectives.group import Group
from peerd.network.collectives.notes import Notes
from peerd.tables.readers.labels import listing, quote

POINTS = 25
_COLLINEAR, _FINEST = 1e-13, 1e-3


class _Agreed(msgspec.Struct, array_like=True):
    refusal: str = ""
    clusters: tuple[int, ...] = ()
    unit: float = 1.0
    errors: tuple[float, ...] = ()  # with which a typical cluster shows its effect
    whitening: bytes = b""


async def marginal_of(
    problem: ProblemConfig,
    fixed: Linear,
    effects: Sequence[EffectRows],
    basis: Vector,
    rows: float,
    group: Group,
    compute: Compute,
) -> Marginal:
    """`rows` are those of all sites, as degrees of freedom count them."""
    loss, widths = fixed.loss, [effect.columns.shape[1] for effect in effects]
    spans, width = spans_of(widths), sum(widths)
    assert isinstance(loss, RowLoss)
    if problem.quadrature not in (None, 1) and width > 1:
        raise PublicError(
            f"problem.quadrature is for one random effect, and this formula has {width}, "
            "which take Laplace's approximation. Remove it"
        )

    def measured() -> tuple[Nesting, Vector, list[float]]:
        nesting, columns = Nesting(effects), np.hstack([effect.columns for effect in effects])
        gram = loss.weigh(columns.T) @ columns / (rows if loss.is_quadratic else fixed.scaling.rows)
        away = loss.response.target - loss.response.shift
        squares = loss.total(away * away) / fixed.scaling.rows if loss.is_quadratic else 0.0
        bends = loss.total(loss.second(loss.shifted(np.zeros((1, len(away)))), slice(None))[0, 0])
        counts = [nesting.is_crossed, squares, bends, *(effect.clusters for effect in effects)]
        # As single numbers, each keeps its own digits under masks.
        return nesting, columns, [*map(float, counts), *to_triangle(gram).tolist()]

    async def finish(totals: Notes) -> _Agreed:
        crossed, squares, bends, *rest = totals.sums
        clusters = tuple(map(round, rest[: len(effects)]))
        gram, names = (
            from_triangle(np.array(rest[len(effects) :])),
            [e.name for e in problem.effects],
        )
        refusal = _crossing(names) if crossed > 0.5 else _unidentified(names, clusters, gram, spans)
        if loss.is_quadratic:
            refusal = refusal or _no_residual(
                names, clusters, widths, rows, basis.shape[1], squares
            )
        if refusal:
            return _Agreed(refusal)
        whitening = np.zeros_like(gram)
        for at in spans:
            whitening[at, at] = np.linalg.inv(np.linalg.cholesky(gram[at, at])).T
        information = rows if loss.is_quadratic else max(bends, 1.0)
        errors = tuple(min(max(math.sqrt(n / information), _FINEST), 1.0) for n in clusters)
        return _Agreed("", clusters, math.sqrt(squares), errors, to_bytes(whitening.reshape(-1)))

    nesting, columns, sums = await compute(measured)
    told = await group.conclude(Notes(sums), finish, _Agreed)
    if told.refusal:
        raise PublicError(f"problem.formula: {told.refusal}")
    with group.reading(group.parent):
        whitening = from_bytes(told.whitening).reshape(width, width)
        spread = Spread(widths, told.errors)

    def built() -> Marginal:
        turned = whitening[:, nesting.places].T @ columns.T
        agreed = told.clusters, rows, told.unit
        data = Clustered(fixed, basis, nesting, spread, whitening, turned, *agreed)
        if loss.is_quadratic:
            return Profiled(data, group, compute, reml=problem.reml is not False)
        points = problem.quadrature or POINTS
        return Quadrature(data, points) if points > 1 == width else Laplace(data)

    return await compute(built)


def _crossing(names: Sequence[str]) -> str:
    first, *_, last = distinct = list(dict.fromkeys(names))
    return (
        f"{listing(distinct)} are crossed: a cluster of one has rows in several of another. "
        "Crossed random effects are not supported. If the labels only repeat, as where each "
        f"{first} numbers its own, nest them with (1 | {first}/{last})"
    )


def _unidentified(
    names: Sequence[str], clusters: Sequence[int], gram: Vector, spans: Sequence[slice]
) -> str:
    for name, count in zip(names, clusters, strict=True):
        if count < 2:
            return f"{quote(name)} has one cluster, and a variance needs two. Take its effect out"
        # Levels that are nested and have as many clusters have the same ones.
        alike = [at for at, other in enumerate(clusters) if other == count]
        places = np.r_[tuple(spans[at] for at in alike)]
        own = gram[np.ix_(places, places)]
        sizes = np.sqrt(own.diagonal())
        if not sizes.all() or np.linalg.eigvalsh(own / np.outer(sizes, sizes))[0] < _COLLINEAR:
            groups = list(dict.fromkeys(names[at] for at in alike))
            cause = "are collinear" if len(groups) == 1 else "have the same clusters"
            return (
                f"the random effects of {listing(groups)} {cause}, so their variances cannot be "
                "told apart. Take one out"
            )
    return ""


def _no_residual(
    names: Sequence[str],
    clusters: Sequence[int],
    widths: Sequence[int],
    rows: float,
    rank: int,
    squares: float,
) -> str:
    for name, count, width in zip(names, clusters, widths, strict=True):
        if count * width >= rows:
            return (
                f"{quote(name)} has no fewer random effects than there are rows, so their variance "
                "cannot be told from the residuals'. Take some out"
            )
    if rows <= rank:
        return "there are no more rows than coefficients, and so no variance can be estimated"
    return "" if squares > 0 else "the target is constant, and so has no variance to divide"
