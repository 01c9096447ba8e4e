"""The report's figures of a run. They draw numbers only, never a user's text."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from matplotlib.ticker import EngFormatter, MaxNLocator

from peerd.report.records import Line, Outcome, Topology

BLUE, ORANGE, GREY = "#1f6fb5", "#e07b00", "#b4b4b4"
_MOST_MARKS, _MOST_SPARE_EDGES, _MOST_LABELS = 400, 200, 48
WIDTH = 9.6


def convergence(lines: Sequence[Line]) -> Figure:
    figure = Figure(figsize=(WIDTH, 5.6), layout="constrained")
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    rounds = np.array([line.round for line in lines])
    sent = np.array([sum(line.bytes_sent.values()) for line in lines])
    norms = np.array([line.gradient_norm for line in lines], float)
    losses = np.array([line.loss for line in lines], float)
    syncs = np.flatnonzero([line.sync for line in lines])
    syncs = syncs[:: 1 + syncs.size // _MOST_MARKS]
    epochs = 1 + np.flatnonzero(np.diff([line.epoch for line in lines]))[:_MOST_MARKS]
    for (row, y), (column, x) in itertools.product(
        enumerate((norms, losses)), enumerate((rounds, sent))
    ):
        axes = plain(grid[row, column])
        axes.plot(x, y, color=BLUE, marker="." if len(lines) < 3 else "")
        axes.plot(x[syncs], y[syncs], "o", color=ORANGE, markersize=4, label="sync")
        for at in epochs:
            axes.axvline(x[at], color=GREY, linestyle=":")
    if (norms > 0).any():
        grid[0, 0].set_yscale("log", nonpositive="mask")
    if syncs.size:
        grid[0, 0].legend(frameon=False)
    grid[0, 0].set_ylabel("gradient norm")
    grid[1, 0].set(xlabel="round", ylabel="loss")
    grid[1, 0].xaxis.set_major_locator(MaxNLocator(integer=True))
    grid[1, 1].set_xlabel("sent by this peer")
    grid[1, 1].xaxis.set_major_formatter(EngFormatter("B"))
    grid[1, 1].xaxis.set_major_locator(MaxNLocator(6))
    return figure


def topology(graph: Topology) -> Figure:
    places = _lay_out(graph)
    depth = max(-y for _, y in places.values())
    figure = Figure(figsize=(WIDTH, min(1.2 + 0.9 * depth, 9)), layout="constrained")
    axes = figure.subplots()
    in_tree = {frozenset(edge) for edge in graph.tree}
    edges = itertools.combinations(graph.peers, 2) if graph.edges is None else graph.edges
    spare = [edge for edge in edges if frozenset(edge) not in in_tree]
    for a, b in spare if len(spare) <= _MOST_SPARE_EDGES else ():
        left, right = sorted((places[a], places[b]))
        # Curved, or it would pass through the peers between its ends.
        bend = {"arrowstyle": "-", "connectionstyle": "arc3,rad=0.12"}
        axes.add_patch(FancyArrowPatch(left, right, color=GREY, **bend))  # type: ignore[arg-type]
    for a, b in graph.tree:
        axes.plot(*zip(places[a], places[b], strict=True), color=BLUE, linewidth=2)
    labelled = len(places) <= _MOST_LABELS
    for peer, (x, y) in places.items():
        if labelled:
            box = {"boxstyle": "round,pad=0.4", "facecolor": "white", "edgecolor": BLUE}
            axes.text(x, y, str(peer), ha="center", va="center", bbox=box, size=9)
        else:
            axes.plot(x, y, ".", color=BLUE)
    right_edge = max(x for x, _ in places.values())
    margin = max(0.5, 4 - right_edge / 2)
    axes.set(xlim=(-margin, right_edge + margin), ylim=(-depth - 0.7, 0.4))
    axes.axis("off")
    return figure


def time_spent(outcomes: Sequence[Outcome]) -> Figure:
    figure = Figure(figsize=(WIDTH, min(1.1 + 0.3 * len(outcomes), 12)), layout="constrained")
    axes = plain(figure.subplots())
    rows, left = np.arange(len(outcomes)), np.zeros(len(outcomes))
    for key, label, colour in (
        ("load", "loading", "#6d6d6d"),
        ("wait", "waiting to meet", GREY),
        ("gradient", "gradients", BLUE),
        ("network", "network and other peers", ORANGE),
        ("other", "codecs, steps, the rest", "#5aa469"),
    ):
        seconds = np.array([(o.seconds | o.solve_seconds).get(key, 0.0) for o in outcomes])
        axes.barh(rows, seconds, left=left, label=label, color=colour)
        left += seconds
    every = 1 + len(outcomes) // _MOST_LABELS
    axes.set_yticks(rows[::every], [f"peer {o.peer}" for o in outcomes[::every]])
    axes.set_xlabel("seconds")
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    return figure


def plain(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _lay_out(graph: Topology) -> dict[int, tuple[float, float]]:
    """The root on top, the leaves in a row, and each parent above the middle of its children."""
    children = defaultdict(list)
    for parent, child in graph.tree:
        children[parent].append(child)
    below = {child for _, child in graph.tree}
    pending = [(peer, 0) for peer in graph.peers if peer not in below]
    depths: dict[int, int] = {}
    while pending:  # depth first, without recursion: a line can be 1,024 peers long
        peer, depth = pending.pop()
        depths[peer] = depth
        pending += [(child, depth + 1) for child in children[peer] if child not in depths]
    across: dict[int, float] = {}
    leaves = itertools.count()
    for peer in reversed(depths):
        under = [across[child] for child in children[peer]]
        across[peer] = (min(under) + max(under)) / 2 if under else next(leaves)
    return {peer: (across[peer], -depth) for peer, depth in depths.items()}
