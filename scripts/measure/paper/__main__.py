"""The paper's experiment on the production loop: draws Figure 1 and prints what it measures."""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[3]))

from figure import draw
from findings import findings
from runs import EPSILONS, PERIODS, measure


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/measure/paper", description=__doc__)
    parser.add_argument("--starts", type=int, default=1000)
    parser.add_argument("--periods", type=int, nargs="+", default=PERIODS, choices=PERIODS)
    parser.add_argument("--out", type=Path, default=Path("peerd-out/paper.png"))
    args = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        results = list(
            pool.map(partial(measure, count=args.starts, periods=args.periods), EPSILONS)
        )
    args.out.parent.mkdir(parents=True, exist_ok=True)
    draw(results, args.out)
    print(findings(results))


if __name__ == "__main__":
    main()
