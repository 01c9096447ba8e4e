"""Endurance trials of standing sites, with real processes: kills, and a long record."""

import argparse
import contextlib
import json
import os
import random
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
import pandas as pd
import psutil

import peerd
from peerd.network.transport.ports import reserve_ports
from tests.support.processes import Process, Site

TERMS = [f"x{at}" for at in range(6)]
ANALYST = 5
WARM_UP, PAIRS = 0.1, 100  # a share of the requests; timed requests at each of two sites


def make_rows(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(rng.normal(size=(900, len(TERMS))), columns=TERMS)
    signal = rows.x0 - 0.5 * rows.x1
    return rows.assign(
        u=rng.random(len(rows)),
        y=signal + rng.normal(size=len(rows)),
        ill=1 * (signal + rng.logistic(size=len(rows)) > 0),
    )


def analysis(number: int) -> dict[str, Any]:
    """Each has a selection of its own, far from all others, and of about the same size."""
    terms = " + ".join(random.Random(number).sample(TERMS, 1 + number % 4))
    target, model = ("ill", "logistic") if number % 3 == 0 else ("y", "linear")
    return {
        "name": str(number),
        "formula": f"{target} ~ {terms}",
        "model": model,
        "where": f"u * {number + 2} - floor(u * {number + 2}) < 0.7",
    }


def check(number: int, rows: pd.DataFrame, estimates: Any) -> None:
    """Against Newton's method on the pooled rows."""
    target, terms = analysis(number)["formula"].split(" ~ ")
    chosen = rows[rows.u * (number + 2) % 1 < 0.7]
    X, y = np.c_[np.ones(len(chosen)), chosen[terms.split(" + ")]], chosen[target].to_numpy()
    right = np.zeros(X.shape[1])
    for _ in range(8):
        mean = 1 / (1 + np.exp(-X @ right)) if target == "ill" else X @ right
        weights = mean * (1 - mean) if target == "ill" else 1
        right += np.linalg.solve(X.T * weights @ X, X.T @ (y - mean))
    np.testing.assert_allclose(estimates, right, atol=1e-6, err_msg=f"request {number}")


def prepare(site: Site, rows: pd.DataFrame, sites: list[int], *layout: object) -> None:
    (site.folder / "codebook.toml").write_text("".join(f"[columns.{name}]\n" for name in rows))
    for at, peer in enumerate(sites):
        rows[at :: len(sites)].to_csv(site.folder / f"shard-{peer}.csv", index=False)
    (port,) = site.enter_context(reserve_ports(1))
    flags = ["--analysts", 1, "--codebook", "codebook.toml", "--data", "shard-{id}.csv"]
    site.peerd("init", ".", "--hosts", f"127.0.0.1:{port}", *layout, *flags).finish()


def serve(site: Site, peer: int) -> Process:
    return site.peerd("serve", "--id", peer, "--peers", "peers.toml", "--out", "out")


def released(site: Site, peer: int) -> set[str]:
    lines = json.loads(site.peerd("audit", "--id", peer, "--out", "out", "--json").finish())
    return {line["request"] for line in lines if line["event"] == "released"}


def be_analyst(count: int) -> None:
    """Ask plan after plan, from the first one whose answers are not on disk."""
    rng, first = random.Random(0), 0
    with peerd.connect("peers.toml", ANALYST) as study:
        while numbers := range(first, min(first + rng.randint(20, 50), count)):
            if not (path := Path(f"answers-{first}.json")).exists():
                answers = study.run({"analysis": [analysis(number) for number in numbers]})
                assert all(answer.status == "done" for answer in answers.values()), answers
                found = {n: [a.request, a.table["estimate"].tolist()] for n, a in answers.items()}
                Path("next").write_text(json.dumps(found))
                Path("next").replace(path)
            first = numbers.stop


def kills(site: Site, rng: random.Random, count: int = 5000) -> str:
    rows, sites, spared = make_rows(rng.getrandbits(30)), [2, 3, 4], 2
    prepare(site, rows, sites, "--relay", "--outbound", len(sites))

    def start(peer: int) -> Process:
        ask = [sys.executable, Path(__file__).resolve(), "--analyst", "--requests", count]
        return site.spawn(ask) if peer == ANALYST else serve(site, peer)

    def memory() -> np.ndarray:
        """Resident, and the part of it that no file backs, in MB."""
        found = psutil.Process(peers[spared].pid).memory_info()
        return np.array([found.rss, found.rss - found.shared]) / 1e6

    peers = {peer: start(peer) for peer in (1, *sites, ANALYST)}
    killed, began = {peer: 0 for peer in peers if peer != spared}, time.monotonic()
    # One kill in each hundred requests, by the count of releases at the spared site.
    goals = [first + rng.randrange(1, 80) for first in range(0, count - 99, 100)]
    warm, done = None, 0
    while peers[ANALYST].poll() is None:
        time.sleep(0.1)
        done = peers[spared].log.count("released (checks passed)")
        warm = memory() if warm is None and done >= WARM_UP * count else warm
        if goals and done >= goals[0]:
            victim = min(killed, key=lambda peer: (killed[peer], rng.random()))
            assert peers[victim].poll() is None, peers[victim].log
            peers[victim].kill()
            peers[victim].wait()
            assert "Traceback" not in peers[victim].log, peers[victim].log
            peers[victim], killed[victim], goals = start(victim), killed[victim] + 1, goals[1:]
            print(f"{done}: killed {victim}; {memory().round(1)} MB", file=sys.stderr)
    peers[ANALYST].finish()
    last, took, answers = memory(), time.monotonic() - began, {}
    for path in site.folder.glob("answers-*.json"):
        answers |= json.loads(path.read_text())
    for number in range(count):
        check(number, rows, answers[str(number)][1])
    assert len(requests := {request for request, _ in answers.values()}) == count
    assert all(released(site, peer) == requests for peer in sites)
    assert not any("Traceback" in process.log for process in peers.values())
    assert warm is not None and last[0] < 1.1 * warm[0], (warm, last)
    resident, own = (f"{a:.1f} to {b:.1f} MB ({b / a - 1:+.1%})" for a, b in np.c_[warm, last])
    return (
        f"{count:,} right answers in {took:.0f} s, all in each site's record, through "
        f"{sum(killed.values())} kills ({killed}, by id). Site {spared}'s resident memory went "
        f"from {resident}, and without mapped files from {own}"
    )


def record(site: Site, rng: random.Random, count: int = 10_000) -> str:
    """A site with a long record and a new one take turns, since a machine's speed wanders."""
    rows, studies = make_rows(rng.getrandbits(30)), []
    with contextlib.ExitStack() as stack:
        for name in ("old", "new"):
            (site.folder / name).mkdir()
            prepare(own := site.enter_context(Site(site.folder / name)), rows, [1])
            serve(own, 1).wait_for("serving")
            studies.append(stack.enter_context(peerd.connect(own.folder / "peers.toml", 2)))
        for first in range(0, count, 100):
            numbers = range(first, min(first + 100, count))
            answers = studies[0].run({"analysis": [analysis(number) for number in numbers]})
            assert all(answer.status == "done" for answer in answers.values()), answers
        took: list[list[float]] = [[], []]
        for number in range(count, count + PAIRS):
            settings = {key: x for key, x in analysis(number).items() if key != "name"}
            for at in rng.sample(range(2), 2):
                began = time.perf_counter()
                answer = studies[at].fit(**settings)
                took[at].append(time.perf_counter() - began)
                check(number, rows, answer.table["estimate"])
    old, new = (1000 * statistics.median(times) for times in took)
    megabytes = (site.folder / "old/out/peer-1/state.sqlite").stat().st_size / 1e6
    assert old < 1.5 * new, (old, new)
    return (
        f"a median of {old:.1f} ms after {count:,} requests ({megabytes:.0f} MB), and {new:.1f} ms "
        f"for a new site's first {PAIRS}: {old / new:.2f} times"
    )


TRIALS: dict[str, Callable[..., str]] = {"kills": kills, "record": record}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", nargs="*", metavar="TRIAL", help="default: all")
    parser.add_argument("--requests", type=int, help="default: 5,000 for kills, 10,000 for record")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--analyst", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.analyst:
        return be_analyst(args.requests)
    if unknown := set(args.trials) - set(TRIALS):
        parser.error(f"unknown trial {unknown.pop()!r}")
    for name in args.trials or TRIALS:
        with tempfile.TemporaryDirectory() as folder, Site(Path(folder)) as site:
            count = [args.requests] if args.requests else []
            print(f"{name}: {TRIALS[name](site, random.Random(args.seed), *count)}", flush=True)


if __name__ == "__main__":
    main()
