"""The sentences that say how an answer came about, for a paper's methods."""

from collections.abc import Sequence

from peerd.models.fit_statistics import Statistics
from peerd.models.model import Model
from peerd.models.problem import ProblemConfig

_NAMES = {"cox": "Cox proportional hazards", "poisson": "Poisson"}
_NAMES |= {"negative_binomial": "negative binomial", "ordinal": "proportional-odds ordinal"}


def counted(count: float, noun: str) -> str:
    return f"{count:,.10g} {noun}{'' if count == 1 else 's'}"


def joined(parts: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def rows_where(rows: float, filters: Sequence[str]) -> str:
    texts = [" ".join(text.split()) for text in filters]
    return counted(rows, "row") + f" where {'; and '.join(texts)}" * bool(texts)


def model_name(problem: ProblemConfig) -> str:
    return _named(problem.model, is_mixed=bool(problem.effects))


def _named(kind: str, *, is_mixed: bool) -> str:
    return f"{'mixed-effects ' * is_mixed}{_NAMES.get(kind, kind)} regression"


def events_of(known: Statistics) -> float | None:
    """Where weights are no frequencies, only a Cox model's figure is a number of events."""
    is_count = known.weight_kind == "frequency" or known.strata is not None
    return known.scores.get("events") if is_count else None


def of_fit(model: Model, problem: ProblemConfig) -> str:
    name = f"{model_name(problem)} ({problem.formula or f'of {problem.target}'})"
    return _methods(model, name, problem.where, problem.weights, problem.site_effects)


def of_saved(model: Model) -> str:
    """From what a model's file records, which for an early one is too little."""
    if model.statistics is None or model.table is None:
        return ""
    extras, target = model.extras, model.table.target
    name = _named(model.kind, is_mixed=model.statistics.mixed is not None)
    if what := extras.recipe.formula or (target and f"of {target}"):
        name += f" ({what})"
    return _methods(model, name, extras.recipe.where, extras.roles.weights, bool(extras.sites))


def _methods(
    model: Model, name: str, where: Sequence[str], weights: str | None, site_effects: bool
) -> str:
    known = model.statistics
    assert known is not None
    text = f"A {name} was fitted to {rows_where(known.rows, where)}"
    if events := events_of(known):
        text += f", with {counted(events, 'event')}"
    sentences = [text]
    if dropped := known.pooled and known.pooled.rows_dropped:
        sentences.append(f"Missing values excluded {counted(dropped, 'further row')}")
    if known.pooled and known.pooled.cells_filled:
        sentences.append("Missing numbers were replaced by the pooled mean")
    if weights:
        sentences.append(f"Rows have the {known.weight_kind} weights {weights}")
    if known.strata is not None:
        strata = f", and the baseline hazard is stratified by {joined(known.strata)}"
        sentences.append("Ties are handled by Efron's method" + strata * bool(known.strata))
    if mixed := known.mixed:
        groups = [f"{group} ({counted(n, 'cluster')})" for group, n in mixed.clusters.items()]
        sentences.append(
            f"It has random effects for {joined(groups)}, and is fitted by {mixed.fitted_by()}"
        )
    if site_effects:
        sentences.append("Each site has its own intercept")
    if penalty := known.penalty():
        sentences.append(f"The fit is penalised ({penalty}), and has no standard errors")
    elif known.standard_errors:
        kind = known.errors("model-based")
        kind += f", over {counted(known.clusters, 'cluster')}" if known.clusters else ""
        sentences.append(f"Standard errors are {kind}, with 95% Wald intervals")
    return ". ".join(sentences) + "."
