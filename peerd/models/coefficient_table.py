"""The coefficient table."""

import itertools
import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerd.core.tabulation import Display
from peerd.core.vectors import Vector
from peerd.models.families import Family
from peerd.models.fit_statistics import Statistics
from peerd.models.wald import wald_test

INTERCEPT = "(intercept)"
_WARNING = "Warning: "
_COUNTS = ("rows", "events", "clusters")


class Layout(NamedTuple):
    """What the table calls things."""

    target: str | None
    classes: Sequence[object]
    features: Sequence[str]
    labels: Sequence[str] | None  # of the features, if a codebook has any
    terms: Sequence[tuple[str, str, int]]  # each one's name, label and number of features
    has_intercept: bool
    references: Sequence[str]  # levels that have no feature
    notes: Sequence[str]


class Summary(dict[str, NDArray[Any]]):
    """The table's columns by name, so `pandas.DataFrame(summary)` works. It prints as a table.

    `statistics` has the figures under it, `notes` the sentences, and `tests` the joint ones.
    """

    def __init__(
        self,
        labels: dict[str, Sequence[object]],
        estimate: Vector,
        covariance: Vector | None,
        *,
        title: str,
        degrees: float | None,
        ratio: str | None,
        statistics: dict[str, float],
        notes: list[str],
    ) -> None:
        """With `degrees` of freedom the tests are t's, and else the normal distribution's."""
        with np.errstate(all="ignore"):
            error = estimate * math.nan if covariance is None else np.sqrt(covariance.diagonal())
            statistic = estimate / error
        p_values, reach = _tails(statistic, degrees)
        super().__init__(
            {name: np.array(values) for name, values in labels.items()},
            estimate=estimate,
            std_error=error,
            statistic=statistic,
            p_value=p_values,
            conf_low=estimate - reach * error,
            conf_high=estimate + reach * error,
        )
        if ratio is not None:
            known = np.where(np.isnan(error) & (covariance is not None), math.nan, estimate)
            with np.errstate(over="ignore"):
                ratios = np.exp([known, self["conf_low"], self["conf_high"]])
            self.update(zip(("ratio", "ratio_low", "ratio_high"), ratios, strict=True))
        self.title, self.ratio, self.statistics, self.notes = title, ratio, statistics, notes
        self.has_errors, self.tests = covariance is not None, dict[str, dict[str, float]]()
        self.term_labels: dict[str, str] = {}
        self._labels, self._test = list(labels), "z" if degrees is None else "t"

    def cells(self) -> list[list[str]]:
        """The table as text, with its header first."""
        columns = {name: [str(label) for label in self[name]] for name in self._labels}
        columns["term"] = [str(label) for label in self.get("label", self["term"])]
        columns["estimate"] = [rounded(value, 6) for value in self["estimate"]]
        low, high = self["conf_low"], self["conf_high"]
        if self.has_errors:
            columns["std. error"] = [rounded(value, 4) for value in self["std_error"]]
            columns[self._test] = [rounded(value, 3) for value in self["statistic"]]
            columns["p"] = list(map(chance, self["p_value"]))
            columns["95% interval"] = list(map(interval, low, high))
        if self.ratio is not None:
            columns[self.ratio] = [rounded(value, 4) for value in self["ratio"]]
            if self.has_errors:
                ends = self["ratio_low"], self["ratio_high"]
                columns["its 95% interval"] = list(map(interval, *ends))
        return [list(columns), *map(list, zip(*columns.values(), strict=True))]

    def display(self) -> Display:
        """Where room is short, a ratio's interval stands for the coefficient's."""
        header, *rows = self.cells()
        has_ratio = self.ratio is not None
        spare = [self._test, *["95% interval"] * has_ratio, "std. error"] * self.has_errors
        warned = [note for note in self.notes if note.startswith(_WARNING)]
        figures = [
            f"{name} {value:,.10g}"
            if name.split(" (")[0] in _COUNTS
            else f"{name} {_figure(value)}"
            for name, value in self.statistics.items()
        ]
        return Display(
            self.title,
            header,
            rows,
            figures,
            notes=[note for note in self.notes if note not in warned],
            warnings=[note.removeprefix(_WARNING).removesuffix(".") for note in warned],
            labels=len(self._labels),
            spare=list(map(header.index, spare)),
            minor=[header.index("estimate")] * (has_ratio and self.has_errors),
        )

    def footer(self) -> str:
        return ", ".join(self.display().figures)

    def __str__(self) -> str:
        return str(self.display())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.display().html()


