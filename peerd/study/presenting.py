"""Each kind of answer as a table for people, in a terminal, a notebook or the report."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from peerd.core.tabulation import Display
from peerd.models.coefficient_table import chance, interval, rounded
from peerd.models.model import Model
from peerd.study.proportional_hazards import GLOBAL
from peerd.study.table_one import count, table_one

_SCORES = {"auc": "AUC", "brier": "Brier score", "r2": "R²", "rmse": "RMSE"}


class Answered(Protocol):
    """What is shown of an `Answer`. A hidden value is NaN in `table`, and None in `statistics`."""

    @property
    def status(self) -> str: ...
    @property
    def request(self) -> str: ...
    @property
    def message(self) -> str: ...
    @property
    def kind(self) -> str: ...
    @property
    def title(self) -> str: ...
    @property
    def methods(self) -> str: ...
    @property
    def rows(self) -> float | None: ...
    @property
    def warnings(self) -> list[str]: ...
    @property
    def statistics(self) -> Mapping[str, Any]: ...
    @property
    def table(self) -> Mapping[str, Any]: ...
    @property
    def model(self) -> Model | None: ...


def presented(answer: Answered) -> Display:
    if answer.status != "done":
        return Display(f"{answer.status}: {answer.message}")
    display = _KINDS.get(answer.kind, _plain) if answer.model is None else _fit
    return replace(display(answer), warnings=answer.warnings)


def _rows(answer: Answered, *names: str) -> list[Any]:
    return list(zip(*(answer.table[name].tolist() for name in names), strict=True))


def _shown(value: float | None, form: str) -> str:
    return "" if value is None or math.isnan(value) else format(value, form)


def _totals(answer: Answered) -> list[str]:
    known = {"rows": answer.rows, "events": answer.statistics.get("events")}
    return [f"{name} {count(value)}" for name, value in known.items() if value is not None]


def _test(statistic: float | None, df: float | None, p_value: float | None) -> list[str]:
    is_known = p_value is not None and not math.isnan(p_value)
    return [_shown(statistic, ".2f"), count(df), chance(p_value or 0.0) * is_known]


def p_equals(p_value: float) -> str:
    return f"p = {chance(p_value)}".replace("= <", "< ")


def _plain(answer: Answered) -> Display:
    """For a kind that has no layout of its own."""
    rows = [
        [cell if isinstance(cell, str) else _shown(cell, ".6g") for cell in row]
        for row in _rows(answer, *answer.table)
    ]
    return Display(answer.title, list(answer.table), rows, _totals(answer))


def _fit(answer: Answered) -> Display:
    assert answer.model is not None
    summary = answer.model.summary()
    if not (tests := answer.statistics.get("proportional_hazards")):
        return summary.display()
    names = summary.term_labels | {GLOBAL: "all terms"}
    rows = [[names.get(term, term), *_test(**test)] for term, test in tests.items()]
    note = "A small p suggests that the hazard ratio changes with time."
    drift = Display("test of proportional hazards", ["term", "χ²", "df", "p"], rows, notes=[note])
    return replace(summary.display(), further=[drift])


def _flow(answer: Answered) -> Display:
    rows = [
        [step, count(excluded) * bool(at), count(left)]
        for at, (step, excluded, left) in enumerate(_rows(answer, "step", "excluded", "rows"))
    ]
    return Display(answer.title, ["step", "excluded", "rows left"], rows)


def _describe(answer: Answered) -> Display:
    return table_one(answer.title, answer.table, answer.statistics)


def _compare(answer: Answered) -> Display:
    names = "formula", "parameters", "log_likelihood", "aic", "statistic", "df", "p_value"
    rows = [
        [f"{at}. {text}", count(size), _shown(fit, ",.2f"), _shown(aic, ",.2f"), *_test(*test)]
        for at, (text, size, fit, aic, *test) in enumerate(_rows(answer, *names), 1)
    ]
    header = ["model", "parameters", "log-likelihood", "AIC", "χ²", "df", "p"]
    note = "Each likelihood-ratio test is against the model before."
    return Display(answer.title, header, rows, _totals(answer), [note], spare=[2, 1])


def _time(value: float | None) -> str:
    return "-" if value is None else format(value, ".4g" if value < 1000 else ".0f")


def _survival(answer: Answered) -> Display:
    known, notes = answer.statistics, []
    medians = []
    for name, own in known["groups"].items():
        median, low, high = (_time(own[key]) for key in ("median", "conf_low", "conf_high"))
        ends = "-" if low == high == "-" else f"{low} to {high}"
        medians.append([name, count(own["rows"]), count(own["events"]), median, ends])
    if any("-" in (row[3], *row[4].split()) for row in medians):
        notes.append("A dash is a time that was not reached, or that may not be shown.")
    if (test := known.get("log_rank")) and test["p_value"] is not None:
        statistic, df, _ = _test(test["statistic"], test["df"], None)
        notes.append(f"Log-rank test: χ² = {statistic} on {df} df, {p_equals(test['p_value'])}.")
    steps, before = [], None
    names = "group", "time", "at_risk", "events", "survival", "conf_low", "conf_high"
    for group, time, at_risk, events, share, *band in _rows(answer, *names):
        ends = "" if math.isnan(sum(band)) else "{:.3f} to {:.3f}".format(*band)
        counts = f"{time:.6g}", count(at_risk), count(events)
        steps.append([group * (group != before), *counts, _shown(share, ".3f"), ends])
        before = group
    curve = Display(
        f"Kaplan-Meier estimates, by {known['labels']['time']}",
        ["group", "time", "at risk", "events", "survival", "95% interval"],
        steps,
        notes=["Events are those since the time before."],
        minor=[3],
    )
    header = ["group", "rows", "events", "median", "95% interval"]
    return Display(answer.title, header, medians, notes=notes, further=[curve] * bool(steps))


def _by_site(answer: Answered) -> Display:
    known, rows = answer.statistics, []
    ratio = known.get("ratio")
    names = "site", "rows", "weight", "note", "std_error", "estimate", "conf_low", "conf_high"
    for site, size, weight, note, error, *three in _rows(answer, *names):
        with np.errstate(over="ignore"):
            centre, low, high = np.exp(three) if ratio else three
        cells = [rounded(three[0], 4), rounded(error, 4), *[rounded(centre, 4)] * bool(ratio)]
        cells += [interval(low, high), _shown(weight / 100, ".1%")]
        rows.append([site, count(size), *([*[""] * (len(cells) - 2), note, ""] if note else cells)])
    header = ["site", "rows", "estimate", "std. error", *filter(None, [ratio]), "95% interval"]
    forms = {"tau2": "τ² = {:.4g}", "i2": "I² = {:.1f}%", "q": "Q = {:.2f}"}
    parts = [form.format(known[key]) for key, form in forms.items() if known.get(key) is not None]
    parts += [] if known.get("q_p_value") is None else [p_equals(known["q_p_value"])]
    notes = [f"Heterogeneity: {', '.join(parts)}."] * bool(parts)
    spare = [3, 2] if ratio else [3]
    return Display(answer.title, [*header, "weight"], rows, notes=notes, spare=spare, minor=[1])


def _validate(answer: Answered) -> Display:
    scores = [name for name in answer.table if name not in ("site", "rows", "note")]
    rows = [
        [site, note or count(size), *("" if math.isnan(x) else rounded(x, 3) for x in values)]
        for site, note, size, *values in _rows(answer, "site", "note", "rows", *scores)
    ]
    words = [_SCORES.get(name, name.replace("_", " ")) for name in scores]
    return Display(answer.title, ["site", "rows", *words], rows, minor=[1] * (len(scores) > 3))


_KINDS: dict[str, Callable[[Answered], Display]] = {
    "flow": _flow,
    "describe": _describe,
    "compare": _compare,
    "survival": _survival,
    "by_site": _by_site,
    "validate": _validate,
}
