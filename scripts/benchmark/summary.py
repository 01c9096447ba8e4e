"""The tables, the plot and the cost model, from the measurements."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import median

from cases import Case
from contenders import Record
from cost import predict
from testbed import Link

Results = dict[Case, Record]


def middle(runs: Sequence[Record], name: str) -> float:
    return float(median(run[name] for run in runs))


def finishers(result: Record) -> dict[str, list[Record]]:
    return {name: runs for name, runs in result["rivals"].items() if runs[0]["reached"]}


def fastest(result: Record) -> tuple[str, list[Record]]:
    """Of the finalists, which are those with the most runs."""
    return min(finishers(result).items(), key=lambda r: (-len(r[1]), middle(r[1], "seconds")))


def _table(header: str, rows: Iterable[Iterable[object]]) -> str:
    lines = [header.split("|"), ["---"] * len(header.split("|")), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _comparison(case: Case, result: Record) -> list[object]:
    ours, (name, theirs) = result["peerd"], fastest(result)
    least = {
        key: min(middle(runs, key) for runs in finishers(result).values())
        for key in ("rounds", "bytes")
    }
    speeds = [b["seconds"] / a["seconds"] for a, b in zip(ours, theirs, strict=True)]
    spread = f" ({min(speeds):.1f}–{max(speeds):.1f})" if len(speeds) > 1 else ""
    return [
        f"{case.workload} {case.variant}".strip(),
        case.peers,
        case.link,
        f"{middle(ours, 'rounds'):.0f} / {least['rounds']:.0f}",
        f"{middle(ours, 'bytes') / 1e6:.3f} / {least['bytes'] / 1e6:.3f}",
        f"**{least['bytes'] / middle(ours, 'bytes'):.1f}**",
        f"{middle(ours, 'seconds'):.2f} / {middle(theirs, 'seconds'):.2f}",
        f"**{median(speeds):.2f}**{spread}",
        name,
    ]


def _run(name: str, runs: Sequence[Record]) -> list[object]:
    rounds, seconds = middle(runs, "rounds"), middle(runs, "seconds")
    return [
        name,
        f"{rounds:.0f}",
        runs[0].get("syncs", ""),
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


def _forecast(name: str, run: Record, peers: int) -> list[object]:
    cost = predict(run["dimension"], peers, run["rounds"], run["columns"], Link(10))
    return [
        name,
        peers,
        f"{cost.bytes / 1e6:.1f}",
        f"{cost.link_s:.0f}",
        f"{cost.ring_bytes / 1e6:.1f}",
        f"{cost.ring_s:.0f}",
    ]


def tables(results: Results) -> str:
    compared = {case: result for case, result in results.items() if finishers(result)}
    runs = []
    for case, result in results.items():
        if (
            not compared
            or (case.workload, case.peers, case.link) == ("mnist", 4, Link(10))
            or case.encrypted
        ):
            where = "" if case.link == Link(10) else f" ({case.link})"
            runs.append(_run(f"peerd {case.variant or 'bits=4'}{where}", result["peerd"]))
            runs += [_run(*rival) for rival in finishers(result).items() if not case.variant]
    slow = {
        case: r for case, r in compared.items() if not case.variant and case.link.mbit_s in (2, 10)
    }
    samples = {case.workload: result["peerd"][0] for case, result in slow.items()}
    return "\n\n".join(
        [
            _table(
                "model|peers|link|rounds|MB a peer|fewer bytes|seconds|faster|fastest rival",
                (_comparison(*item) for item in compared.items()),
            ),
            _table("contender|rounds|syncs|MB a peer|seconds", runs),
            _table("case|MB a peer|seconds", (_modelled(*item) for item in slow.items())),
            _table(
                "model|peers|MB a peer|seconds|ring: MB a peer|ring: seconds",
                (_forecast(*sample, peers) for sample in samples.items() for peers in (100, 1000)),
            ),
        ]
    )


def plot(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.8), layout="constrained")
    for axes, peers in zip(figure.subplots(1, 2, sharey=True), (4, 16), strict=True):
        shown = {
            str(case.link).replace(", ", "\n"): result
            for case, result in results.items()
            if (case.workload, case.peers, case.variant) == ("mnist", peers, "")
            and finishers(result)
        }
        for offset, label, colour, pick in (
            (-0.2, "peerd", "#1f6fb5", lambda result: result["peerd"]),
            (0.2, "the fastest all-reduce", "#a8a8a8", lambda result: fastest(result)[1]),
        ):
            heights = [middle(pick(result), "seconds") for result in shown.values()]
            places = [i + offset for i in range(len(shown))]
            axes.bar_label(axes.bar(places, heights, 0.4, label=label, color=colour), fmt="%.1f")
        axes.set_xticks(range(len(shown)), list(shown))
        axes.set_title(f"MNIST, {peers} peers")
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("seconds to the same loss")
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=90)
