"""The figures of a plan's answers. They draw only what was released."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from peerd.report.charts import BLUE, GREY, plain
from peerd.report.estimates import NARROW, forest_plot, intervals, label
from peerd.report.pictures import Picture, picture
from peerd.study.presenting import Answered
from peerd.study.table_one import count

_COLOURS = (BLUE, "#c25e00", "#2d8a4e", "#a23b91", "#555555", "#c42f2f", "#008c99", "#8a6d00")
_MOST_HISTOGRAMS, _MOST_SITES, _MOST_STEPS, _MOST_MARKS = 40, 60, 20, 40
FILES = re.compile(r"(flow|forest|kaplan-meier|calibration|histogram-\d+-[\w-]*)\.svg")


def plots_of(answer: Answered) -> list[Picture]:
    if answer.model is not None:
        return forest_plot(answer.model.summary())
    draw = _KINDS.get(answer.kind) if answer.status == "done" else None
    return list(draw(answer)) if draw else []


def _flow(answer: Answered) -> Iterator[Picture]:
    steps, left, excluded = (answer.table[key].tolist() for key in ("step", "rows", "excluded"))
    if not 1 < len(steps) <= _MOST_STEPS:
        return
    figure = Figure(figsize=(NARROW, 0.85 * len(steps) - 0.3))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 1), ylim=(len(steps) - 0.68, -0.32))
    axes.axis("off")
    box = {"boxstyle": "round,pad=0.45", "facecolor": "white", "edgecolor": BLUE}
    arrow = {"arrowstyle": "-|>", "color": "#555555", "shrinkA": 0, "shrinkB": 0}
    for at, step in enumerate(steps):
        size = f"{count(left[at])} rows" if count(left[at]) else "not shown"
        axes.text(0.14, at, size, ha="center", va="center", bbox=box)
        if at:
            axes.annotate("", (0.14, at - 0.16), (0.14, at - 0.84), arrowprops=arrow)
            axes.annotate("", (0.3, at - 0.5), (0.14, at - 0.5), arrowprops=arrow)
            text = f"{count(excluded[at]) or 'some'} excluded, not meeting\n{label(step, 36, 2)}"
            aside = box | {"edgecolor": GREY}
            axes.text(0.315, at - 0.5, text, va="center", bbox=aside, parse_math=False)
    yield picture("flow", figure, "The rows that are left after each criterion.")


def _histograms(answer: Answered) -> Iterator[Picture]:
    known = answer.statistics
    for at, (name, bins) in enumerate([*known["histograms"].items()][:_MOST_HISTOGRAMS], 1):
        figure = histogram(known["labels"].get(name, name), bins["edges"], bins["counts"])
        stem = f"histogram-{at}-{re.sub(r'[^a-z0-9]+', '-', name.lower())[:40].strip('-')}"
        caption = "All groups together. A pale bar holds all rows beyond its edge."
        yield picture(stem, figure, caption, is_small=True)


def histogram(name: str, edges: Sequence[float], counts: Sequence[float]) -> Figure:
    """A bar's area is its count, as bins may have been joined. The open two get the least width."""
    step = min(np.diff(edges), default=abs(edges[0]) or 1.0)
    ends = np.array([edges[0] - step, *edges, edges[-1] + step])
    figure = Figure(figsize=(3.5, 2.4), layout="constrained")
    axes, widths = plain(figure.subplots()), np.diff(ends)
    colours = ["#b9d3ea", *[BLUE] * (len(edges) - 1), "#b9d3ea"]
    heights = np.array(counts, float) * step / widths
    axes.bar(ends[:-1], heights, widths, align="edge", color=colours, edgecolor="white")
    axes.set_xticks([edges[at] for at in _spaced(edges, (ends[-1] - ends[0]) / 6.5)])
    axes.set_xlabel(label(name, 34, 2), parse_math=False)
    axes.set_ylabel(f"rows per {step:.6g}" if len(edges) > 1 else "rows")
    return figure


