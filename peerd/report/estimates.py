"""The report's figures of a model: its coefficients, its penalty's curve and survival."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from peerd.core.text import printable
from peerd.core.vectors import Vector
from peerd.models.coefficient_table import INTERCEPT, Curve, Summary
from peerd.report.charts import BLUE, GREY, ORANGE, WIDTH, plain

_MOST_TERMS, _MOST_CURVES, _MOST_STEPS = 60, 12, 2000


def forest(summary: Summary) -> Figure | None:
    """The terms that have an interval, but for intercepts, whose scale is another."""
    names = summary["term"]
    shown = np.flatnonzero(np.isfinite(summary["std_error"]) & (names != INTERCEPT))[:_MOST_TERMS]
    if not len(shown):
        return None
    names = summary.get("label", names)
    labels = [
        _label(f"{summary['class'][at]}: {names[at]}" if "class" in summary else names[at])
        for at in shown
    ]
    centre, low, high = (summary[key][shown] for key in ("estimate", "conf_low", "conf_high"))
    figure = Figure(figsize=(WIDTH, 0.9 + 0.3 * len(shown)), layout="constrained")
    axes, rows = plain(figure.subplots()), np.arange(len(shown))
    as_ratios = summary.ratio is not None and max(-low.min(), high.max()) < 50
    if as_ratios:
        centre, low, high = np.exp([centre, low, high])
        axes.set_xscale("log")
        is_narrow = high.max() < 30 * low.min()
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("{x:g}" if is_narrow else "")
    axes.axvline(float(as_ratios), color=GREY)
    axes.hlines(rows, low, high, color=BLUE)
    axes.plot(centre, rows, "s", color=BLUE, markersize=5)
    axes.set_yticks(rows, labels, parse_math=False)
    axes.set_xlabel(f"{summary.ratio if as_ratios else 'estimate'}, with its 95% interval")
    axes.set_ylim(len(shown) - 0.5, -0.5)
    return figure


def validation(curve: Curve) -> Figure:
    figure = Figure(figsize=(WIDTH, 3.4), layout="constrained")
    axes, best = plain(figure.subplots()), int(np.argmin(curve.deviances))
    axes.plot(curve.penalties, curve.deviances, ".-", color=BLUE)
    axes.plot(curve.penalties[best], curve.deviances[best], "o", color=ORANGE)
    axes.set(xscale="log", xlabel=curve.key, ylabel="held-out deviance, for a row")
    return figure


def survival(curves: Mapping[str, tuple[Vector, Vector]]) -> Figure:
    figure = Figure(figsize=(WIDTH, 4.2), layout="constrained")
    axes = plain(figure.subplots())
    for name, (times, shares) in list(curves.items())[:_MOST_CURVES]:
        at = np.unique(np.linspace(0, len(times) - 1, _MOST_STEPS).astype(int))
        axes.step([0, *times[at]], [1, *shares[at]], where="post", label=_label(name))
    axes.set(xlabel="time", ylabel="survival", ylim=(0, 1.02))
    for text in axes.legend(frameon=False).get_texts():
        text.set_parse_math(False)
    return figure


def _label(text: str) -> str:
    return printable(text if len(text) <= 40 else text[:39] + "…")
