"""The linear mixed model, with its coefficients and residual variance profiled out.

For C = [X, y] and the rows' covariance σ²V, all that depends on other sites is M = CᵀV⁻¹C. Each
evaluation pools that and its derivatives first, and the solver moves only the variances. After one
pass over the rows, the work is by the cluster.
"""

import math
from typing import NamedTuple

import numpy as np

from peerd.core.vectors import Vector, from_bytes, from_triangle, to_bytes, to_triangle
from peerd.core.worker import Compute
from peerd.models.mixed.marginal import Clustered, Marginal, Summary, differences
from peerd.models.mixed.nesting import Elimination, product, turned
from peerd.network.collectives.group import Group
from peerd.network.collectives.notes import Notes

_LEAST = 1e-15  # of what rounding leaves of an entry of M, for a row


class _Solved(NamedTuple):
    log_determinant: float  # of V
    effects: Vector  # H⁻¹AᵀWC, along the paths
    left: Vector  # ZᵀV⁻¹C, by the cluster
    widening: Vector  # the derivative of the log-determinant by S


class _Pooled(NamedTuple):
    inverse: Vector  # of XᵀV⁻¹X
    log_determinant: float  # of the same
    residual: Vector  # the combination of C's columns that is y − Xβ
    squares: float

    @classmethod
    def of(cls, products: Vector) -> "_Pooled":
        values, vectors = np.linalg.eigh(products[:-1, :-1])
        values = np.maximum(values, _LEAST)
        inverse = (vectors / values) @ vectors.T
        residual = np.append(-inverse @ products[:-1, -1], 1.0)
        squares = max(float(products[-1] @ residual), _LEAST)
        return cls(inverse, float(np.log(values).sum()), residual, squares)


