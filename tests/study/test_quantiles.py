import asyncio

import numpy as np
import pytest

from peerd.study.quantiles import Sorted, Wanted, quantiles
from tests.support.queues import groups

SHARES = [0, 0.025, 0.1, 0.35, 0.5, 0.65, 0.9, 1]
COLUMNS = {
    "normal": lambda rng, n: rng.normal(50, 10, n),
    "ages": lambda rng, n: rng.integers(18, 90, n) * 1.0,
    "ties": lambda rng, n: np.log(rng.integers(1, 5, n)),
    "signed zeros": lambda rng, n: rng.choice([-0.0, 0.0, -1.0, 5e-324], n),
    "every size": lambda rng, n: rng.choice([-1, 1], n) * 10 ** rng.uniform(-150, 150, n),
    "last bits": lambda rng, n: 1e9 + rng.integers(0, 9, n) * 2.0**-23,
    "constant": lambda rng, n: np.full(n, 0.1),
}


async def pooled(parts, weights, guide):
    own, sent = groups("line", len(parts))
    rounds = []

    async def compute(job):
        rounds.append(1)
        return job()

    found = await asyncio.gather(
        *(
            quantiles([Wanted(Sorted(part, counts), SHARES, *guide)], group, compute)
            for part, counts, group in zip(parts, weights, own, strict=True)
        )
    )
    assert sent and all(str(other) == str(found[0]) for other in found)
    return found[0][0], len(rounds) // len(parts)


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("rows", [1, 2, 41, 2000])
async def test_they_are_numpys_however_the_rows_are_divided(kind, rows):
    rng = np.random.default_rng(rows)
    values, counts = COLUMNS[kind](rng, rows), rng.integers(1, 4, rows)
    cuts = np.sort(rng.integers(0, rows + 1, 2))
    parts = [np.append(part, np.nan) for part in np.split(np.sort(values), cuts)]
    found, rounds = await pooled(parts, [None] * 3, (values.mean(), values.std()))
    np.testing.assert_allclose(found, np.quantile(values, SHARES), 1e-12, 1e-320)
    assert found[4] == np.median(values) or not rows % 2
    assert rounds <= {"ages": 4, "normal": 6}.get(kind, 23)
    found, _ = await pooled(np.split(values, cuts), np.split(counts * 1.0, cuts), (np.nan, np.nan))
    np.testing.assert_allclose(found, np.quantile(np.repeat(values, counts), SHARES), 1e-12, 1e-320)


async def test_a_column_without_values_has_none():
    found, _ = await pooled([np.array([np.nan]), np.empty(0)], [None] * 2, (0.0, 0.0))
    assert np.isnan(found).all()
