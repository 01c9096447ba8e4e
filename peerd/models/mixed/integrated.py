"""Generalised linear mixed models, whose clusters' integrals are taken about their modes.

A row's score is η + aᵀu, with a = Sz, for standard normal effects u along its path. Gradients are
those of the approximation itself, with the way in which the modes and their curvature move.
"""

import functools
from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from peerd.core.vectors import Vector
from peerd.models.families.loss import Mixable
from peerd.models.mixed.marginal import Clustered, Marginal, Summary, differences
from peerd.models.mixed.nesting import Elimination

_MOST_STEPS, _MOST_HALVINGS = 100, 60
_SETTLED = 1e-7  # after a Newton step of this size, the next is rounding


class Point(NamedTuple):
    """The rows, under some effects."""

    effects: list[Vector]  # of each level
    scores: Vector
    losses: Vector  # weighted, as all derivatives are
    slopes: Vector
    heights: Vector  # the loss and the effects' prior, for each highest cluster


class Integrated(Marginal):
    def __init__(self, data: Clustered) -> None:
        super().__init__(data)
        assert isinstance(data.fixed.loss, Mixable)
        self.loss, nesting = data.fixed.loss, data.nesting
        self._zero = self._last = [
            np.zeros((width, 1, len(parents.codes)))
            for parents, width in zip(nesting.parents, nesting.widths, strict=True)
        ]

    @abstractmethod
    def integral(self, mode: Point, loadings: Vector) -> tuple[float, Vector, Vector]:
        """Its negative logarithm, and the derivatives by each row's η and a."""

    def moving(self) -> Vector:
        size = self.data.spread.size
        whole = np.pad(self.data.basis, (0, size))
        whole[-size:, -size:] = np.eye(size)
        return whole

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        data, own, weight = self.data, x[self.fixed :], self.data.fixed.scaling.rows
        scores = self.loss.shifted(data.fixed.design.scores(x[: self.fixed]))[0]
        loadings = data.root(own) @ data.columns
        value, by_score, by_loading = self.integral(self._mode(scores, loadings), loadings)
        slopes = data.slopes(own, data.columns @ by_loading.T) / weight
        return value / weight, np.append(data.fixed.design.pull_back(by_score[None]), slopes)

    def hessian(self, x: Vector, *, central: bool = False) -> Vector:
        return differences(
            lambda at: self.value_and_gradient(at)[1], x, self.moving(), central=central
        )

    def parts(self, x: Vector) -> tuple[Vector, Vector, Vector]:
        (value, gradient), loss = self.value_and_gradient(x), self.loss
        likelihood = loss.likeliest() - value * self.data.fixed.scaling.rows
        sums = np.array([likelihood, loss.total(loss.response.target)])
        return sums, gradient @ self.moving(), self.hessian(x, central=True)

    def summary(self, sums: Vector, gradient: Vector, hessian: Vector, volume: float) -> Summary:
        """The variances are estimated too, and the coefficients' errors allow for that."""
        rank = self.data.basis.shape[1]
        answer = hessian[:rank, rank:] @ np.linalg.pinv(hessian[rank:, rank:], 1e-8, hermitian=True)
        reduced = hessian[:rank, :rank] - answer @ hessian[rank:, :rank]
        return Summary(float(sums[0]), 1.0, gradient[:rank] - answer @ gradient[rank:], reduced)

    def rows(self, scores: Vector) -> tuple[Vector, Vector]:
        """Each one's loss and its derivative."""
        losses, slopes = self.loss.first(scores[None].copy())
        return self.loss.weigh(losses.reshape(-1)), self.loss.weigh(slopes[0])

    def bends(self, scores: Vector) -> Vector:
        return self.loss.weigh(self.loss.second(scores[None], slice(None))[0, 0])

    def along(self, effects: list[Vector]) -> Vector:
        """Each row's path."""
        nesting = self.data.nesting
        return nesting.rows.handed_down(nesting.path(effects)[:, 0])

    def _point(self, scores: Vector, loadings: Vector, effects: list[Vector]) -> Point:
        nesting = self.data.nesting
        scores = scores + np.einsum("qr,qr->r", loadings, self.along(effects))
        losses, slopes = self.rows(scores)
        priors = [np.square(level).sum(axis=(0, 1)) / 2 for level in effects]
        heights = nesting.by_highest([priors[0] + nesting.rows.sums(losses), *priors[1:]])
        return Point(effects, scores, losses, slopes, heights)

    def _mode(self, scores: Vector, loadings: Vector) -> Point:
        """By Newton's method, from the last modes where those are better than none."""
        nesting, at = self.data.nesting, functools.partial(self._point, scores, loadings)
        point = at(self._last)
        if (is_worse := ~(point.heights <= at(self._zero).heights)).any():
            point = at(self._moved(self._zero, self._last, np.where(is_worse, 0.0, 1.0)))
        for _ in range(_MOST_STEPS):
            system = Elimination(nesting, nesting.gram(loadings, self.bends(point.scores)))
            sums = nesting.rows.sums(loadings * point.slopes)[:, None]
            steps, lengths = system.solve(sums, point.effects), -np.ones(len(point.heights))
            for _ in range(_MOST_HALVINGS):
                trial = at(self._moved(point.effects, steps, lengths))
                # Near the mode, a fall is smaller than the rounding of a height.
                if not (rises := trial.heights > point.heights * (1 + 1e-9) + 1e-9).any():
                    break
                lengths[rises] /= 2
            moved, point = np.abs(trial.scores - point.scores).max(initial=0.0), trial
            if not moved > _SETTLED:
                break
        self._last = point.effects
        return point

    def _moved(self, effects: list[Vector], steps: list[Vector], lengths: Vector) -> list[Vector]:
        each = zip(effects, steps, self.data.nesting.from_highest(lengths), strict=True)
        return [own + step * length for own, step, length in each]


