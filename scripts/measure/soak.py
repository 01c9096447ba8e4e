"""Endurance trials with real processes: kills, order, pause, memory and ctrl-c."""

import argparse
import os
import random
import shutil
import signal
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
import psutil

from tests.support import problems
from tests.support.processes import Process, Site, wait_until

PEERS = 4


def prepare(
    site: Site, rng: random.Random, pause_s: float = 0.0, timeout_s: int = 90, **solver: object
) -> np.ndarray:
    """Write a random problem on a random topology, and return its optimum."""
    shutil.rmtree(site.folder / "out", ignore_errors=True)
    parts = problems.write_quadratics(
        site.folder, problems.quadratics(PEERS, 30, rng.getrandbits(30))
    )
    chosen = {"method": rng.choice(["lbfgs", "gd"]), "tolerance": 1e-9, "checkpoint_interval": 0.2}
    network = {"topology": rng.choice(["mesh", "ring", "line", "star"]), "timeout": timeout_s}
    site.configure(
        PEERS, problems.GATED | {"options": {"pause": pause_s}}, chosen | solver, network
    )
    return problems.optimum(parts)


def check(site: Site, peers: dict[int, Process], optimum: np.ndarray) -> None:
    for process in peers.values():
        process.finish()
    assert problems.relative_error(site.model()["x"], optimum) < 1e-7


def kills(site: Site, rng: random.Random, count: int = 100) -> str:
    done = runs = at_the_end = 0
    while done < count:
        # A peer that is killed last may find the others gone, and then waits out the timeout.
        optimum, runs = prepare(site, rng, 0.03, 20, r=rng.choice([0.45, 0.05])), runs + 1
        peers = site.start_all()
        for last in [False] * 4 + [True]:
            victim = rng.choice(site.ids)
            if last:  # in the moment between saving the result and leaving
                wait_until(site.path(rng.choice(site.ids), "result.json").exists)
            else:
                time.sleep(rng.uniform(0, 1.2))
            if peers[victim].poll() is not None:
                continue
            peers[victim].kill()
            peers[victim].wait()
            # Once a peer has saved the result the others may leave, so then it keeps its folder.
            if rng.random() < 0.4 and not site.path(victim, "result.json").exists():
                shutil.rmtree(site.path(victim, ""), ignore_errors=True)
            peers[victim] = site.start(victim)
            done, at_the_end = done + 1, at_the_end + last
        check(site, peers, optimum)
    return f"{done} kills ({at_the_end} while finishing) in {runs} runs, each with the right answer"


def order(site: Site, rng: random.Random, count: int = 50) -> str:
    for _ in range(count):
        optimum, peers = prepare(site, rng), {}
        for peer in rng.sample(site.ids, PEERS):
            peers[peer] = site.start(peer)
            time.sleep(rng.uniform(0, 0.5))
        check(site, peers, optimum)
    return f"{count} starts in random order, each with the right answer"


def pause(site: Site, rng: random.Random) -> str:
    optimum = prepare(site, rng, 0.05)
    peers = site.start_all()
    site.wait_for_round(5)
    peers[1].send_signal(signal.SIGSTOP)
    time.sleep(60)
    peers[1].send_signal(signal.SIGCONT)
    check(site, peers, optimum)
    return f"the right answer after a pause of 60 s, in epoch {site.result()['epoch']}"


def memory(site: Site, rng: random.Random) -> str:
    def resident(process: Process) -> int:
        return int(psutil.Process(process.pid).memory_info().rss)

    def last_round() -> int:
        with site.path(1, "rounds.jsonl").open("rb") as file:
            file.seek(-1000, os.SEEK_END)
            return int(file.read().split(b"\n")[-2].split(b'"round":')[1].split(b",")[0])

    prepare(site, rng, method="gd", step=1e-7, tolerance=0, max_iterations=10**6)
    peers = {peer: site.start(peer) for peer in site.ids[:-1]}
    peers[1].wait_for("waiting for")
    before = resident(peers[1])
    time.sleep(80)
    waiting = resident(peers[1]) / before - 1
    peers[PEERS] = site.start(PEERS)
    site.wait_for_round(1000)
    sizes = [resident(process) for process in peers.values()]
    while last_round() < 101_000:
        time.sleep(1)
    running = max(resident(p) / size - 1 for p, size in zip(peers.values(), sizes, strict=True))
    assert max(waiting, running) < 0.1, (waiting, running)
    return f"growth of {running:.1%} over 100,000 rounds, and {waiting:.1%} over 80 s of waiting"


def ctrl_c(site: Site, rng: random.Random) -> str:
    prepare(site, rng)
    took = {}

    def interrupt(state: str, process: Process) -> None:
        began = time.monotonic()
        process.send_signal(signal.SIGINT)
        process.finish(130)
        took[state] = time.monotonic() - began

    for state, delay_s in (("starting", 0.1), ("waiting", 2.0)):
        process = site.start(1)
        time.sleep(delay_s)
        interrupt(state, process)
    (site.folder / "hold-1").write_text("3")
    peers = site.start_all()
    site.wait_for_round(3)
    for peer, state in enumerate(("in a gradient", "in an exchange", "with a peer lost"), 1):
        interrupt(state, peers[peer])
    peers[PEERS].kill()
    row = ",".join(["1.2345"] * 50) + "\n"
    (site.folder / "big.csv").write_text(",".join(f"c{i}" for i in range(50)) + "\n" + row * 10**6)
    site.configure(2, {"model": "ridge", "data": "big.csv", "target": "c0"})
    process = site.start(2)
    process.wait_for("loading the data")
    interrupt("loading", process)
    assert max(took.values()) < 2, took
    return ", ".join(f"{seconds:.2f} s {state}" for state, seconds in took.items())


TRIALS: dict[str, Callable[[Site, random.Random], str]] = {
    "kills": kills,
    "order": order,
    "pause": pause,
    "memory": memory,
    "ctrl-c": ctrl_c,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", nargs="*", metavar="TRIAL", help="default: all")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.trials) - set(TRIALS):
        parser.error(f"unknown trial {unknown.pop()!r}")
    # A shell's background job ignores SIGINT, and would pass that on to the peers.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for name in args.trials or TRIALS:
        with tempfile.TemporaryDirectory() as folder, Site(Path(folder)) as site:
            print(f"{name}: {TRIALS[name](site, random.Random(args.seed))}", flush=True)


if __name__ == "__main__":
    main()
