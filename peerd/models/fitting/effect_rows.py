"""What one site's rows hold for a random effect."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.tables import Matrix
from peerd.tables.formulas.expansion import Expansion


class EffectRows(NamedTuple):
    codes: NDArray[np.intp]  # of each row's cluster
    columns: Vector

    @classmethod
    def of(
        cls, codes: NDArray[np.intp], effect: Expansion, matrix: Matrix, width: int
    ) -> "EffectRows":
        """`matrix` has the `width` features of the schema, and is left as it is."""
        parts = [np.ones((len(codes), int(effect.has_intercept)))]
        if effect.width:
            slopes = effect.apply(matrix, width)[:, : effect.width]
            parts.append(slopes if isinstance(slopes, np.ndarray) else slopes.toarray())
        return cls(codes, np.hstack(parts))

    @property
    def clusters(self) -> int:
        return int(self.codes.max(initial=-1)) + 1
