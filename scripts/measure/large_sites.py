"""A standing fit on large sites, from the call to the answer, beside statsmodels on pooled rows.

Two sites have 1,000,000 made-up rows of 20 columns each. A third has 1,000, for the masks.
The rival is `Logit` on one array in memory, with standard errors. They take turns.
"""

import os
import re
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
import statsmodels.api as sm
from plan_time import served, shown

SIZES, NAMES, RUNS = (1_000_000, 1_000_000, 1000), [f"x{at}" for at in range(20)], 5


def resident(pid: int, key: str) -> float:
    found = re.search(rf"{key}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    assert found is not None
    return 1024.0 * int(found[1])


def main() -> None:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(sum(SIZES), len(NAMES)))
    y = 1.0 * (X @ np.linspace(-0.4, 0.4, len(NAMES)) + rng.logistic(size=len(X)) > 0)
    frame, ends = pd.DataFrame(X, columns=NAMES).assign(ill=y), np.cumsum([0, *SIZES])
    shards = [frame[start : start + size] for start, size in zip(ends, SIZES, strict=False)]
    columns = {name: {} for name in NAMES} | {"ill": {"range": [0, 1]}}
    X, ours, theirs = sm.add_constant(X), [], []
    with served(columns, shards, 0.0) as (study, (first, *_)):
        at_rest = resident(first.pid, "VmRSS")
        Path(f"/proc/{first.pid}/clear_refs").write_text("5")  # which forgets the peak of loading
        for run in range(RUNS):
            began = time.perf_counter()
            # A filter that keeps every row makes it a new request.
            answer = study.where(f"x0 > -{100 + run}").fit(f"ill ~ {' + '.join(NAMES)}")
            between = time.perf_counter()
            errors = sm.Logit(y, X).fit(disp=False).bse
            ours.append(between - began)
            theirs.append(time.perf_counter() - between)
            np.testing.assert_allclose(answer.table["std_error"], errors, rtol=1e-6)
        peak, data = resident(first.pid, "VmHWM"), 8 * shards[0].size
    print(f"peerd {shown(ours)} s, statsmodels {shown(theirs)} s")
    print(f"ratio {shown([a / b for a, b in zip(ours, theirs, strict=True)])}")
    print(f"memory, in the data's {data / 1e6:.0f} MB: {at_rest / data:.1f} at rest", end=", ")
    print(f"{peak / data:.1f} at the peak")


if __name__ == "__main__":
    main()
