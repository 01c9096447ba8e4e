"""Run the simulator over many seeds. The arguments are [--first 0] [--seeds 2000] [--standing]."""

import argparse
import functools
import os
import sys
import traceback
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from tests.simulator import scenarios, standing_scenarios


def attempt(is_standing: bool, seed: int) -> Counter[str]:
    own = standing_scenarios if is_standing else scenarios
    try:
        return Counter(own.simulate(seed).wires.fired)
    except Exception:
        about = "" if is_standing else f" {own.describe(seed)}"
        print(f"seed {seed}{about} failed:\n{traceback.format_exc(-2)}", flush=True)
        return Counter(failed=1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=2000)
    parser.add_argument("--standing", action="store_true", help="of standing sites")
    args = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        seeds = range(args.first, args.first + args.seeds)
        fired = sum(
            pool.map(functools.partial(attempt, args.standing), seeds, chunksize=7), Counter()
        )
    failed = fired.pop("failed", 0)
    print("faults:", ", ".join(f"{count:,} {name}" for name, count in sorted(fired.items())))
    print(f"{args.seeds - failed} passed, {failed} failed")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
