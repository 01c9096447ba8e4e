"""The tables, the plot and the cost model, from the measurements."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import median

from cases import Case
from contenders import Record
from cost import predict

Results = dict[Case, Record]


def middle(runs: Sequence[Record], name: str) -> float:
    return float(median(run[name] for run in runs))


def finishers(result: Record) -> dict[str, list[Record]]:
    return {name: runs for name, runs in result["rivals"].items() if runs[0]["reached"]}


def fastest(result: Record) -> tuple[str, list[Record]]:
    """In its first run, which is why it has the most runs."""
    return min(finishers(result).items(), key=lambda r: (-len(r[1]), middle(r[1], "seconds")))


def _table(header: str, rows: Iterable[Iterable[object]]) -> str:
    lines = [header.split("|"), ["---"] * len(header.split("|")), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _comparison(case: Case, result: Record) -> list[object]:
    ours, (name, theirs) = result["peerd"], fastest(result)
    least = min(middle(runs, "bytes") for runs in finishers(result).values())
    speeds = [b["seconds"] / a["seconds"] for a, b in zip(ours, theirs, strict=True)]
    spread = f" ({min(speeds):.1f}–{max(speeds):.1f})" if len(speeds) > 1 else ""
    return [
        f"{case.workload} {case.variant}".strip(),
        case.peers,
        case.link,
        f"`{ours[0]['method']}`",
        f"{middle(ours, 'rounds'):.0f} / {middle(theirs, 'rounds'):.0f}",
        f"{middle(ours, 'bytes') / 1e6:.3f} / {least / 1e6:.3f}",
        f"**{least / middle(ours, 'bytes'):.1f}**",
        f"{middle(ours, 'seconds'):.2f} / {middle(theirs, 'seconds'):.2f}",
        f"**{median(speeds):.2f}**{spread}",
        name,
    ]


def _run(name: str, runs: Sequence[Record]) -> list[object]:
    rounds, seconds = middle(runs, "rounds"), middle(runs, "seconds")
    return [
        name,
        runs[0].get("method", ""),
        f"{rounds:.0f}",
        runs[0].get("syncs", ""),
        f"{middle(runs, 'payload') / 1e6:.3f}" if "payload" in runs[0] else "",
        f"{middle(runs, 'bytes') / 1e6:.3f}",
        f"{seconds:.2f}",
    ]


def _modelled(case: Case, result: Record) -> list[object]:
    ours = result["peerd"]
    cost = predict(
        ours[0]["dimension"], case.peers, ours[0]["rounds"], ours[0]["columns"], case.link
    )
    return [
        case,
        f"{cost.bytes / 1e6:.3f} / {middle(ours, 'bytes') / 1e6:.3f}",
        f"{cost.link_s:.2f} / {middle(ours, 'seconds'):.2f}",
    ]


def tables(results: Results) -> str:
    compared = {case: result for case, result in results.items() if finishers(result)}
    runs = []
    for case, result in results.items():
        runs.append(_run(str(case), result["peerd"]))
        runs += [_run(f"beside {name}", theirs) for name, theirs in finishers(result).items()]
    slow = {
        case: result
        for case, result in compared.items()
        if case.workload in ("mnist", "large") and not case.variant and case.link.mbit_s in (2, 10)
    }
    return "\n\n".join(
        [
            _table(
                "model|peers|link|method|rounds|MB a peer|fewer bytes|seconds|faster|fastest rival",
                (_comparison(*item) for item in compared.items()),
            ),
            _table("contender|method|rounds|syncs|MB of frames|MB on the link|seconds", runs),
            _table("case|MB a peer|seconds", (_modelled(*item) for item in slow.items())),
        ]
    )


def plot(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    titles = {"small": "100 weights", "parity": "664 weights", "mnist": "7,850 weights"}
    for axes, (workload, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        shown = {
            str(case.link).replace(", ", "\n").replace(" Mbit/s", "\nMbit/s"): result
            for case, result in results.items()
            if (case.workload, case.peers, case.variant) == (workload, 4, "")
            and case.link.mbit_s != 100
            and finishers(result)
        }
        for offset, label, colour, pick in (
            (-0.2, "peerd", "#1f6fb5", lambda result: result["peerd"]),
            (0.2, "the fastest all-reduce", "#a8a8a8", lambda result: fastest(result)[1]),
        ):
            heights = [middle(pick(result), "seconds") for result in shown.values()]
            places = [i + offset for i in range(len(shown))]
            bars = axes.bar(places, heights, 0.4, label=label, color=colour)
            axes.bar_label(bars, fmt="%.2g", fontsize=8)
        axes.set_xticks(range(len(shown)), list(shown))
        axes.set_title(title)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("seconds to the same loss, 4 peers")
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=90)
