"""`by_site`: each site's own estimate of a term, and their random-effects meta-analysis."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from peerd.core.errors import InputError, NumericalError
from peerd.core.text import suggestion
from peerd.core.vectors import Vector
from peerd.models.families import FAMILIES
from peerd.models.meta_analysis import random_effects
from peerd.models.model import Model
from peerd.study.asking import by_column, figure
from peerd.study.guards import RefusedError
from peerd.study.kaplan_meier import REACH
from peerd.study.kinds.fitting import Fit
from peerd.study.own_results import (
    NOT_DETERMINED,
    NOT_RELEASED,
    NOTES,
    alone,
    each_sites,
    fails_alone,
    measure_sites,
)
from peerd.study.question import Bench, Outcome
from peerd.study.release.measures import Measures
from peerd.study.wording import counted, events_of, model_name, rows_where
from peerd.tables.readers.labels import column_key, quote
from peerd.tables.recipe import SITE, Recipe

_COLUMNS = ("site", "estimate", "std_error", "conf_low", "conf_high", "weight", "rows", "note")


class BySite:
    def __init__(self, settings: Mapping[str, Any], study: Recipe) -> None:
        shared = dict(settings)
        if not isinstance(term := shared.pop("term", None), str):
            raise InputError('`by_site` needs a `term`, such as "age" or "sex=male"')
        self._fit = fit = Fit(shared, study)
        fit.check_for_each_site("by_site", takes_order=True)
        groups = [effect.name for effect in fit.problem.effects] + [fit.problem.cluster or ""]
        if SITE in map(column_key, groups) and SITE not in fit.recipe.parsed.entries:
            raise InputError("`by_site` takes each site by itself, where `site` is one cluster")
        if fit.problem.is_penalised:
            raise InputError("a penalised fit has no standard errors to pool. Remove `l1` and `l2`")
        self._term, self._factors = _term_of(fit, term)
        self.settings = fit.settings | {"term": self._term}
        self.columns, self.width, self.coefficients = fit.columns, fit.width, fit.coefficients
        self.is_maskable = True

    async def _own(self, bench: Bench) -> tuple[int, list[float]]:
        """The estimate, its error, the rows and the events; and each factor's reference level."""
        nothing = [0.0] * (4 + len(self._factors))
        try:
            bench.guards.check_sites(1)
            found = await self._fit.fitted(replace(bench, group=alone(bench.group)), is_whole=False)
        except RefusedError:
            return NOT_RELEASED, nothing
        except (InputError, NumericalError):
            return NOT_DETERMINED, nothing
        if found.measures.rows and fails_alone(found.measures, bench):
            return NOT_RELEASED, nothing
        table = found.outcome.table
        if found.model is None or self._term not in table["term"]:
            return NOT_DETERMINED, nothing
        at = table["term"].index(self._term)
        estimate, error = (np.float64(table[key][at]) for key in ("estimate", "std_error"))
        if not (np.isfinite(estimate) and 0 < error < math.inf):
            return NOT_DETERMINED, nothing
        known = found.model.statistics
        assert known is not None
        counts = known.rows, events_of(known) or 0
        return 0, [estimate, error, *counts, *self._references(found.model)]

    def _references(self, model: Model) -> list[float]:
        assert model.schema is not None and model.extras.expansion is not None
        held, found = set(model.extras.expansion.references), dict.fromkeys(self._factors, 0.0)
        for column, span in model.schema.spans():
            for at in held.intersection(range(span.start, span.stop)):
                if (levels := self._factors.get(column.name)) and column.levels:
                    level = column.levels[at - span.start]
                    found[column.name] = levels.index(level) if level in levels else -1
        return list(found.values())

    async def run(self, bench: Bench) -> tuple[Outcome, Measures]:
        sites = self._fit.recipe.sites
        states, figures = await each_sites(*await self._own(bench), list(sites), bench)
        # Where a site lacks the reference level, its term of that name is another contrast.
        references = np.rint(figures[:, 4:]).tolist()
        usual: list[float] = min(
            (x for x, state in zip(references, states, strict=True) if not state), default=[]
        )
        states = [
            state or NOT_DETERMINED * (x != usual)
            for x, state in zip(references, states, strict=True)
        ]
        takes_part = not states[list(sites).index(bench.guards.peer)]
        measures = await measure_sites(self._fit.subject, list(sites), takes_part, bench)
        measures.counts, measures.heavy = [], []  # each site's own were judged there
        measures.rows = measures.rows or max(rules.min_rows for rules in bench.rules)
        return self._outcome(list(sites.values()), states, figures), measures

    def _outcome(self, names: Sequence[str], states: Sequence[int], figures: Vector) -> Outcome:
        problem, shown = self._fit.problem, np.equal(states, 0)
        estimates, errors, sizes, events = np.where(shown, figures.T[:4], np.nan)
        pooled, weights = random_effects(estimates[shown], errors[shown] ** 2), estimates.copy()
        weights[shown], total = 100 * pooled.weights, float(np.nansum(sizes))
        lines = [
            *zip(names, estimates, errors, weights, sizes, (NOTES[x] for x in states), strict=True)
        ]
        lines.append(
            ("pooled", pooled.estimate, pooled.error, 100.0 if shown.any() else math.nan, total, "")
        )
        rows = [
            (
                name,
                *map(figure, (x, error, x - REACH * error, x + REACH * error, weight, size)),
                note,
            )
            for name, x, error, weight, size, note in lines
        ]
        warnings = [
            f"{n} is left out: its own fit is {NOTES[x]}"
            for n, x in zip(names, states, strict=True)
            if x
        ]
        if 0 < shown.sum() < 5:
            warnings.append(
                "with fewer than five sites τ² is uncertain, and the pooled interval may "
                "be too narrow"
            )
        happened = float(np.nansum(events))
        methods = (
            f"A {model_name(problem)} ({problem.formula}) was fitted at each site. "
            "The estimates of "
            f"{self._term} from {counted(int(shown.sum()), 'site')} "
            f"({rows_where(total, problem.where)}"
            f"{', with ' + counted(happened, 'event') if happened else ''}), with "
            f"{'robust' if problem.errors == 'robust' else 'model-based'} standard errors, "
            "were pooled "
            "in a random-effects model with τ² by REML and 95% Wald intervals."
        )
        if problem.missing == "drop":
            methods += " Rows with a missing value were excluded."
        known = {"tau2": pooled.tau2, "i2": pooled.i2, "q": pooled.q, "q_p_value": pooled.q_p_value}
        return Outcome(
            title=f"{self._term} by site, in a {problem.model} model",
            methods=methods,
            rows=total,
            warnings=warnings,
            statistics={key: figure(value) for key, value in known.items()}
            | {"term": self._term, "ratio": FAMILIES[problem.model].ratio},
            table=by_column(_COLUMNS, rows),
        )


