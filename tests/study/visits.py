"""Three sites of 20 patients with ten visits each. The last site's last patient is `ONE`."""

import numpy as np
import pandas as pd

from tests.simulator.standing import Standing

ROWS = {name: {} for name in ("n", "age", "x", "y", "days", "rich", "near")}
ROWS |= {name: {"range": [0, 1]} for name in ("ill", "died")}
ROWS |= {"blood": {"levels": ["A", "O", "rare"]}, "ward": {"levels": ["a", "b", "c"]}}
PEOPLE = ROWS | {"patient": {"identifier": True}}
ONE, MARK = "n = 59", "secret-"


def _made_up():
    draw, n = np.random.default_rng(5), np.arange(600) // 10
    rows = pd.DataFrame({name: draw.normal(size=600) for name in ("x", "y", "rich")})
    is_one = n == 59
    return rows.assign(
        n=n,
        patient=[f"{MARK}{at}" for at in n],
        age=draw.uniform(40, 80, 60)[n],
        days=np.where(is_one, draw.uniform(1, 2, 600), draw.uniform(10, 100, 600)),
        ill=draw.integers(0, 2, 600),
        died=draw.integers(0, 2, 600) | is_one,
        rich=rows.rich + 1000 * is_one,
        near=rows.x + is_one / 10,  # which only their difference shows
        blood=np.where(is_one, "rare", np.array(["A", "O"])[n % 2]),
        ward=np.array(["a", "b", "c"])[n % 3],
    )


VISITS = _made_up()


def shards(rows=VISITS):
    return [rows[rows.n // 20 == site] for site in range(3)]


def study(columns=PEOPLE, rows=VISITS, **more):
    return Standing(shards(rows), columns, relays=0, **more)


def check_of(answer):
    """The first that holds it."""
    if answer.status != "held":
        return answer.status
    checks = ("rows", "count", "leverage", "dominance", "quantile", "nearness", "by_site")
    return min((answer.message.index(f"{x}: "), x) for x in checks if f"{x}: " in answer.message)[1]
