"""One site's rows, laid out by the agreed schema."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from peerd.core.vectors import Vector
from peerd.models.families import FAMILIES, Response
from peerd.models.fitting.column_profile import profile_of
from peerd.models.fitting.effect_rows import EffectRows
from peerd.models.fitting.moments import Moments, column_moments
from peerd.models.problem import ProblemConfig
from peerd.tables import Matrix, Schema, Shard
from peerd.tables.formulas.expansion import Expansion
from peerd.tables.roles import RoleValues, joint_codes


class SiteRows:
    """Takes the shard's matrix, with a column for each of `sites`.

    Without a shard there are no rows.
    """

    def __init__(
        self,
        shard: Shard | None,
        schema: Schema,
        problem: ProblemConfig,
        peer: int,
        sites: Sequence[int],
    ) -> None:
        family = FAMILIES[problem.model]
        aside = {*problem.roles.grouping(), problem.roles.start}
        names = [name for name in problem.roles.names() if name not in aside]
        classes = len(schema.classes or ())
        target: Any = np.empty(0, np.intp if classes else np.float64)
        matrix, roles = np.empty((0, schema.width)), RoleValues(event=np.empty(0, bool))
        self.roles = {name: np.empty(0) for name in names}  # as numbers
        self.effects: list[EffectRows] = []
        self._groups = [np.empty(0, np.intp) for _ in problem.effects]
        if shard is not None:
            self._groups = [joint_codes(shard.batch, effect.group) for effect in problem.effects]
            roles = shard.role_values()
            given = {name: shard.batch.roles[name] for name in names}
            self.roles = {
                n: v if isinstance(v, np.ndarray) else np.asarray(roles.event, float)
                for n, v in given.items()
            }
            matrix, target = shard.matrix(schema)
        shift = 0.0 if roles.shift is None else roles.shift
        self.matrix = _with_sites(matrix, peer, sites)
        self.stratum_names, self._family = roles.stratum_names, family
        self._response = response_of(target, classes, roles, shift=shift)
        with np.errstate(all="ignore"):
            self.profile = profile_of(schema, matrix, target, self.roles)
        self.moments = self.unexpanded = self._moments()
        self._width, self._is_expanded, self._entries = schema.width, False, self.matrix.size

    def _moments(self) -> Moments:
        """The target's come last. A classifier's stay at home."""
        values = np.zeros(len(self.target)) if self._family.classifies else self.target
        with np.errstate(all="ignore"):
            both = [column_moments(m, self.weights) for m in (self.matrix, values[:, None])]
        return Moments(*map(np.concatenate, zip(*both, strict=True)))

    def expand(self, expansion: Expansion) -> None:
        """Take the formula's columns for its variables. Only the first call counts."""
        if not self._is_expanded:
            each = zip(self._groups, expansion.effects, strict=True)
            self.effects = [EffectRows.of(*own, self.matrix, self._width) for own in each]
            self.matrix, self._is_expanded = expansion.apply(self.matrix, self._width), True
            self.moments = expanded(self.unexpanded, expansion, self._width) or self._moments()

    @property
    def weights(self) -> Vector | None:
        return self._response.weights

    @property
    def target(self) -> Vector:
        return self._response.target

    def response(self, baseline: float, gain: float, **changes: Any) -> Response:
        """`gain` multiplies the weights."""
        own = self._response
        weights = None if own.weights is None else own.weights * gain
        return replace(own, shift=own.shift + baseline, weights=weights, **changes)

    def log_total(self) -> float | None:
        """The logarithm of the weighted sum of exp(`Family.exponents`), if it has them."""
        own = self._response
        if (logs := self._family.exponents(own)) is None:
            return None
        logs = logs if own.weights is None else logs + np.log(own.weights)
        top = logs.max(initial=-np.inf)
        return float(top + np.log(np.exp(logs - top).sum())) if len(logs) else -np.inf

    def totals(self) -> Vector:
        """The stored entries, the shifts, and the events."""
        own, events = self._response, self._family.events(self._response)
        weights = np.ones(len(own.target)) if own.weights is None else own.weights
        happened = 0.0 if events is None else weights @ events
        return np.array([self._entries, np.sum(weights * own.shift), happened])


def response_of(target: Any, classes: int, roles: RoleValues, **more: Any) -> Response:
    """With no shift, unless that is given."""
    names = ("weights", "event", "strata", "start", "clusters")
    return Response(target, classes, **{name: getattr(roles, name) for name in names} | more)


def expanded(moments: Moments, expansion: Expansion, width: int) -> Moments | None:
    """The moments of its columns, if they are among those of the schema's `width`."""
    if (kept := expansion.copied()) is None:
        return None
    return Moments(*(np.append(moment[kept], moment[width:]) for moment in moments))


def _with_sites(matrix: Matrix, peer: int, sites: Sequence[int]) -> Matrix:
    if not sites:
        return matrix
    own = np.tile(1.0 * (np.array(sites) == peer), (matrix.shape[0], 1))
    if isinstance(matrix, np.ndarray):
        return np.hstack([matrix, own])
    from scipy import sparse

    return sparse.hstack([matrix, sparse.csr_array(own)], format="csr")