def _term_of(fit: Fit, asked: str) -> tuple[str, dict[str, Sequence[str]]]:
    """The coefficient's name; and the factors whose reference levels give it its meaning."""
    formula, levels = fit.formula, fit.levels
    names: dict[str, tuple[str, tuple[int, ...]]] = {}
    if fit.problem.has_intercept and not FAMILIES[fit.problem.model].is_ordered:
        names["(intercept)"] = "(intercept)", ()
    for term in formula.terms:
        variables, found = [formula.features[at] for at in term], [""]
        if any(variable.knots for variable in variables):
            continue  # a site's own knots would give it another meaning there
        for variable in variables:
            own = [f"{variable.name}={x}" for x in levels.get(variable.name, ())] or [variable.name]
            found = [f"{before}:{name}" if before else name for before in found for name in own]
        names |= {column_key(name): (name, term) for name in found}
        if len(term) == 1 and len(found) == 2:  # its one contrast
            key = column_key(variables[0].name)
            given = {column_key(name): str(x) for name, x in fit.problem.reference.items()}
            names[key] = found[given.get(key) != levels[variables[0].name][1]], term
    if column_key(asked) not in names:
        advice = suggestion(asked, sorted({name for name, _ in names.values()}))
        raise InputError(f"term: {quote(asked)} is no single coefficient of the formula; {advice}")
    name, term = names[column_key(asked)]
    beside = {
        formula.features[at].name for other in formula.terms if {*term} <= {*other} for at in other
    }
    return name, {key: levels[key] for key in sorted(beside) if key in levels}