def tabulate(
    family: Family,
    layout: Layout,
    intercept: Vector,
    coef: Vector,
    covariance: Vector | None,
    statistics: Statistics | None,
    title: str,
) -> Summary:
    """The `intercept` and `coef` are a saved model's."""
    names, held = [INTERCEPT, *layout.features], statistics.held if statistics else ()
    worded, classes = [INTERCEPT, *(layout.labels or layout.features)], layout.classes
    shown = np.delete(np.arange(len(names)), [1 + index for index in held])
    shown = shown if family.has_intercept and layout.has_intercept else shown[1:]
    weights = np.column_stack([intercept[: len(coef)], coef])
    if family.is_ordered:
        between = [f"{below}|{above}" for below, above in itertools.pairwise(classes)]
        shown = np.append(shown[1:], len(names) + np.arange(len(between)))
        names, worded, weights = (
            names + between,
            worded + between,
            np.append(weights, -intercept)[None],
        )
        title, classes = f"{title}: {' < '.join(map(str, classes))}", ()
    estimate = family.contrast(weights)[:, shown]
    labels: dict[str, Sequence[object]] = {"term": [names[at] for at in shown] * len(estimate)}
    if len(classes) > 2:
        labels = {"class": [label for label in classes[1:] for _ in shown], **labels}
    if classes:
        title += f": {classes[1] if len(classes) == 2 else 'each class'} against {classes[0]}"
    degrees, figures, notes = None, {}, ["This model was saved without the statistics of its fit."]
    if statistics is not None:
        if family.uses_t and statistics.standard_errors == "classical" and not statistics.mixed:
            degrees = statistics.rows - statistics.parameters
        references = [*layout.references, *(worded[1 + at] for at in held)]
        figures, notes = _figures(statistics), _notes(statistics, references, layout.notes)
        if statistics.strata:
            notes.insert(0, f"Stratified by {' and '.join(statistics.strata)}.")
    owners = np.repeat(np.arange(-1, len(layout.terms)), [1, *(n for *_, n in layout.terms)])
    owners = np.pad(owners, (0, len(names) - len(owners)), constant_values=-1)[shown]
    tests = {
        name: wald_test(
            label, np.tile(owners == at, len(estimate)), estimate.ravel(), covariance, degrees
        )
        for at, (name, label, _) in enumerate(layout.terms)
        if name and covariance is not None and np.count_nonzero(owners == at) > 1
    }
    summary = Summary(
        labels,
        estimate.reshape(-1),
        covariance,
        title=title,
        degrees=degrees,
        ratio=family.ratio,
        statistics=figures,
        notes=[*map(str, tests.values()), *notes],
    )
    if family.is_ordered:  # a threshold has no ratio
        for name in ("ratio", "ratio_low", "ratio_high"):
            summary[name][-len(intercept) :] = math.nan
    summary.tests = {name: test.figures() for name, test in tests.items()}
    summary.term_labels = {name: label for name, label, _ in layout.terms}
    if layout.labels:
        summary["label"] = np.array([worded[at] for at in shown] * len(estimate))
    return summary


def _figures(statistics: Statistics) -> dict[str, float]:
    figures = {
        "rows": statistics.rows,
        "log-likelihood": statistics.log_likelihood,
        "deviance": statistics.deviance,
        "AIC": statistics.aic,
        **statistics.scores,
        **({} if statistics.clusters is None else {"clusters": statistics.clusters}),
        **(statistics.mixed.figures() if statistics.mixed else {}),
    }
    return {name: math.nan if value is None else value for name, value in figures.items()}


def _notes(statistics: Statistics, references: list[str], more: Sequence[str]) -> list[str]:
    if penalty := statistics.penalty():
        notes = [
            f"The fit is penalised ({penalty}), so its estimates are shrunk towards 0 and have no "
            'standard errors. For those, fit with standard_errors = "classical" and no penalty.'
        ]
    elif statistics.standard_errors is None:
        notes = ["There are no standard errors: the fit did not converge, or was not checked."]
    else:
        notes = [f"Standard errors are {statistics.errors('classical')}."]
    notes += statistics.mixed.notes() if statistics.mixed else []
    if statistics.weight_kind != "frequency":
        notes.append(f"The rows have {statistics.weight_kind} weights.")
    if (pooled := statistics.pooled) and (pooled.rows_dropped or pooled.cells_filled):
        notes.append(f"Missing values, over all sites: {pooled}.")
    if references:
        notes.append(f"Reference levels: {', '.join(references)}.")
    return [*notes, *more, *(f"{_WARNING}{warning}." for warning in statistics.warnings)]


def _tails(statistic: Vector, degrees: float | None) -> tuple[Vector, float]:
    """Two-sided p-values, and how many standard errors a 95% interval reaches."""
    if degrees is None:
        chances = [math.erfc(abs(value) / math.sqrt(2)) for value in statistic.tolist()]
        return np.array(chances), NormalDist().inv_cdf(0.975)
    from scipy.special import stdtr, stdtrit

    return 2 * stdtr(degrees, -np.abs(statistic)), float(stdtrit(degrees, 0.975))


def rounded(value: float, digits: int) -> str:
    return "-" if math.isnan(value) else f"{value:#.{digits}g}".rstrip(".")


def chance(p_value: float) -> str:
    return "<1e-300" if p_value < 1e-300 else rounded(p_value, 2)


def _figure(value: float) -> str:
    return f"{value:,.2f}" if 10 <= abs(value) < 1e12 else rounded(value, 4)


def interval(low: float, high: float) -> str:
    return "-" if math.isnan(low) else f"{rounded(low, 4)} to {rounded(high, 4)}"
