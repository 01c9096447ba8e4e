"""What `peerd swarm` shows: progress while the peers run, and a summary after."""

import sys
import time
from collections.abc import Sequence
from typing import Any

import msgspec
from rich.console import Console
from rich.live import Live
from rich.text import Text

from peerd.core.text import printable
from peerd.models.model import Model
from peerd.node.progress import human_bytes
from peerd.tables.gaps import Usage
from peerd.tables.notices import in_full

_PLAIN_LINE_S = 2.0
_MOST_TERMS = 40


class Display:
    """A line for each peer on a terminal; when piped, the first peer's now and then."""

    def __init__(self, peers: Sequence[int]) -> None:
        self._lines = dict.fromkeys(peers, "starting")
        self._said: set[str] = set()
        self._printed_at = 0.0
        console = Console(stderr=True)
        self._live = None
        if console.is_interactive:
            self._live = Live(console=console, transient=True, get_renderable=self._render)
            self._live.start()

    def on_event(self, peer: int, event: dict[str, Any]) -> None:
        text, level = printable(str(event["event"])), event["level"]
        if "progress" in event:
            self._lines[peer] = text
            is_first = peer == next(iter(self._lines)) and event["progress"]["phase"] != "load"
            if not self._live and is_first and time.monotonic() > self._printed_at + _PLAIN_LINE_S:
                self._printed_at = time.monotonic()
                print(text, file=sys.stderr)
        elif "milestone" in event and peer == next(iter(self._lines)):
            print(text, file=sys.stderr)
        elif level == "output":
            print(f"peer {peer}: {text}", file=sys.stderr)
        elif level != "info" and "told" not in event and (gist := _gist(text)) not in self._said:
            self._said.add(gist)
            print(f"peer {peer}: {level}: {text}", file=sys.stderr)
            for line in event.get("exception", "").splitlines():
                print(printable(line), file=sys.stderr)

    def close(self) -> None:
        if self._live:
            self._live.stop()

    def _render(self) -> Text:
        return Text("\n".join(f"peer {peer:<3} {line}" for peer, line in self._lines.items()))


def _gist(text: str) -> str:
    """What is left of a message that every peer repeats in its own words."""
    return text.rpartition(" stopped the run: ")[2].partition("; the model is ")[0]


def short_table(model: Model) -> str | None:
    return str(model.summary()) if model.coef is not None and model.x.size <= _MOST_TERMS else None


def summary(results: Sequence[dict[str, Any]], model: Model) -> dict[str, str]:
    first, peers = results[0], len(results)
    lines = {
        "status": f"{first['status']} in {first['seconds']['solve']:.2f} s",
        "method": first["method"],
        "masked": "yes" if first["masked"] else "no",
        "loss": f"{first['loss']:.9g}",
    }
    if scored := [result for result in results if result["accuracy"] is not None]:
        rows = sum(result["rows"] for result in scored)
        right = sum(result["accuracy"] * result["rows"] for result in scored)
        if model.statistics is not None:  # which counts a row by its weight
            rows = model.statistics.rows
            right = rows * (model.statistics.scores["accuracy"] or 0.0)
        lines["accuracy"] = f"{right / rows:.1%} on the {rows:,.10g} training rows"
    if sites := [msgspec.convert(result["data"], Usage) for result in results if result["data"]]:
        lines["rows"] = str(Usage.total(sites))
    if count := len(
        {text for result in results for text in in_full(result["warnings"], result["pooled"])}
    ):
        lines["warnings"] = f"{count}, shown above and kept in each peer's result.json"
    sent = sum(sum(result["bytes_sent"].values()) for result in results) / peers
    # A ring all-reduce sends the vector twice, less each peer's own slice.
    size = first["dimension"]
    size += size * (size + 1) // 2 if first["method"] == "newton" else 0
    all_reduce = 2 * (peers - 1) / peers * 8 * size * first["rounds"]
    ratio = f" ({all_reduce / sent:.1f} times as much)" if sent else ""
    return lines | {
        "rounds": str(first["rounds"]),
        "syncs": str(first["syncs"]),
        "bytes sent": f"{human_bytes(sent)} a peer",
        "all-reduce": f"{human_bytes(all_reduce)} a peer in float64, in as many rounds{ratio}",
    }
