"""One last sum after the fit, and what the root of the tree concludes from it."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import msgspec
import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector, from_triangle, norm, to_bytes, to_triangle
from peerd.core.worker import Compute
from peerd.models.families import Family, Totals
from peerd.models.families.family import Measures
from peerd.models.fit_statistics import Statistics
from peerd.models.fitting.linear import Linear
from peerd.models.inference.collinearity import Collinearity
from peerd.models.inference.covariance import Precision, TermMap
from peerd.network.collectives.group import Group
from peerd.network.collectives.notes import Notes
from peerd.solver.minimise import UNSETTLED
from peerd.tables.readers.labels import listing

# From this condition number on, half of float64's digits are lost.
_ILL = 1e8
_UNLIKE = 4
_NO_ERRORS = "so their coefficients are not determined and have no standard errors"


class Findings(msgspec.Struct, frozen=True):
    statistics: Statistics
    covariance: bytes | None = None  # by `to_triangle`
    checked: bool = False  # whether `statistics.warnings` has the last word on the optimum
    is_short: bool = False  # the optimum is more than a standard error away


class _Told(msgspec.Struct, array_like=True):
    findings: Findings
    beside: bytes


@dataclass(frozen=True)
class Inference:
    """A fit that has ended at `x`. Without a `collinearity`, its Hessian is not looked at."""

    family: Family
    objective: Linear
    x: Vector
    names: Sequence[str]
    target: tuple[float, float]  # its pooled scatter and mean
    statistics: Statistics  # what was known before the fit
    collinearity: Collinearity | None

    @property
    def _weight(self) -> float:
        return self.objective.scaling.rows

    async def conclude(
        self, group: Group, compute: Compute, beside: Notes
    ) -> tuple[Findings, Notes]:
        """Also the totals of the sums and one vector `beside`, which spares them a round trip."""
        sums, *vectors = await compute(self._own_parts)
        clusters = self.objective.loss.response.clusters
        counted = (
            []
            if self.statistics.cluster is None
            else [0.0 if clusters is None else float(clusters.max(initial=-1) + 1)]
        )

        async def finish(totals: Notes) -> _Told:
            (counts, *others, last), count = totals.vectors, len(beside.sums)
            every, known = np.append(totals.sums[count + len(counted) :], counts), self
            if counted:
                known = replace(
                    self, statistics=self.statistics.with_clusters(round(totals.sums[count]))
                )
            findings = await compute(lambda: known._analyse(every, *others))
            return _Told(findings, Notes(totals.sums[:count], vectors=[last]).pack())

        # The first few differ in their units, and the rest are counts.
        vectors = [sums[_UNLIKE:], *vectors, *beside.vectors]
        own = Notes([*beside.sums, *counted, *sums[:_UNLIKE].tolist()], vectors=vectors)
        told = await group.conclude(own, finish, _Told, counts=1)
        with group.reading(group.parent):
            return told.findings, beside.read(memoryview(told.beside))[0]

    def _own_parts(self) -> list[Vector]:
        """The family's sums; and in the basis the gradient, the information and the scatter."""
        objective, (loss, scores), nothing = self.objective, self.objective.at(self.x), np.empty(0)
        centre = float(objective.scaling.weights(self.x[: objective.coefficients])[0, -1])
        sums = loss.sums(scores.copy(), centre)
        if self.collinearity is None:
            return [sums, nothing, nothing, nothing]
        basis, hessian, scatter = objective.widened(self.collinearity.basis), nothing, nothing
        is_robust = self.statistics.standard_errors == "robust"
        # As in statsmodels, a sandwich of rows takes the observed information. All else takes the
        # expected, as in R. The basis makes a Gram matrix the identity.
        is_observed = is_robust and self.statistics.cluster is None
        if not (loss.is_quadratic or (loss.expects_gram and not is_observed)):
            hessian = to_triangle(objective.information(self.x, basis))
        if is_robust:
            scatter = to_triangle(loss.scatter(scores, objective.design, basis))
        return [sums, objective.value_and_gradient(self.x)[1] @ basis, hessian, scatter]

    def _measures(self, totals: Totals) -> Measures:
        return self.family.measures(totals)

    def _analyse(self, sums: Vector, gradient: Vector, hessian: Vector, meat: Vector) -> Findings:
        rows, parameters = self.statistics.rows, gradient.size or self.x.size
        if self.statistics.l1:
            parameters = int(np.count_nonzero(self.x))
        with np.errstate(all="ignore"):
            extras = self.x[self.objective.coefficients :]
            measures = self._measures(
                Totals(sums, rows, self._weight, parameters, *self.target, extras)
            )
        statistics = msgspec.structs.replace(
            self.statistics,
            parameters=parameters,
            log_likelihood=_finite(measures.log_likelihood),
            deviance=_finite(measures.deviance),
            aic=_finite(2 * parameters - 2 * measures.log_likelihood),
            scores={name: _finite(value) for name, value in measures.scores.items()},
            warnings=[*measures.notes, *self.statistics.warnings],
        )
        if self.collinearity is None:
            return Findings(msgspec.structs.replace(statistics, standard_errors=None))
        curvature = from_triangle(hessian) if hessian.size else np.eye(parameters)
        precision = Precision.of(curvature, gradient, rows, separates=self.family.separates)
        covariance, warnings = self._covariance(self.collinearity, precision, measures, meat)
        statistics = msgspec.structs.replace(statistics, warnings=[*warnings, *statistics.warnings])
        is_short = UNSETTLED in warnings and precision.decrement**2 * rows > measures.dispersion
        return Findings(statistics, to_bytes(to_triangle(covariance)), True, bool(is_short))

    def _terms(self) -> TermMap:
        objective = self.objective
        shown = np.setdiff1d(np.arange(len(self.names)), self.statistics.held)
        extras = self.x[objective.coefficients :]
        return TermMap(self.family, objective.scaling, objective.loss.outputs, shown, extras)

    def _covariance(
        self, collinearity: Collinearity, precision: Precision, measures: Measures, meat: Vector
    ) -> tuple[Vector, list[str]]:
        objective, rows = self.objective, self._weight
        terms = self._terms()
        labels, basis = terms.labels(self.names), objective.widened(collinearity.basis)

        def named(flags: NDArray[np.bool_]) -> str:
            found = set(itertools.compress(labels, flags))
            return listing([label for label in dict.fromkeys(labels) if label in found])

        def in_all_outputs(directions: Vector) -> Vector:
            return objective.widened(directions)[:, : objective.loss.outputs * directions.shape[1]]

        warnings = []
        if (constant := terms.constant).any():
            warnings.append(
                f"{named(constant)}: constant over all sites, so held at 0 with no standard error"
            )
        if (collinear := terms.touched(in_all_outputs(collinearity.null), 1e-7)).any():
            warnings.append(
                f"collinear columns: {named(collinear)} are linear combinations of each other"
                f"{'' if self.family.has_intercept else ' or of the sites and strata'}, "
                f"{_NO_ERRORS}. Leave one out, or set `l2`"
            )
        escaping = terms.touched(basis @ precision.escaping, 1e-4)
        if escaping.any():
            warnings.append(
                f"separation: {named(escaping)} predict the target of some rows perfectly. No "
                f"finite optimum exists, {_NO_ERRORS}. Merge rare levels, leave out such "
                "columns, or set `l2`"
            )
        if (condition := collinearity.condition) > _ILL and collinearity.weakest is not None:
            close = terms.touched(in_all_outputs(collinearity.weakest[:, None]), 1e-2)
            warnings.append(
                f"ill-conditioned: {named(close)} are nearly collinear (condition number "
                f"{condition:.1e}), so up to {math.log10(condition):.0f} of the "
                "coefficients' 16 digits are lost. Centre columns before taking their powers"
            )
        scatter = from_triangle(meat) if meat.size else measures.dispersion
        if math.isnan(measures.dispersion):
            scatter = math.nan
            warnings.append("there are no more rows than coefficients, and so no standard errors")
        if self.statistics.clusters == 1:  # whose gradient is 0 at the optimum
            scatter = math.nan
        if measures.doubt is not None and not meat.size:
            warnings.append(measures.doubt)
        is_far = precision.decrement**2 * rows > 1e-6 * np.nan_to_num(measures.dispersion)
        if is_far and norm(basis @ precision.step) > 1e-4 * norm(self.x):
            warnings.append(UNSETTLED)
        covariance = precision.covariance(terms.apply(basis), rows, scatter)
        undetermined = constant | collinear | escaping
        covariance[undetermined] = covariance[:, undetermined] = math.nan
        return covariance, warnings


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