class Profiled(Marginal):
    """M is held over the total weight, with y in its `unit`, so that no entry is above 1."""

    def __init__(self, data: Clustered, group: Group, compute: Compute, *, reml: bool) -> None:
        super().__init__(data)
        self.method, self._group, self._compute = "REML" if reml else "ML", group, compute
        design, response, rows = data.fixed.design, data.fixed.loss.response, data.nesting.rows
        weights, self._weight = data.weights, data.fixed.scaling.rows
        target = (response.target - response.shift) / data.unit
        self._gram, self._rank = data.nesting.gram(data.columns, weights), data.basis.shape[1]
        self._sums = np.empty((data.spread.width, self._rank + 1, rows.count))
        for own, column in zip(self._sums, data.columns * weights, strict=True):
            own[:-1] = design.sums(rows.codes, rows.count, column, data.basis).T
            own[-1] = rows.sums(column * target)
        self._plain = np.empty((self._rank + 1,) * 2)
        self._plain[:-1, :-1] = data.fixed.loss.spread(design, data.basis)
        cross = design.pull_back((weights * target)[None])[0] @ data.basis
        self._plain[-1] = self._plain[:, -1] = np.append(cross, weights @ target**2 / self._weight)
        self._free = data.rows - reml * self._rank
        self._latest: tuple[_Solved, _Pooled, Vector] | None = None

    @property
    def operations(self) -> float:
        return 200.0 * self._sums.size

    def moving(self) -> Vector:
        return np.eye(self.dimension)[:, self.fixed :]

    async def meet(self, x: Vector) -> None:
        own = x[self.fixed :]

        def parts() -> tuple[_Solved, list[Vector]]:
            solved = self._solve(own)
            by_entry = np.tensordot(solved.left, solved.effects, (2, 2)).transpose(1, 3, 0, 2)
            slopes = -self.data.slopes(own, by_entry).transpose(2, 0, 1) / self._weight
            return solved, [self._products(own, solved), *(slopes + slopes.mT)]

        solved, matrices = await self._compute(parts, self.operations)
        packed = np.concatenate(list(map(to_triangle, matrices)))
        (total,) = (await self._group.pool(Notes(vectors=[packed]))).vectors
        products, *slopes = map(from_triangle, np.split(total, len(matrices)))
        self._latest = solved, _Pooled.of(products), np.array(slopes)

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        assert self._latest is not None
        (solved, pooled, _), data = self._latest, self.data
        common = self._free * math.log(pooled.squares)
        common += pooled.log_determinant * (self.method == "REML")
        # Less 1, it is at most −1 at the optimum. The solver takes its size for that of rounding.
        value = (solved.log_determinant + data.fixed.share * common) / (2 * data.rows)
        gradient = self._gradient(x[self.fixed :], solved, pooled)
        return value - data.fixed.share, np.append(np.zeros(self.fixed), gradient)

    def hessian(self, x: Vector) -> Vector:
        assert self._latest is not None
        (_, pooled, slopes), data = self._latest, self.data
        own = differences(
            lambda at: self._gradient(at, self._solve(at), pooled),
            x[self.fixed :],
            np.eye(data.spread.size),
            central=True,
        )
        # What follows from the change of the profiled parameters is known to all.
        pulls = slopes @ pooled.residual
        rises = pulls @ pooled.residual / pooled.squares
        moves = pulls[:, :-1] @ pooled.inverse @ pulls[:, :-1].T / pooled.squares
        common = self._free * (2 * moves + np.outer(rises, rises))
        if self.method == "REML":
            turned = pooled.inverse @ slopes[:, :-1, :-1]
            common += np.einsum("aij,bji->ab", turned, turned)
        return np.asarray(own - common * (data.fixed.share / (2 * data.rows)))

    async def completed(self, x: Vector) -> Vector:
        own, data = x[self.fixed :], self.data

        async def finish(totals: Notes) -> bytes:
            residual = _Pooled.of(from_triangle(totals.vectors[0])).residual
            return to_bytes(data.basis @ residual[:-1] * -data.unit)

        mine = await self._compute(lambda: self._products(own, self._solve(own)), self.operations)
        told = await self._group.conclude(Notes(vectors=[to_triangle(mine)]), finish, bytes)
        with self._group.reading(self._group.parent):
            return np.append(from_bytes(told).reshape(self.fixed), own)

    def parts(self, x: Vector) -> tuple[Vector, Vector, Vector]:
        own, data = x[self.fixed :], self.data
        solved, response = self._solve(own), data.fixed.loss.response
        logs = 0.0 if response.repeats else float(np.log(data.weights).sum())
        # From the rows, since M has lost the digits of whatever the model explains.
        residuals = response.target - response.shift - data.fixed.design.scores(x[: self.fixed])[0]
        loadings, nesting = data.root(own) @ data.columns, data.nesting
        system = Elimination(nesting, nesting.gram(loadings, data.weights))
        effects = system.solve(nesting.rows.sums(loadings * (data.weights * residuals))[:, None])
        residuals -= (loadings * nesting.rows.handed_down(nesting.path(effects)[:, 0])).sum(axis=0)
        squares = data.weights @ residuals**2 + sum(np.square(level).sum() for level in effects)
        totals = np.array([solved.log_determinant - logs, squares])
        return totals, np.zeros(self._rank), self._products(own, solved)[:-1, :-1]

    def summary(self, sums: Vector, gradient: Vector, hessian: Vector, volume: float) -> Summary:
        logs, variance = sums[0], sums[1] / self._free
        if self.method == "REML":
            logs += np.linalg.slogdet(hessian * self._weight)[1] - 2 * volume
        deviance = logs + self._free * (1 + np.log(2 * math.pi * variance))
        return Summary(-float(deviance) / 2, float(variance), gradient, hessian)

    def _solve(self, own: Vector) -> _Solved:
        root, nesting = self.data.root(own), self.data.nesting
        reach = turned(root, self._gram).swapaxes(0, 1)
        system = Elimination(nesting, turned(root, reach))
        effects = nesting.path(system.solve(turned(root, self._sums)))
        widening = 2 * np.einsum("abm,bcm->ac", reach, system.covariance())
        left = self._sums - product(reach, effects)
        return _Solved(system.log_determinant, effects, left, widening)

    def _products(self, own: Vector, solved: _Solved) -> Vector:
        taken = (turned(self.data.root(own), self._sums) @ solved.effects.mT).sum(axis=0)
        return np.asarray(self._plain - (taken + taken.T) / (2 * self._weight))

    def _gradient(self, own: Vector, solved: _Solved, pooled: _Pooled) -> Vector:
        """This site's, with the profiled parameters held."""
        weights = np.outer(pooled.residual, pooled.residual * (self._free / pooled.squares))
        weights[:-1, :-1] += pooled.inverse * (self.method == "REML")
        taken = np.tensordot(solved.left, weights @ solved.effects, ((1, 2), (1, 2))) / self._weight
        return self.data.slopes(own, solved.widening / 2 - taken) / self.data.rows
