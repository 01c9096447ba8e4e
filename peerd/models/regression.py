"""A site's rows under the agreed terms: their objective, and the model that a solution means."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector, from_bytes, from_triangle
from peerd.core.worker import Compute
from peerd.models.coefficient_table import INTERCEPT
from peerd.models.families import FAMILIES, Family
from peerd.models.families.log_link import ratios
from peerd.models.fit_statistics import Curve, Statistics
from peerd.models.fitting.design import Design
from peerd.models.fitting.linear import Linear
from peerd.models.fitting.rows import SiteRows
from peerd.models.fitting.terms import Terms, unpack
from peerd.models.inference.collinearity import Collinearity
from peerd.models.inference.findings import Findings, Inference
from peerd.models.mixed.clustering import marginal_of
from peerd.models.mixed.components import MixedInference
from peerd.models.mixed.marginal import Marginal
from peerd.models.model import Model
from peerd.models.prediction import Extras
from peerd.models.problem import ProblemConfig
from peerd.network.collectives.group import Group
from peerd.solver.auto_method import Profile
from peerd.solver.objective import check_dimension
from peerd.solver.run import Progress
from peerd.tables.recipe import PLAIN, SITE, Recipe

# Up to here, Hessians are too small for a method that sends none to mind two of them.
_ALWAYS_CHECKED = 300
_FARTHEST_ORIGIN = 600.0  # exp overflows at 709, and rows lie on either side of their mean
_AT_THE_MEANS = (
    "a row with every column at 0 is too far from the data to measure hazards against, so "
    "predictions and the baseline hazard are relative to a row with the pooled means"
)
_UNCHECKED = (
    "there is no penalty, and a model of this size is checked for separation and collinear "
    'columns only under method = "newton" or with `standard_errors`'
)


@dataclass
class Regression:
    problem: ProblemConfig
    terms: Terms
    rows: SiteRows
    least: int  # as in `Response`
    recipe: Recipe = PLAIN

    @property
    def extras(self) -> Extras:
        terms, recipe = self.terms, self.recipe
        is_named = terms.sites and any(name != str(site) for site, name in recipe.sites.items())
        kept = recipe if is_named or not recipe.is_plain else PLAIN
        roles = msgspec.structs.replace(self.problem.roles, cluster=None, groups=())
        return Extras(roles, terms.sites, kept, terms.expansion)

    @property
    def _family(self) -> Family:
        return FAMILIES[self.problem.model]

    @functools.cached_property
    def objective(self) -> Linear:
        """It centres the rows in place."""
        problem, terms, rows, scaling = self.problem, self.terms, self.rows, self.terms.scaling()
        kinds = {"every_class": bool(problem.l1), "repeats": problem.weight_kind == "frequency"}
        loss = self._family.loss(
            rows.response(scaling.baseline, terms.gain, least=self.least, **kinds)
        )
        share = float(rows.moments.present[-1]) * terms.gain / scaling.rows
        objective = Linear(
            Design(rows.matrix, scaling), loss, scaling, share, terms.has_rare_column()
        )
        check_dimension(objective.dimension * problem.copies)
        return objective

    @property
    def variances(self) -> int:
        """How many entries the solver's variable has for random effects."""
        return sum(math.comb(effect.columns.shape[1] + 1, 2) for effect in self.rows.effects)

    def profile(self, sites: int) -> Profile:
        problem, terms = self.problem, self.terms
        return Profile(
            self.objective.dimension + self.variances,
            rows=terms.observations / sites,
            entries=(terms.entries or terms.rows * terms.width) / sites,
            outputs=self.objective.loss.outputs,
            is_penalised=problem.is_penalised,
            needs_hessian=problem.needs_errors,
            copies=problem.copies,
        )

    def needs_collinearity(self, method: str) -> bool:
        is_cheap = method == "newton" or self.objective.dimension <= _ALWAYS_CHECKED
        return not self.problem.is_penalised and (is_cheap or self.problem.needs_errors)

    def inference(
        self, progress: Progress, found: Collinearity | None, *, is_optimum: bool, by_site: bool
    ) -> Inference:
        problem, terms, search = self.problem, self.terms, progress.search
        l1, l2 = problem.penalties(terms.rows, (search and search.chosen) or 0.0)
        curve = None
        if search is not None and problem.searched is not None:
            curve = Curve(problem.searched, problem.folds, search.penalties, search.deviances)
        warnings = [] if problem.is_penalised or found else [_UNCHECKED]
        warnings += curve.doubts() if curve else []
        warnings += [_AT_THE_MEANS] if self._origin(progress.x) else []
        has_sites = self.recipe.formula is not None and SITE in problem.strata
        strata = (SITE,) * (by_site and not has_sites) + problem.strata
        known = Statistics(
            rows=terms.observations,
            weight_kind=problem.weight_kind,
            l1=l1,
            l2=l2,
            curve=curve,
            standard_errors=problem.errors,
            strata=strata if "strata" in self._family.takes else None,
            held=terms.held,
            cluster=problem.cluster,
            warnings=warnings,
        )
        scatter = mean = math.nan
        if terms.moments is not None:
            _, mean, scatter = (float(moment[-1]) for moment in unpack(terms.moments))
        scatter += 0.0 if problem.has_intercept else terms.rows * mean**2  # as R's R² has it
        found = found if is_optimum else None
        names = self.extras.feature_names(terms.schema) if found else []
        target = scatter, mean
        return Inference(self._family, self.objective, progress.x, names, target, known, found)

    async def marginal(self, found: Collinearity, group: Group, compute: Compute) -> Marginal:
        known = self.objective, self.rows.effects, found.basis, self.terms.observations
        return await marginal_of(self.problem, *known, group, compute)

    def with_effects(self, fixed: Inference, marginal: Marginal) -> Inference:
        terms, effects = self.terms, []
        assert terms.expansion is not None
        for effect, own in zip(self.problem.effects, terms.expansion.effects, strict=True):
            columns = [INTERCEPT] * own.has_intercept + own.names(terms.schema.feature_names())
            effects.append((effect.name, columns))
        fixed, whole = replace(fixed, x=fixed.x[: marginal.fixed]), fixed.x
        fixed = replace(fixed, names=self.extras.feature_names(terms.schema))
        return MixedInference(**vars(fixed), marginal=marginal, whole=whole, effects=effects)

    def model(self, x: Vector, findings: Findings | None) -> Model:
        terms, family, scaling = self.terms, self._family, self.terms.scaling()
        classes, size = len(terms.schema.classes or ()), self.objective.coefficients
        coef, intercept = scaling.coefficients(x[:size], family, classes)
        intercept = family.intercepts(intercept, x[size:])
        shape, packed = family.shape(classes), findings.covariance if findings else None
        intercept = intercept if family.has_intercept else np.array([self._origin(x)])
        return Model(
            np.concatenate([coef.reshape(-1), intercept]),
            self.problem.model,
            (coef if shape else coef[0]).copy(),
            intercept.reshape(shape),
            terms.schema,
            scaling.mean.copy(),
            self.problem,
            None if packed is None else from_triangle(from_bytes(packed)),
            findings.statistics if findings else None,
            self.extras,
        )

    def baseline(self, x: Vector) -> dict[str, NDArray[Any]] | None:
        """The columns of this site's baseline hazard, if the model has one."""
        if self._family.has_intercept:
            return None
        objective = self.objective
        if (hazard := objective.loss.hazard(objective.design.scores(x))) is None:
            return None
        strata, times, logs = hazard
        at_zero = objective.scaling.coefficients(x, self._family, 0)[1] - self._origin(x)
        return {
            "stratum": np.array(self.rows.stratum_names)[strata],
            "time": times,
            "cumulative_hazard": ratios(logs + at_zero),
            "survival_at_means": np.exp(-ratios(logs)),
        }

    def _origin(self, x: Vector) -> float:
        """What a model with no intercept adds to its scores, so that their exponentials exist."""
        if self._family.has_intercept:
            return 0.0
        at_zero = float(self.terms.scaling().coefficients(x, self._family, 0)[1][0])
        return at_zero if abs(at_zero) > _FARTHEST_ORIGIN else 0.0
