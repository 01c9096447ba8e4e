"""Sharing resources by dual decomposition: the peers agree on prices, and each plans its own use.

Site i wants d_i of each resource, and getting u_i ≥ 0 instead costs it Σ w_i·(u_i − d_i)²/2. The
sites minimise their total cost while Σ u_i = supply. At prices p, each site's best u_i is its own
business. The objective here is its term of the negated dual function, whose gradient, summed over
the sites, is the supply that is left over.
"""

import tomllib
from pathlib import Path
from typing import Any

import numpy as np


class Site:
    def __init__(self, peer_id: int, data_path: Path, options: dict[str, Any]) -> None:
        needs = tomllib.loads(data_path.read_text())
        self.demand, self.weight = np.array(needs["demand"]), np.array(needs["weight"])
        self.share = np.array(options["supply"]) / options["sites"]
        self.dimension = self.demand.size
        self.smoothness = 1 / self.weight.min()

    def use(self, prices: np.ndarray) -> np.ndarray:
        return np.maximum(self.demand - prices / self.weight, 0)

    def value_and_gradient(self, prices: np.ndarray) -> tuple[float, np.ndarray]:
        use = self.use(prices)
        cost = self.weight @ (use - self.demand) ** 2 / 2
        return float(prices @ (self.share - use) - cost), self.share - use
