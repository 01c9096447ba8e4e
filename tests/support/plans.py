"""Made-up rows and plans whose round trips are counted, in the simulator and on real sockets."""

import itertools
import runpy
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd

EXAMPLE = Path(__file__).parents[2] / "docs" / "examples" / "hospitals"
TERMS = [f"x{at}" for at in range(11)]
COLUMNS = {name: {} for name in TERMS} | {"ill": {"range": [0, 1]}}
# Logistic, of 10 coefficients each.
FITS = [{"formula": "ill ~ " + " + ".join(terms)} for terms in itertools.combinations(TERMS, 9)]


def shards(sites=3, rows=300):
    draw = np.random.default_rng(25)
    frame = pd.DataFrame(draw.normal(50, 10, (sites * rows, len(TERMS))), columns=TERMS)
    signal = (frame - 50) @ np.linspace(0.08, -0.08, len(TERMS))
    frame["ill"] = 1 * (signal + draw.logistic(size=len(frame)) > 0)
    return [frame[at::sites] for at in range(sites)]


def hospitals():
    """The example study's codebook and plan, and its rows in the codebook's terms."""
    script, frames = runpy.run_path(str(EXAMPLE / "make_data.py")), []
    for name in script["SIZES"]:
        own = pd.DataFrame(script["patients"](name))
        own["sex"], own["years"] = np.where(own.male, "male", "female"), own.days / 365.25
        for flag in ("smoker", "disease"):
            own[flag] = np.where(own[flag], "yes", "no")
        frames.append(own.astype({"died": int}).drop(columns=["male", "days"]))
    peers, plan = (tomllib.loads((EXAMPLE / f"{x}.toml").read_text()) for x in ("peers", "plan"))
    return peers["columns"], plan, frames
