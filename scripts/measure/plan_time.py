"""A standing fit's round trips, and a plan's time beside one fit's, with real processes.

Sites and the analyst reach a relay on loopback through a program that delays what passes. Round
trips are the seconds with that delay less those without, over the delay. No request is asked twice.
"""

import argparse
import asyncio
import contextlib
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import pandas as pd

import peerd
from peerd.cli.template import toml_table
from peerd.network.transport.ports import reserve_ports
from tests.support import plans
from tests.support.processes import Process, Site

Plan = dict[str, Any]


async def delay(port: int, target: int, one_way_s: float) -> None:
    loop = asyncio.get_running_loop()

    async def carry(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        with contextlib.suppress(ConnectionError):
            while data := await source.read(2**20):
                loop.call_later(one_way_s, sink.write, data)
        loop.call_later(one_way_s, sink.close)

    async def join(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", target)
        await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))

    server = await asyncio.start_server(join, "127.0.0.1", port)
    print("delaying", flush=True)
    await server.serve_forever()


@contextlib.contextmanager
def served(
    columns: Plan, shards: list[pd.DataFrame], round_trip_s: float
) -> Iterator[tuple[peerd.Study, list[Process]]]:
    """And the sites' processes."""
    with tempfile.TemporaryDirectory() as name, Site(folder := Path(name)) as site:
        sites, (port, hidden) = range(2, 2 + len(shards)), site.enter_context(reserve_ports(2))
        codebook = "".join(toml_table(f"[columns.{key}]", entry) for key, entry in columns.items())
        (folder / "codebook.toml").write_text(codebook)
        (folder / "site.toml").write_text("release.by_site = true\n")
        for peer, rows in zip(sites, shards, strict=True):
            rows.to_parquet(folder / f"shard-{peer}.parquet", index=False)
        layout = "--hosts", f"127.0.0.1:{port}", "--relay", "--outbound", len(sites)
        flags = "--analysts", 1, "--codebook", "codebook.toml", "--data", "shard-{id}.parquet"
        site.peerd("init", ".", *layout, *flags).finish()
        serve = "serve", "--peers", "peers.toml", "--out", "out", "--id"
        site.peerd(*serve, 1, "--bind", f"127.0.0.1:{hidden}").wait_for("listening as")
        forward = "--forward", port, hidden, "--ms", 1e3 * round_trip_s
        site.spawn([sys.executable, Path(__file__).resolve(), *forward]).wait_for("delaying")
        processes = [site.peerd(*serve, peer, "--policy", "site.toml") for peer in sites]
        for process in processes:
            process.wait_for("have met")
        with peerd.connect(folder / "peers.toml", sites.stop) as study:
            yield study, processes


def timed(study: peerd.Study, each: list[Plan], runs: int) -> list[list[float]]:
    """The plans take turns. The last of them runs once before, which connects and imports."""

    def seconds(plan: Plan, run: int) -> float:
        # A filter that keeps every row makes it a new request.
        column = next(iter(study.columns))
        where = [*plan.get("where", ()), f"{column} > -{run + 1}"]
        began = time.perf_counter()
        answers = study.run(plan | {"where": where})
        assert all(answer.status == "done" for answer in answers.values()), answers
        return time.perf_counter() - began

    seconds(each[-1], runs * len(each))
    found = [[seconds(x, run * len(each) + at) for at, x in enumerate(each)] for run in range(runs)]
    return [list(times) for times in zip(*found, strict=True)]


def shown(values: list[float]) -> str:
    return f"{statistics.median(values):.2f} ({min(values):.2f}-{max(values):.2f})"


def main(round_trip_s: float, runs: int) -> None:
    fits = [fit | {"name": str(at)} for at, fit in enumerate(plans.FITS[:30])]
    columns, example, hospitals = plans.hospitals()
    cases = {
        "30 fits, 3 sites": (plans.COLUMNS, plans.shards(), fits[0], {"analysis": fits}),
        "the example, 5 sites": (columns, hospitals, example["analysis"][2], example),
    }
    for name, (codebook, shards, fit, whole) in cases.items():
        single = whole | {"analysis": [fit]}
        with served(codebook, shards, 0.0) as (study, _):
            (near,) = timed(study, [single], runs)
        with served(codebook, shards, round_trip_s) as (study, _):
            one, every = timed(study, [single, whole], runs)
        trips = [(far - statistics.median(near)) / round_trip_s for far in one]
        ratios = [a / b for a, b in zip(every, one, strict=True)]
        print(f"{name}\n  one fit: {shown(one)} s; with no delay {shown(near)} s")
        print(f"  its round trips: {shown(trips)}")
        print(f"  the plan: {shown(every)} s, or {shown(ratios)} times one fit", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ms", type=float, default=200, help="a round trip to the relay")
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--forward", type=int, nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.forward:
        asyncio.run(delay(args.forward[0], args.forward[1], args.ms / 2e3))
    else:
        main(args.ms / 1e3, args.runs)