class Laplace(Integrated):
    method = "Laplace"

    def integral(self, mode: Point, loadings: Vector) -> tuple[float, Vector, Vector]:
        nesting, bends = self.data.nesting, self.bends(mode.scores)
        system = Elimination(nesting, nesting.gram(loadings, bends))
        reach = np.einsum("pqr,qr->pr", nesting.rows.handed_down(system.covariance()), loadings)
        twists = self.loss.weigh(self.loss.third(mode.scores)) / 2
        twists *= np.einsum("qr,qr->r", reach, loadings)
        drift = self.along(system.solve(nesting.rows.sums(loadings * twists)[:, None]))
        by_score = mode.slopes + twists - bends * np.einsum("qr,qr->r", loadings, drift)
        by_loading = by_score * self.along(mode.effects) + bends * reach
        by_loading -= mode.slopes * drift
        return float(mode.heights.sum()) + system.log_determinant / 2, by_score, by_loading


class Quadrature(Integrated):
    """Adaptive Gauss-Hermite, for one effect."""

    method = "quadrature"

    def __init__(self, data: Clustered, points: int) -> None:
        super().__init__(data)
        self.points = points
        self._nodes, masses = np.polynomial.hermite_e.hermegauss(points)
        self._logs = np.log(masses / masses.sum()) + self._nodes**2 / 2

    def integral(self, mode: Point, loadings: Vector) -> tuple[float, Vector, Vector]:
        total, codes = self.data.nesting.rows.sums, self.data.nesting.rows.codes
        own, centre, bends = loadings[0], mode.effects[0][0, 0], self.bends(mode.scores)
        deviation = 1 / np.sqrt(1 + total(bends * own**2))
        stride = own * deviation[codes]
        # The mode is the integrand's top, so no share overflows. These are sums by the shares.
        mass, first, second = np.zeros((3, len(centre)))
        slopes, moments = np.zeros((2, len(own)))
        for node, log in zip(self._nodes, self._logs, strict=True):
            losses, pulls = self.rows(mode.scores + node * stride)
            move = node * deviation
            share = np.exp(log - total(losses - mode.losses) - move * (centre + move / 2))
            mass, first, second = mass + share, first + node * share, second + node**2 * share
            pulls *= share[codes]
            slopes += pulls
            moments += node * pulls
        slopes, moments = slopes / mass[codes], moments / mass[codes]
        first, second = first / mass, second / mass
        # By the centre of the nodes, and by the curvature that sets their distance.
        by_centre = total(own * slopes) + centre + deviation * first
        by_deviation = total(own * moments) + centre * first + deviation * second - 1 / deviation
        by_bend = by_deviation * deviation**3 / -2
        twists = self.loss.weigh(self.loss.third(mode.scores)) * own**2
        drift = ((by_centre + by_bend * total(twists * own)) * deviation**2)[codes]
        by_score = slopes + by_bend[codes] * twists - drift * bends * own
        by_loading = by_score * centre[codes] + moments * deviation[codes]
        by_loading += 2 * by_bend[codes] * bends * own - drift * mode.slopes
        value = mode.heights.sum() - np.log(deviation * mass).sum()
        return float(value), by_score, by_loading[None]
