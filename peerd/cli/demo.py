"""The demo's data: scikit-learn's bundled digits, with different digits at each peer."""

from pathlib import Path

import numpy as np

from peerd.core.files import replacing
from peerd.models.model import Model

PROBLEM = {"data": "shard-{id}.csv", "target": "digit"}
# The demo is there to show what low-bit gradients save.
SOLVER = {"method": "lbfgs"}
PRIVACY = {"min_count": 1, "min_rows": 1}  # public data, with pixels that only one image inks
_HELD_OUT = "held-out.csv"


def write_digits(folder: Path, peers: int) -> None:
    from sklearn.datasets import load_digits

    digits = load_digits()
    rows = np.column_stack([digits.data, digits.target])
    held_out = np.arange(len(rows)) % 5 == 0
    training = rows[~held_out][np.argsort(digits.target[~held_out], kind="stable")]
    files = {f"shard-{i}.csv": part for i, part in enumerate(np.array_split(training, peers), 1)}
    header = ",".join([*digits.feature_names, "digit"])
    for name, part in {**files, _HELD_OUT: rows[held_out]}.items():
        with replacing(folder / name) as file:
            np.savetxt(file, part, "%d", ",", header=header, comments="")


def held_out_score(folder: Path, model: Model) -> str:
    rows = np.loadtxt(folder / _HELD_OUT, delimiter=",", skiprows=1)
    right = model.predict(rows[:, :-1]) == rows[:, -1]
    return f"{right.mean():.1%} on {len(rows)} held-out rows"
