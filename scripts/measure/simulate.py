"""Run the simulator over many seeds. The arguments are [--first 0] [--seeds 2000]."""

import argparse
import os
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from tests.simulator.scenarios import describe, simulate


def attempt(seed: int) -> Counter[str]:
    try:
        return Counter(simulate(seed).wires.fired)
    except Exception:
        print(f"seed {seed} {describe(seed)} failed:\n{traceback.format_exc(-2)}", flush=True)
        return Counter(failed=1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=2000)
    args = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        seeds = range(args.first, args.first + args.seeds)
        fired = sum(pool.map(attempt, seeds, chunksize=7), Counter())
    failed = fired.pop("failed", 0)
    print("faults:", ", ".join(f"{count:,} {name}" for name, count in sorted(fired.items())))
    print(f"{args.seeds - failed} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
