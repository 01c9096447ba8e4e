"""`compare`: models on the same rows, each tested against the one before."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from peerd.core.errors import InputError
from peerd.models.families import FAMILIES, Family
from peerd.models.fit_statistics import Statistics
from peerd.study.asking import by_column, figure
from peerd.study.kinds.fitting import Fit, Within
from peerd.study.lanes import exact_sum
from peerd.study.question import Bench, Outcome
from peerd.study.release.measures import Measures
from peerd.study.wording import counted, events_of, model_name, rows_where
from peerd.tables.formulas.syntax import Formula
from peerd.tables.formulas.variables import Variable
from peerd.tables.readers.labels import column_key, quote
from peerd.tables.recipe import Recipe

_COLUMNS = ("formula", "parameters", "log_likelihood", "aic", "statistic", "df", "p_value")
_Terms = Sequence[Sequence[int]]
_MOST_MODELS = 20
_MIXED = ("reml", "quadrature")


class Compare:
    def __init__(self, settings: Mapping[str, Any], study: Recipe) -> None:
        shared = dict(settings)
        texts = shared.pop("formulas", None)
        if "formula" in shared or not (
            isinstance(texts, list | tuple) and 2 <= len(texts) <= _MOST_MODELS
        ):
            raise InputError(f"`compare` needs `formulas`, a list of 2 to {_MOST_MODELS}")
        self._fits = fits = _by_one_likelihood(shared, texts, study)
        if fits[0].problem.is_penalised:
            raise InputError("a penalised fit has no likelihood to compare. Remove `l1` and `l2`")
        if len({_outcome_of(fit.formula) for fit in fits}) > 1:
            raise InputError(
                "the formulas differ to the left of `~`, so their likelihoods do not compare"
            )
        used = {name for fit in fits for name in fit.recipe.derive}
        derive = {name: x for name, x in (shared.get("derive") or {}).items() if name in used}
        kept = {
            k: v for k, v in fits[0].settings.items() if k not in ("formula", "derive", *_MIXED)
        }
        kept |= {"quadrature": points} if (points := shared.get("quadrature")) else {}
        self.settings = kept | {"formulas": list(texts)} | ({"derive": derive} if derive else {})
        self.columns: Sequence[str] = list(
            dict.fromkeys(key for fit in fits for key in fit.columns)
        )
        self.width, self.is_maskable = max(fit.width for fit in fits), fits[0].is_maskable
        self.coefficients = max(fit.coefficients for fit in fits)

    async def run(self, bench: Bench) -> tuple[Outcome, Measures]:
        def common() -> tuple[Within, int]:
            each = [fit.rows(bench) for fit in self._fits]
            rows = Within(*(functools.reduce(np.logical_and, x) for x in zip(*each, strict=True)))
            return rows, int((rows.selected & ~rows.used).sum())

        within, own = await bench.host.compute(common)
        outcomes, measured, mixed = [], [], None
        jobs = [functools.partial(x.fitted, within=within, is_whole=False) for x in self._fits]
        async with bench.side_by_side(jobs, self.width) as each:
            for fit, job in zip(self._fits, each, strict=True):
                found = await job
                outcomes.append(found.outcome)
                measured.append(found.measures)
                if found.model is None:
                    message = f"{quote(fit.problem.formula or '')}: {found.outcome.message}"
                    failure = msgspec.structs.replace(found.outcome, message=message)
                    return failure, measured[0].including(measured[1:])
                known = found.model.statistics
                mixed = (known and known.mixed) or mixed
        assert known is not None
        (dropped,) = await exact_sum(np.array([float(own)]), bench.group)
        known = msgspec.structs.replace(known, mixed=mixed)
        return self._outcome(outcomes, round(dropped), known), measured[0].including(measured[1:])

    def _outcome(self, fitted: list[Outcome], dropped: int, last: Statistics) -> Outcome:
        from scipy.special import chdtrc

        problem, rows = self._fits[0].problem, []
        warnings = [f"model {at}: {x}" for at, one in enumerate(fitted, 1) for x in one.warnings]
        # R counts the residual variance. A mixed model's own figures do so already.
        extras = [FAMILIES[problem.model].uses_t and not x.problem.effects for x in self._fits]
        sizes = [x.statistics["parameters"] + more for x, more in zip(fitted, extras, strict=True)]
        for at, (fit, one) in enumerate(zip(self._fits, fitted, strict=True)):
            known, before = one.statistics, fitted[at - 1].statistics
            test: list[float | None] = [None] * 3
            df, likelihood = sizes[at] - sizes[at - 1], known["log_likelihood"]
            if at and (why := _untestable(self._fits[at - 1], fit, df, known, before)):
                warnings.append(f"model {at + 1} has no test against model {at}: {why}")
            elif at:
                small, large = (before, known) if df > 0 else (known, before)
                statistic = _statistic(small, large, FAMILIES[problem.model])
                test = [*map(figure, (statistic, abs(df), chdtrc(abs(df), statistic)))]
                if len(known.get("variances", ())) != len(before.get("variances", ())):
                    warnings.append(
                        f"model {at + 1} is tested against model {at} for a variance of 0, which "
                        "is on the boundary, so the p-value is too large: twice, for one variance"
                    )
            aic = known["aic"] and known["aic"] + 2 * extras[at]
            size = sizes[at] if last.mixed else known["parameters"]
            rows.append((fit.problem.formula, size, likelihood, aic, *test))
        events, strata = events_of(last), last.strata
        plainest = min((fit.problem for fit in self._fits), key=lambda own: len(own.effects))
        methods = (
            f"{len(rows)} {model_name(plainest)}s were fitted to the same "
            f"{rows_where(last.rows, problem.where)}"
            f"{', with ' + counted(events, 'event') if events else ''}"
            f"{', stratified by ' + ' and '.join(strata) if strata else ''}. Each is compared with "
            "the one before by AIC and, if they are nested, by the likelihood-ratio test."
        )
        if last.mixed:
            methods += f" Mixed models are fitted by {last.mixed.fitted_by()}."
        if dropped:
            methods += f" Missing values in any model excluded {counted(dropped, 'further row')}."
        return Outcome(
            title=f"comparison of {problem.model} models",
            methods=methods,
            rows=last.rows,
            warnings=warnings,
            statistics={"rows_dropped": dropped} | ({"events": events} if events else {}),
            table=by_column(_COLUMNS, rows),
        )


def _by_one_likelihood(shared: Mapping[str, Any], texts: Sequence[Any], study: Recipe) -> list[Fit]:
    """Restricted likelihoods do not compare, and nor do two approximations."""
    plain = {key: value for key, value in shared.items() if key not in _MIXED}
    fits = [Fit(plain | {"formula": text}, study) for text in texts]
    each = [fit.problem.effects for fit in fits]
    own = {key: shared[key] for key in _MIXED if key in shared}
    if FAMILIES[fits[0].problem.model].uses_t:
        own |= {"reml": False} if any(each) else {}
    elif any(len(effects) > 1 or effects[0].terms for effects in each if effects):
        if own.get("quadrature") not in (None, 1):
            raise InputError("`quadrature` compares only models with one random intercept or none")
        own["quadrature"] = 1
    return [
        Fit(plain | own | {"formula": text}, study) if effects or (own and not any(each)) else fit
        for fit, text, effects in zip(fits, texts, each, strict=True)
    ]


def _statistic(small: Mapping[str, Any], large: Mapping[str, Any], family: Family) -> float:
    if family.scales_deviance:  # by the larger model's dispersion, as R's `anova` does
        return max(float((small["deviance"] - large["deviance"]) / large["dispersion"]), 0.0)
    return max(2 * float(large["log_likelihood"] - small["log_likelihood"]), 0.0)


def _outcome_of(formula: Formula) -> object:
    return tuple(own and own.identity for own in (formula.target, formula.event, formula.start))


def _untestable(first: Fit, second: Fit, df: int, *figures: Mapping[str, Any]) -> str | None:
    small, large = (first.formula, second.formula)[:: -1 if df < 0 else 1]
    if first.problem.weight_kind == "sampling":
        return "with sampling weights there is no likelihood, and AIC does not hold either"
    if first.problem.cluster:
        return "the likelihood takes clustered rows as independent. Use a fit's joint tests"
    if {v.identity for v in small.strata} != {v.identity for v in large.strata}:
        return "their strata differ, and so neither their likelihoods nor their AICs compare"
    if (small.offset and small.offset.identity) != (large.offset and large.offset.identity):
        return "they are not nested, since their offsets differ. Compare their AIC"
    if small.has_intercept > large.has_intercept:
        return "they are not nested, since the larger has no intercept. Compare their AIC"
    if name := _beyond(small, small.terms, large, large.terms):
        return f"they are not nested, since only one has the term {name}. Compare their AIC"
    for effect in small.effects:
        if not any(
            set(map(column_key, effect.group)) == set(map(column_key, other.group))
            and effect.has_intercept <= other.has_intercept
            and not _beyond(small, effect.terms, large, other.terms)
            for other in large.effects
        ):
            name = quote(effect.name)
            return f"they are not nested, by their random effects of {name}. Compare their AIC"
    if any(known["log_likelihood"] is None for known in figures):
        return "a likelihood is not finite"
    return None if df else "they have as many parameters"


def _beyond(small: Formula, own: _Terms, large: Formula, others: _Terms) -> str | None:
    """The first of the small model's terms that none of the others spans."""
    terms = [[large.features[at] for at in term] for term in others]
    for term in ([small.features[at] for at in term] for term in own):
        if not any(_spans(other, term) for other in terms):
            return quote(":".join(variable.name for variable in term))
    return None


def _spans(large: Sequence[Variable], small: Sequence[Variable]) -> bool:
    """A spline of a number, and its levels, span the number too."""

    def covers(a: Variable, b: Variable) -> bool:
        is_plain = b.knots is None and (b.use != "factor" or a.use == "factor")
        return a.identity == b.identity or (is_plain and a.steps == b.steps and _is_wider(a, b))

    return len(large) == len(small) and all(any(covers(a, b) for a in large) for b in small)


def _is_wider(a: Variable, b: Variable) -> bool:
    return a.use == "factor" or a.knots is not None or b.use == "number"
