"""The report's figures of a model: its coefficients, its penalty's curve and survival."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from peerd.core.tabulation import wrapped
from peerd.core.vectors import Vector
from peerd.models.coefficient_table import INTERCEPT, Summary
from peerd.models.fit_statistics import Curve
from peerd.report.charts import BLUE, GREY, ORANGE, plain
from peerd.report.pictures import Picture, picture

NARROW = 4.9  # inches: at a phone's width, its text is still 10 pixels high
_MOST_TERMS, _MOST_CURVES, _MOST_STEPS = 60, 12, 2000


def forest_plot(summary: Summary) -> list[Picture]:
    caption = "A forest plot of the table's " + "first " * (len(summary["term"]) > _MOST_TERMS)
    figure = forest(summary)
    return [picture("forest", figure, caption + "terms.")] if figure else []


def forest(summary: Summary) -> Figure | None:
    """The terms that have an interval. Intercepts and thresholds have another scale."""
    names = summary["term"]
    is_known = np.isfinite(summary["std_error"]) & ~np.isnan(summary.get("ratio", 0.0))
    shown = np.flatnonzero(is_known & (names != INTERCEPT))[:_MOST_TERMS]
    if not len(shown):
        return None
    names = summary.get("label", names)
    labels = [
        f"{summary['class'][at]}: {names[at]}" if "class" in summary else names[at] for at in shown
    ]
    three = np.array([summary[key][shown] for key in ("estimate", "conf_low", "conf_high")])
    return intervals(labels, three, summary.ratio)


def intervals(
    names: Sequence[str], three: Vector, ratio: str | None, weights: Vector | None = None
) -> Figure:
    """`three` are the estimates and their ends. With `weights`, the last is the others pooled."""
    labels = [label(name, 24, 3) for name in names]
    pitch = 0.14 + 0.16 * max(text.count("\n") + 1 for text in labels)
    figure = Figure(figsize=(NARROW, 0.8 + pitch * len(names)), layout="constrained")
    axes, rows = plain(figure.subplots()), np.arange(len(names) - (weights is not None))
    as_ratios = ratio is not None and np.abs(three).max() < 50
    centre, low, high = np.exp(three) if as_ratios else three
    axes.axvline(float(as_ratios), color=GREY)
    axes.hlines(rows, low[rows], high[rows], color=BLUE)
    if weights is None:
        axes.plot(centre, rows, "s", color=BLUE, markersize=5)
    else:
        axes.scatter(centre[rows], rows, 110 * weights / weights.max(), BLUE, marker="s")
        corners = [low[-1], centre[-1], high[-1], centre[-1]]
        axes.fill(corners, len(rows) + np.array([0, 0.08, 0, -0.08]) / pitch, color=ORANGE)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if as_ratios:
        _ratio_scale(axes, max(high.max(), 1) / min(low.min(), 1))
    axes.set_yticks(range(len(labels)), labels, parse_math=False)
    axes.set_xlabel(f"{ratio if as_ratios else 'estimate'} (95% interval)")
    axes.set_ylim(len(labels) - 0.5, -0.5)
    return figure


def _ratio_scale(axes: Axes, spread: float) -> None:
    """Logarithmic, with few enough ticks for a narrow plot."""
    axes.set_xscale("log")
    wide = LogLocator(subs=(1, 2, 5)) if spread < 100 else LogLocator(numticks=5)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]) if spread < 6 else wide)
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter("{x:g}")


def validation(curve: Curve) -> Figure:
    figure = Figure(figsize=(NARROW, 3.0), layout="constrained")
    axes, best = plain(figure.subplots()), int(np.argmin(curve.deviances))
    axes.plot(curve.penalties, curve.deviances, ".-", color=BLUE)
    axes.plot(curve.penalties[best], curve.deviances[best], "o", color=ORANGE)
    axes.set(xscale="log", xlabel=curve.key, ylabel="held-out deviance, for a row")
    return figure


def survival(curves: Mapping[str, tuple[Vector, Vector]]) -> Figure:
    figure = Figure(figsize=(NARROW, 3.8), layout="constrained")
    axes = plain(figure.subplots())
    for name, (times, shares) in list(curves.items())[:_MOST_CURVES]:
        at = np.unique(np.linspace(0, len(times) - 1, _MOST_STEPS).astype(int))
        axes.step([0, *times[at]], [1, *shares[at]], where="post", label=label(name, 40, 1))
    axes.set(xlabel="time", ylabel="survival", ylim=(0, 1.02))
    for text in axes.legend(frameon=False).get_texts():
        text.set_parse_math(False)
    return figure


def label(text: str, width: int, most_lines: int) -> str:
    """If it is too long its middle goes, since the end tells a column's levels apart."""
    text = text.translate({0xFFFE: "?", 0xFFFF: "?"})  # which XML cannot hold
    kept = min(len(text), width * most_lines)
    lines = wrapped(text, width)
    while len(lines) > most_lines:
        kept -= 1
        lines = wrapped(f"{text[: kept - kept // 2]}…{text[len(text) - kept // 2 :]}", width)
    return "\n".join(lines)
