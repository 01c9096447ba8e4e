"""A straight-line fit that outliers cannot drag away: squared loss near 0, absolute beyond."""

from pathlib import Path
from typing import Any

import numpy as np


class Huber:
    """The file's last column is the target. x is the coefficients, then the intercept."""

    def __init__(self, peer_id: int, data_path: Path, options: dict[str, Any]) -> None:
        table = np.loadtxt(data_path, delimiter=",", skiprows=1, ndmin=2)
        self.inputs = np.column_stack([table[:, :-1], np.ones(len(table))])
        self.target, self.delta = table[:, -1], options["delta"]
        self.dimension = self.inputs.shape[1]
        self.smoothness = np.linalg.norm(self.inputs, 2) ** 2

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        residuals = self.inputs @ x - self.target
        clipped = residuals.clip(-self.delta, self.delta)
        return float(clipped @ (residuals - clipped / 2)), clipped @ self.inputs
