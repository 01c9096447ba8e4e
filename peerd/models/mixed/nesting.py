"""One site's clusters, each within one of the next level, and linear systems over their effects.

A cluster's path is its own effects and then those of each cluster above it. Arrays have a first
axis for the path, and a last for the rows or the lowest clusters: NumPy is slow on short last axes.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.models.fitting.effect_rows import EffectRows


class Members:
    """Which of `count` wholes each part belongs to."""

    def __init__(self, codes: NDArray[np.intp], count: int) -> None:
        from scipy import sparse

        self.codes, self.count = codes, count
        entries = np.ones(len(codes)), (codes, np.arange(len(codes)))
        self._matrix: Any = sparse.csr_array(entries, (count, len(codes)))

    def sums(self, values: Vector) -> Vector:
        sums = np.empty((*values.shape[:-1], self.count))
        for at in np.ndindex(values.shape[:-1]):
            sums[at] = self._matrix @ values[at]
        return sums

    def handed_down(self, values: Vector) -> Vector:
        return values.take(self.codes, axis=-1)


def product(left: Vector, right: Vector) -> Vector:
    """Of each cluster's two matrices."""
    return np.asarray(np.einsum("abm,bcm->acm", left, right))


def turned(matrix: Vector, values: Vector) -> Vector:
    """Each cluster's, times one matrix on the left."""
    return np.tensordot(matrix, values, 1)


class Nesting:
    """The effects as levels, the one with the most clusters first."""

    def __init__(self, effects: Sequence[EffectRows]) -> None:
        order = sorted(range(len(effects)), key=lambda at: -effects[at].clusters)
        levels = [effects[at] for at in order]
        self.widths = [level.columns.shape[1] for level in levels]
        self.rows = Members(levels[0].codes, levels[0].clusters)
        self.parents, self.is_crossed = list[Members](), False
        for level, above in itertools.pairwise(levels):
            parents = np.zeros(level.clusters, np.intp)
            parents[level.codes] = above.codes
            self.is_crossed |= bool((parents[level.codes] != above.codes).any())
            self.parents.append(Members(parents, above.clusters))
        # The highest clusters are independent, so each is a whole by itself.
        self.parents.append(Members(np.arange(levels[-1].clusters), levels[-1].clusters))
        ends = np.cumsum([effect.columns.shape[1] for effect in effects])
        spans = np.split(np.arange(ends[-1]), ends[:-1])
        self.places = np.concatenate([spans[at] for at in order])  # of a path's, in the formula's

    def gram(self, columns: Vector, weights: Vector) -> Vector:
        gram = np.empty((len(columns), len(columns), self.rows.count))
        for at, own in enumerate(columns):
            gram[at, at:] = gram[at:, at] = self.rows.sums(columns[at:] * (own * weights))
        return gram

    def path(self, effects: Sequence[Vector]) -> Vector:
        """From each level's own."""
        path = effects[-1]
        for own, parents in zip(effects[-2::-1], self.parents[-2::-1], strict=True):
            path = np.concatenate([own, parents.handed_down(path)])
        return path

    def by_highest(self, values: Sequence[Vector]) -> Vector:
        """The total, for each highest cluster, of a number for each cluster of each level."""
        total = np.zeros(self.rows.count)
        for own, parents in zip(values, self.parents, strict=True):
            total = parents.sums(total + own)
        return total

    def from_highest(self, values: Vector) -> list[Vector]:
        """For each cluster of each level, the value of the highest above it."""
        spread = []
        for parents in self.parents[::-1]:
            spread.append(values := values[parents.codes])
        return spread[::-1]


class Elimination:
    """Of H = I + AᵀWA, level by level, which fills in nothing. `gram` has AᵀWA along the paths."""

    def __init__(self, nesting: Nesting, gram: Vector) -> None:
        self._nesting, self.log_determinant = nesting, 0.0
        self._inverses: list[Vector] = []
        self._couplings: list[Vector] = []  # how a cluster's effects answer to those above it
        for width, parents in zip(nesting.widths, nesting.parents, strict=True):
            inverse, logs = _inverted(gram[:width, :width] + np.eye(width)[..., None])
            self.log_determinant += logs
            self._inverses.append(inverse)
            self._couplings.append(coupling := product(inverse, gram[:width, width:]))
            gram = parents.sums(gram[width:, width:] - product(gram[width:, :width], coupling))

    def solve(self, sums: Vector, beside: Sequence[Vector] | None = None) -> list[Vector]:
        """Each level's part of H⁻¹b, for the b of `sums` along the paths and of a level's own."""
        nesting, found = self._nesting, []
        for at, width in enumerate(nesting.widths):
            own = sums[:width] if beside is None else sums[:width] + beside[at]
            found.append(product(self._inverses[at], own))
            taken = product(self._couplings[at].swapaxes(0, 1), own)
            sums = nesting.parents[at].sums(sums[width:] - taken)
        path = found[-1]
        for at in reversed(range(len(found) - 1)):
            above = nesting.parents[at].handed_down(path)
            found[at] -= product(self._couplings[at], above)
            path = np.concatenate([found[at], above])
        return found

    def covariance(self) -> Vector:
        """The entries of H⁻¹ along each path."""
        whole = self._inverses[-1]
        for at in reversed(range(len(self._inverses) - 1)):
            above, coupling = self._nesting.parents[at].handed_down(whole), self._couplings[at]
            cross = -product(coupling, above)
            own = self._inverses[at] - product(cross, coupling.swapaxes(0, 1))
            whole = np.vstack([np.hstack([own, cross]), np.hstack([cross.swapaxes(0, 1), above])])
        return whole


def _inverted(swept: Vector) -> tuple[Vector, float]:
    """And the sum of their log-determinants. It overwrites the matrices."""
    logs = 0.0
    for at in range(len(swept)):
        pivot = np.maximum(swept[at, at], 1.0)  # which only rounding could take it below
        logs += float(np.log(pivot).sum())
        row = swept[at] / pivot
        swept -= swept[:, at, None] * row
        swept[at] = swept[:, at] = row
        swept[at, at] = -1 / pivot
    return -swept, logs