def _kaplan_meier(answer: Answered) -> Iterator[Picture]:
    groups = list(answer.statistics["groups"])
    if len(answer.table["time"]) and answer.table["time"].any():
        name = answer.statistics["labels"]["time"]
        caption = (
            "Kaplan-Meier estimates at the released times, with their 95% intervals. "
            "The lines only join them."
        )
        if len(groups) > len(_COLOURS):
            caption += f" Of {len(groups)} groups, the first {len(_COLOURS)} are drawn."
        figure = kaplan_meier(answer.table, groups[: len(_COLOURS)], name)
        yield picture("kaplan-meier", figure, caption)


def kaplan_meier(table: Mapping[str, Any], groups: Sequence[str], time: str) -> Figure:
    heights, times = [3.0, 0.2 + 0.4 * len(groups)], np.unique(table["time"])
    figure = Figure(figsize=(NARROW, 0.5 + sum(heights)), layout="constrained")
    axes, below = figure.subplots(2, height_ratios=heights)
    marked, span = times[_spaced(times.tolist(), times[-1] / 7.5)], float(times[-1])
    limits, edge = (-0.05 * span, 1.05 * span), below.get_yaxis_transform()
    below.text(0, -0.9, "Number at risk", transform=edge, va="center", weight="bold")
    for at, (group, colour) in enumerate(zip(groups, _COLOURS, strict=False)):
        own = {key: column[table["group"] == group] for key, column in table.items()}
        marker = "o" * (len(times) <= _MOST_MARKS)
        axes.plot(own["time"], own["survival"], color=colour, marker=marker, markersize=3.5)
        band = own["time"], own["conf_low"], own["conf_high"]
        axes.fill_between(*band, color=colour, alpha=0.15, linewidth=0)
        style: dict[str, Any] = {"color": colour, "va": "center", "parse_math": False}
        below.text(0, 2 * at + 0.1, label(group, 44, 1), transform=edge, **style)
        for when, number in zip(own["time"], own["at_risk"], strict=True):
            if when in marked:
                below.text(when, 2 * at + 1, count(number), ha="center", **style)
    plain(axes).set(xlim=limits, ylim=(0, 1.03), xticks=marked, ylabel="survival")
    axes.set_xlabel(label(time, 50, 2), parse_math=False)
    below.set(xlim=limits, ylim=(2 * len(groups) - 0.5, -1.4))
    below.axis("off")
    return figure


def _sites(answer: Answered) -> Iterator[Picture]:
    table = answer.table
    shown = [*np.flatnonzero(np.isfinite(table["estimate"][:-1]))]
    if not shown:
        return
    caption = (
        "A forest plot of the sites' own estimates. A square's area is its site's weight, "
        "and the diamond is the pooled estimate."
    )
    if len(shown) > _MOST_SITES:
        caption += f" Of {len(shown)} sites, the first {_MOST_SITES} are drawn."
    rows = [*shown[:_MOST_SITES], -1]
    three = np.array([table[key][rows] for key in ("estimate", "conf_low", "conf_high")])
    ratio, weights = answer.statistics.get("ratio"), table["weight"][rows[:-1]]
    yield picture("forest", intervals(table["site"][rows].tolist(), three, ratio, weights), caption)


def _calibration(answer: Answered) -> Iterator[Picture]:
    if not (points := answer.statistics.get("calibration")):
        return
    figure = Figure(figsize=(NARROW, 3.9), layout="constrained")
    axes, both = (
        plain(figure.subplots()),
        np.array([points["predicted"], points["observed"]], float),
    )
    ends = np.nanmin(both), np.nanmax(both)
    axes.plot(ends, ends, color=GREY, linestyle="--")
    axes.plot(both[0], both[1], "o-", color=BLUE)
    axes.set(xlabel="mean prediction", ylabel="mean observed", aspect="equal")
    caption = (
        "Calibration at the sites that were left out, by tenths of the prediction; small tenths "
        "are joined. On the dashed line, predictions are right on average."
    )
    yield picture("calibration", figure, caption)


def _spaced(values: Sequence[float], gap: float) -> list[int]:
    """The positions of those that leave room for their labels."""
    kept, last = [], -math.inf
    for at, value in enumerate(values):
        if value - last >= gap:
            kept.append(at)
            last = value
    return kept


_KINDS: dict[str, Callable[[Answered], Iterator[Picture]]] = {
    "flow": _flow,
    "describe": _histograms,
    "survival": _kaplan_meier,
    "by_site": _sites,
    "validate": _calibration,
}
