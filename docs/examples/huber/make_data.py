"""Write three sites' tables of y = 2a − b + 0.5c + 3, with a tenth of the targets far too high."""

from pathlib import Path

import numpy as np

rng = np.random.default_rng(0)
for site in (1, 2, 3):
    inputs = rng.normal(site - 2, 1, (200, 3))
    target = inputs @ [2, -1, 0.5] + 3 + rng.normal(0, 0.1, 200) + 50 * (rng.random(200) < 0.1)
    path = Path(__file__).with_name(f"site-{site}.csv")
    np.savetxt(path, np.c_[inputs, target], "%.6f", ",", header="a,b,c,y", comments="")
