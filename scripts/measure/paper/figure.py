"""The two panels of the paper's Figure 1, and the trigger beside fixed periods."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from runs import ITERATIONS, Curves


def draw(results: list[Curves], path: Path) -> None:
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    iterations, syncs, periods = figure.subplots(1, 3, sharey=True)
    for i, curves in enumerate(results):
        colour = f"C{i}"
        iterations.semilogy(curves.by_iteration, color=colour, label=f"ε = {curves.epsilon:g}")
        syncs.semilogy(curves.by_sync, color=colour)
        for axes in (iterations, syncs):
            axes.semilogy(curves.igdds, "--", color=colour, linewidth=1)
        spent = [ITERATIONS / period for period in curves.periodic]
        periods.loglog(spent, list(curves.periodic.values()), ".-", color=colour, linewidth=1)
        periods.plot(curves.syncs[-1], curves.by_iteration[-1], "*", color=colour, markersize=13)
        best = curves.best_period
        periods.plot(ITERATIONS / best, curves.periodic[best], "o", color=colour, mfc="none", ms=11)
    for axes in (iterations, syncs):
        axes.semilogy(results[0].gd, color="black", linewidth=0.8)

    def key(label: str, **style: object) -> Line2D:
        return Line2D([], [], label=label, **{"color": "black", "mfc": "none", **style})

    iterations.legend(frameon=False)
    methods = key("Algorithm 1"), key("IGDDS", ls="--", lw=1), key("exact GD", lw=0.8)
    syncs.legend(handles=methods, frameon=False)
    schedules = (
        key("the trigger", marker="*", ls="", ms=11, mfc="black"),
        key("fixed periods", marker=".", lw=1, mfc="black"),
        key("the best period", marker="o", ls="", ms=9),
    )
    periods.legend(handles=schedules, frameon=False)
    floor = results[0].by_iteration[-1]
    iterations.set(ylabel="mean of f(x) − f*", ylim=(floor / 100, 5 * results[0].gd[0]))
    iterations.set(title="(a) error against iterations", xlabel="iterations")
    syncs.set(title="(b) error against syncs", xlabel="syncs")
    periods.set(title=f"(c) error after {ITERATIONS} iterations", xlabel="syncs spent")
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=90)
