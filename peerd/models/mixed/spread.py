"""The solver's coordinates for the covariances of random effects.

An effect's columns are whitened over all sites, and the covariance there is S², for a symmetric S.
So a variance of 0 is an optimum like any other, with no bound to keep to. The entries of S are
hyperbolic sines, in units of the error with which a cluster's rows show its effect. The likelihood
has log(1 + sinh²) for each cluster then, which is convex.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from peerd.core.vectors import Vector

_FARTHEST = 13.0  # beyond it, a cluster's own rows are lost in the rounding of its effect


def spans_of(widths: Sequence[int]) -> list[slice]:
    return [slice(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(widths)])]


class Spread:
    def __init__(self, widths: Sequence[int], units: Sequence[float]) -> None:
        self.spans, self.units = spans_of(widths), units
        pairs = [
            (a, b)
            for at in self.spans
            for a in range(at.start, at.stop)
            for b in range(at.start, a + 1)
        ]
        self._rows, self._columns = np.array(pairs).T
        self.width, self.size = sum(widths), len(pairs)
        self._units = np.repeat(units, widths)[self._rows]
        self._start = (self._rows == self._columns) * np.arcsinh(1 / self._units)

    def root(self, own: Vector) -> Vector:
        """S, with a block for each effect. It is the identity at 0."""
        root = np.zeros((self.width,) * 2)
        entries = self._units * np.sinh(np.clip(own + self._start, -_FARTHEST, _FARTHEST))
        root[self._rows, self._columns] = root[self._columns, self._rows] = entries
        return root

    def slopes(self, own: Vector, by_entry: Vector) -> Vector:
        """From derivatives by each entry of S, along the last two axes."""
        both = by_entry[..., self._rows, self._columns] + by_entry[..., self._columns, self._rows]
        angles = own + self._start
        stretch = np.cosh(np.clip(angles, -_FARTHEST, _FARTHEST)) * (np.abs(angles) < _FARTHEST)
        return np.asarray(both * self._units * stretch / (1 + (self._rows == self._columns)))
