"""peerd beside all-reduce on limited links. Needs root, iproute2 and the `bench` extra."""

import argparse
import json
import os
import re
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from cases import CASES, Case
from contenders import Record, run_peerd, run_rival
from summary import plot, tables
from testbed import Testbed
from workloads import WORKLOADS, write_shards


def measure(case: Case, folder: Path) -> Record:
    workload, data = WORKLOADS[case.workload], folder / f"{case.workload}-{case.peers}"
    write_shards(workload, case.peers, data)
    rivals: dict[str, list[Record]] = {str(rival): [] for rival in case.rivals}
    ours, running = [], list(case.rivals)
    with Testbed(case.peers + case.relay, case.link) as bed:
        for _ in range(case.pairs):
            ours.append(run_peerd(bed, workload, data, dict(case.solver), case.privacy, case.relay))
            for rival in running:
                rivals[str(rival)].append(
                    run_rival(bed, case.peers, workload, data, rival, ours[-1])
                )
            arrived = [rival for rival in running if rivals[str(rival)][-1]["reached"]]
            arrived.sort(key=lambda rival: rivals[str(rival)][0]["seconds"])
            running = arrived[:1]
    return {"peerd": ours, "rivals": rivals}


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/measure/benchmark", description=__doc__)
    add = parser.add_argument
    add("--only", default="", metavar="REGEX", help="the cases to run, by name")
    add("--out", type=Path, default=Path("peerd-out/benchmark"), help="data, results and plot")
    add("--again", action="store_true", help="also run cases that have results already")
    add("--smoke", action="store_true", help="run peerd once, with no rival")
    args = parser.parse_args()
    args.out = args.out.absolute()
    path = args.out / ("smoke.json" if args.smoke else "results.json")
    results = json.loads(path.read_text()) if path.exists() else {}
    for case in CASES:
        if re.search(args.only, str(case)) and (args.again or str(case) not in results):
            print(case, file=sys.stderr, flush=True)
            chosen = case._replace(rivals=(), pairs=1) if args.smoke else case
            results[str(case)] = measure(chosen, args.out)
            path.write_text(json.dumps(results, indent=1))
    done = {case: results[str(case)] for case in CASES if str(case) in results}
    if not done:
        parser.error("no case has that name")
    print(tables(done))
    plot(done, args.out / "benchmark.png")


if __name__ == "__main__":
    main()
