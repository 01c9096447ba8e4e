"""R's colon, lung and pbc data as studies, with their rows divided in several ways."""

import functools

import numpy as np
import pytest

from tests.simulator.standing import OFF, Standing
from tests.support import r

FLAG = {"range": [0, 1]}
BOOKS = {
    "colon": {"rx": {"levels": ["Obs", "Lev", "Lev+5FU"]}, "differ": {"levels": [1, 2, 3]}}
    | {"age": {}, "nodes": {}, "time": {}, "status": FLAG, "sex": FLAG, "perfor": FLAG},
    "lung": {"sex": {"levels": [1, 2]}, "ecog": {"levels": [0, 1, 2, 3]}, "status": {}}
    | {"age": {}, "loss": {}, "cal": {}, "time": {}},
    "pbc": {"sex": {"levels": ["m", "f"]}, "trt": {"levels": [1, 2]}, "status": {}}
    | {"stage": {"levels": [1, 2, 3, 4]}, "hepato": FLAG}
    | {"age": {}, "bili": {}, "chol": {}, "albumin": {}, "time": {}},
}
_NAMES = {"ph.ecog": "ecog", "wt.loss": "loss", "meal.cal": "cal"}


@functools.cache
def rows_of(name):
    rows = r.dataset(name).rename(columns=_NAMES)
    rows = rows.query("etype == 2") if name == "colon" else rows
    return rows[list(BOOKS[name])].reset_index(drop=True)


def divided(name, how):
    """With a column `site`."""
    rows = rows_of(name)
    at = np.arange(len(rows))
    sites = {
        "in turn": at % 3,
        "whole": 0 * at,
        "by age": (rows.age.rank(method="first") > len(rows) // 3) + 0,
        "unevenly": np.searchsorted([1, 30, 100], at, "right"),
    }[how]
    return rows.assign(site=[f"site{site + 1}" for site in sites])


def study_of(rows, columns, policy=OFF, **more):
    shards = [part.drop(columns="site") for _, part in rows.groupby("site")]
    return Standing(shards, columns, policy=policy, **more)


def done(study, *requests):
    answers = study.answers(*requests)
    assert [answer.message for answer in answers if answer.status != "done"] == []
    return answers


def close(expected, tolerance=1e-6):
    return pytest.approx(expected, rel=tolerance, abs=1e-12, nan_ok=True)


def cells(answer):
    """A description's values by column, level, group and statistic."""
    *keys, values = (column.tolist() for column in answer.table.values())
    return dict(zip(zip(*keys, strict=True), values, strict=True))
