#!/usr/bin/env python3
"""Mixed models on made-up rows: their time beside lme4's, or their intervals' coverage.

Three peers in one process fit data frames over loopback, from the call to the table. lme4 has the
pooled rows in memory, and its defaults. Each of peerd's times is the best of three.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
import pandas as pd

import peerd
from tests.support.clustered import CASES, coverage, made_up

CLUSTERS = 10_000


def with_peerd(case: str, clusters: int) -> tuple[float, peerd.Result]:
    frames, times = made_up(case, clusters, 0), []
    for _ in range(3):
        began = time.perf_counter()
        result = peerd.run_swarm(frames, **CASES[case])
        times.append(time.perf_counter() - began)
    return min(times), result


def with_lme4(case: str) -> tuple[float, list[float]]:
    formula, model = CASES[case]["formula"], CASES[case]["model"]
    family, points = model.replace("logistic", "binomial"), 1 if "slope" in case else 25
    call = f"glmer({formula}, d, {family}, nAGQ = {points})"
    call = f"lmer({formula}, d)" if model == "linear" else call
    script = "library(lme4); d <- read.csv('rows.csv'); d$g <- factor(d$g); "
    script += f"cat(system.time(m <- {call})[3], fixef(m))"
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(made_up(case, CLUSTERS, 0)).to_csv(Path(folder, "rows.csv"), index=False)
        said = subprocess.run(
            ["Rscript", "-e", script], cwd=folder, capture_output=True, check=True
        )
    seconds, *estimates = map(float, said.stdout.split())
    return seconds, estimates


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coverage", type=int, metavar="STUDIES", help="of 100 clusters each")
    if studies := parser.parse_args().coverage:
        with ProcessPoolExecutor() as pool:
            shares = pool.map(coverage, CASES, [range(studies)] * len(CASES))
            for case, each in zip(CASES, shares, strict=True):
                print(f"{case:24}", *(f"{share:.1%}" for share in each), flush=True)
        return
    print(f"{'':20} rounds  seconds    lme4   ratio  ten times the rows")
    for case in (case for case, problem in CASES.items() if "cluster" not in problem):
        (own, result), (rival, right) = with_peerd(case, CLUSTERS), with_lme4(case)
        np.testing.assert_allclose(result.model.summary()["estimate"], right, rtol=2e-3)
        larger, more = with_peerd(case, 10 * CLUSTERS)
        figures = f"{own:8.2f}{rival:8.2f}{own / rival:8.2f}{larger / own:8.1f}"
        print(f"{case:20} {result.rounds:3},{more.rounds:3}{figures}", flush=True)


if __name__ == "__main__":
    main()
