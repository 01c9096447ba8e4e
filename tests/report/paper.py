"""Answers of every kind, from a study whose every name and label is markup."""

import functools

import numpy as np
import pandas as pd

import peerd

MARKUP = "<b>$x^$ &amp;"
SITES = ["<i>North", "South $y_$", "St Elsewhere's University Hospital", "=West"]
ARMS, STAGES = ["=placebo", "<u>drug</u>"], ["I", "II", "<script>III</script>", "rare"]
COLUMNS = {
    "age": {"label": f"Age at the first visit to the clinic, in years {MARKUP}"},
    "marker": {"label": "Marker 女\x1b[2J"},
    "arm": {"levels": ARMS, "label": "<em>Treatment"},
    "stage": {"levels": STAGES, "label": "Stage"},
    "smokes": {"range": [0, 1], "label": "Smoker"},
    "days": {"label": "Days <s>followed"},
    "died": {"range": [0, 1], "label": "Death"},
}
_SURVIVAL, _DEATH = "Surv(days, died) ~ arm", {"model": "logistic", "formula": "died ~ age + arm"}
ANALYSES = [
    {"name": "cox &amp; co", "formula": f"{_SURVIVAL} + age + smokes", "model": "cox"},
    {"name": "table", "kind": "describe", "by": "arm"}
    | {"columns": ["age", "marker", "stage", "smokes"]},
    {"name": "flow", "kind": "flow", "where": ["marker > 0.3", "stage != '<script>III</script>'"]},
    {"name": "curves", "kind": "survival", "formula": _SURVIVAL},
    {"name": "models", "kind": "compare", "model": "logistic"}
    | {"formulas": ["died ~ age", "died ~ age + arm + smokes"]},
    {"name": "sites", "kind": "by_site", "term": "arm"} | _DEATH,
    {"name": "validation", "kind": "validate"} | _DEATH,
    {"name": "few", "where": "age > 200"} | _DEATH,
]


def shard(seed, size):
    rng = np.random.default_rng(seed)
    age, arm = rng.normal(60, 11, size).round(), rng.integers(2, size=size)
    days = np.ceil(rng.exponential(900 * np.exp(0.5 * arm - 0.03 * (age - 60))))
    stage = rng.choice(STAGES[:3], size).astype(object)
    stage[: seed == 0] = "rare"
    return pd.DataFrame(
        {
            "age": age,
            "marker": np.where(rng.random(size) < 0.1, np.nan, rng.lognormal(0, 0.6, size)),
            "arm": np.array(ARMS)[arm],
            "stage": stage,
            "smokes": rng.integers(2, size=size),
            "days": np.minimum(days, end := rng.integers(300, 1500, size)),
            "died": (days <= end) + 0,
        }
    )


@functools.cache
def answers():
    shards = dict(zip(SITES, map(shard, range(4), [400, 300, 350, 14]), strict=True))
    with peerd.local_study(shards, COLUMNS, {"release": {"by_site": True}}) as study:
        return study.run({"where": "age >= 40", "analysis": ANALYSES})
