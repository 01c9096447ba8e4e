"""Made-up clustered rows whose coefficients are known, and how often intervals cover those."""

import numpy as np
import pandas as pd

from tests.simulator.swarm import Swarm

TRUTH = np.array([-0.5, 0.5, 0.3])  # x varies within a cluster, and `arm` between them
CASES = {
    "linear, intercept": {"model": "linear", "formula": "y ~ x + arm + (1 | g)"},
    "linear, slope": {"model": "linear", "formula": "y ~ x + arm + (1 + x | g)"},
    "logistic, intercept": {"model": "logistic", "formula": "y ~ x + arm + (1 | g)"},
    "logistic, slope": {"model": "logistic", "formula": "y ~ x + arm + (1 + x | g)"},
    "poisson, intercept": {"model": "poisson", "formula": "y ~ x + arm + (1 | g)"},
    "linear, cluster-robust": {"model": "linear", "formula": "y ~ x + arm", "cluster": "g"},
}


def made_up(case, clusters, seed):
    """Three sites' frames, with ten rows a cluster on average."""
    rng, model = np.random.default_rng(seed), CASES[case]["model"]
    g = np.sort(np.append(np.arange(clusters), rng.integers(clusters, size=9 * clusters)))
    x, arm, effects = rng.normal(size=len(g)), g % 2, rng.normal(size=(2, clusters))[:, g]
    score = TRUTH @ [np.ones(len(g)), x, arm] + 0.8 * effects[0]
    score += (0.4 * effects[1] + 0.1 * effects[0]) * x * ("slope" in case)
    if model == "linear":
        y = score + rng.normal(size=len(g))
    else:
        y = (
            rng.poisson(np.exp(score))
            if model == "poisson"
            else 1 * (score > rng.logistic(size=len(g)))
        )
    frame = pd.DataFrame({"y": y, "x": x, "arm": arm, "g": g})
    return [frame[g % 3 == site] for site in range(3)]


def coverage(case, seeds, sites=3):
    """Of each coefficient's 95% interval, with 100 clusters."""
    hits = []
    for seed in seeds:
        frames = made_up(case, 100, seed)
        shards = frames if sites == 3 else [pd.concat(frames)]
        table = Swarm(shards, CASES[case]).run().result.model.summary()
        hits.append((table["conf_low"] <= TRUTH) & (table["conf_high"] >= TRUTH))
    return np.mean(hits, axis=0)
