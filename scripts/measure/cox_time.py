"""The time of a Cox gradient at two sizes, beside that of sorting as many times."""

import os
import timeit

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from peerd.models.families import FAMILIES, Response
from peerd.models.fitting.design import Design
from peerd.models.fitting.linear import Linear
from peerd.models.fitting.moments import column_moments
from peerd.models.fitting.scaling import choose_scaling

SIZES, COLUMNS = (100_000, 1_000_000), 10


def seconds(rows: int, distinct: int, strata: int, is_delayed: bool) -> tuple[float, float, float]:
    """To set the risk sets up, for a gradient, and to sort the times."""
    rng, family = np.random.default_rng(0), FAMILIES["cox"]
    X, time = rng.normal(size=(rows, COLUMNS)), rng.integers(distinct, size=rows) * 1.0
    event, start = rng.random(rows) < 0.7, time * rng.random(rows) - 1 if is_delayed else None
    response = Response(time, event=event, strata=rng.integers(strata, size=rows), start=start)
    scaling = choose_scaling(family, rows, *column_moments(X)[1:], l2=0.0, standardize=True)
    objective = Linear(Design(X, scaling), family.loss(response), scaling, 1.0)
    x = rng.normal(size=COLUMNS) / 4
    jobs = lambda: family.loss(response), lambda: objective.value_and_gradient(x), time.argsort
    first, second, third = (min(timeit.repeat(job, number=1, repeat=5)) for job in jobs)
    return first, second, third


def main() -> None:
    small, large = SIZES
    print(f"rows · log rows grows {large * np.log(large) / (small * np.log(small)):.1f} times")
    for name, *shape in (
        ("no ties", 2**50, 1, False),
        ("365 days", 365, 1, False),
        ("5,000 strata", 2**50, 5000, False),
        ("start and stop", 2**50, 1, True),
    ):
        times = zip(*(seconds(rows, *shape) for rows in SIZES), strict=True)
        parts = [
            f"{what} {1e3 * a:.1f} to {1e3 * b:.0f} ms ({b / a:.1f} times)"
            for what, (a, b) in zip(("setting up", "gradient", "a sort"), times, strict=True)
        ]
        print(f"{name}: {'; '.join(parts)}")


if __name__ == "__main__":
    main()
