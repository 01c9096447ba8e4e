"""What `DifferenceCodec` asks of the part that rounds."""

import math
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from peerd.core.kernels import loops

Singles = NDArray[np.float32]

# Indices fit 16 bits, and all passes over a block stay in cache.
BLOCK = 32_768


class Quantizer(Protocol):
    """For up to BLOCK values of about unit size. Both ends must get the same bits on any CPU.

    Each end of a stream has one for each block, so it may remember.
    """

    def encode(self, values: Singles, bits: int, spared: float = 0.0) -> tuple[bytes, Singles]:
        """The payload, and what `decode` makes of it. `values` may be overwritten.

        It may do without `spared` of the bits, of which the other end is not told.
        """

    def decode(self, payload: memoryview, size: int, bits: int) -> tuple[Singles, memoryview]:
        """The values, and what follows them in the payload."""


def spread(values: Singles) -> tuple[float, float]:
    """The root mean square, and the largest size."""
    squares, peak = loops.extent(values)
    return max(math.sqrt(squares / values.size), 1e-20), peak
