"""What is concluded from a mixed fit: the errors of its coefficients, and its variances."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from peerd.core.vectors import Vector, from_triangle, to_triangle
from peerd.models.coefficient_table import INTERCEPT
from peerd.models.families import Totals
from peerd.models.families.family import Measures
from peerd.models.fit_statistics import FEW_CLUSTERS, RESIDUAL, Mixed
from peerd.models.inference.findings import Findings, Inference
from peerd.models.mixed.marginal import Marginal
from peerd.tables.readers.labels import quote

# Deviations of a row's score, beside the residuals' or on the link's scale.
_NONE = 1e-5
_ENDLESS = 1e5  # in the units of `Spread`
_SWAMPING = 30.0  # for a link, where no score has any digits left to show


@dataclass(frozen=True)
class MixedInference(Inference):
    """`x` has the coefficients alone."""

    marginal: Marginal
    whole: Vector
    effects: Sequence[tuple[str, Sequence[str]]]  # each one's group and columns
    measured: Measures | None = None

    def _own_parts(self) -> list[Vector]:
        with np.errstate(all="ignore"):
            sums, gradient, hessian = self.marginal.parts(self.whole)
        return [sums, gradient, to_triangle(hessian), np.empty(0)]

    def _measures(self, totals: Totals) -> Measures:
        assert self.measured is not None
        return self.measured

    def _analyse(self, sums: Vector, gradient: Vector, hessian: Vector, meat: Vector) -> Findings:
        data, is_linear = self.marginal.data, self.objective.loss.is_quadratic
        moves = np.linalg.qr(self._terms().apply(data.basis), mode="r")
        with np.errstate(all="ignore"):
            volume = float(np.log(np.abs(np.diagonal(moves))).sum())
            found = self.marginal.summary(sums, gradient, from_triangle(hessian), volume)
        scores = {} if is_linear else {"events": float(f"{sums[1]:.12g}")}
        mixed, doubts = self._mixed(found.dispersion, 0.0 if is_linear else sums[1] / self._weight)
        likelihood = found.log_likelihood
        measured = Measures(likelihood, -2 * likelihood, scores, found.dispersion, notes=doubts)
        findings = Inference._analyse(
            replace(self, measured=measured), sums, found.gradient, to_triangle(found.hessian), meat
        )
        known, count = findings.statistics, data.basis.shape[1] + data.spread.size + is_linear
        aic = None if known.deviance is None else known.deviance + 2 * count
        known = msgspec.structs.replace(known, parameters=count, aic=aic, mixed=mixed)
        return msgspec.structs.replace(findings, statistics=known)

    def _mixed(self, dispersion: float, mean: float) -> tuple[Mixed, list[str]]:
        marginal, data, is_linear = self.marginal, self.marginal.data, self.family.uses_t
        root, between, doubts = data.spread.root(self.whole[marginal.fixed :]), 0.0, []
        variances, correlations, singular = {RESIDUAL: dispersion} if is_linear else {}, {}, []
        each = zip(self.effects, data.spread.spans, data.spread.units, strict=True)
        for (group, columns), at, unit in each:
            deviations, axes = np.linalg.eigh(root[at, at])
            deviations[np.abs(deviations) < _NONE] = 0.0
            factor = data.whitening[at, at] @ axes * deviations
            covariance = factor @ factor.T * dispersion
            between += float(deviations @ deviations)
            singular += [group] * (not deviations.all())
            if np.abs(deviations).max() > (_ENDLESS * unit if is_linear else _SWAMPING):
                doubts.append(
                    f"the target hardly varies within the clusters of {quote(group)}, so their "
                    "variance may have no finite estimate. Fit one row for each cluster instead"
                )
            names = [group if column == INTERCEPT else f"{group}:{column}" for column in columns]
            for own, variance in enumerate(covariance.diagonal().tolist()):
                names[own] = next(name for name in _spellings(names[own]) if name not in variances)
                variances[names[own]] = variance
            for a, b in itertools.combinations(range(len(names)), 2):
                scale = math.sqrt(covariance[a, a]) * math.sqrt(covariance[b, b])
                value = float(np.clip(covariance[a, b] / scale, -1, 1)) if scale else None
                correlations[f"{names[a]}, {names[b]}"] = value
        clusters = {group: n for (group, _), n in zip(self.effects, data.clusters, strict=True)}
        doubts += [
            f"{quote(group)} has only {count} clusters. With fewer than {FEW_CLUSTERS} its "
            "variance is poorly known, and the intervals are too narrow, above all for terms that "
            "vary little within a cluster"
            for group, count in clusters.items()
            if count < FEW_CLUSTERS
        ]
        if is_linear:
            variances[RESIDUAL] = variances.pop(RESIDUAL)
        # The columns are whitened, so `between` is the mean over the rows of their effects'.
        icc = between / (between + self.family.latent_variance(mean))
        figures = variances, correlations, clusters, icc, tuple(dict.fromkeys(singular))
        return Mixed(marginal.method, marginal.points, *figures), doubts


def _spellings(name: str) -> Iterator[str]:
    yield name
    yield from (f"{name} ({number})" for number in itertools.count(2))
