"""Codecs turn a stream of gradients into few bytes.

A stream has a codec at each end. The caller delivers every payload, once and in order; both
ends then hold the same bits in `held`.
"""

from typing import Protocol

from peerd.codecs.difference import EXACT, FINE, DifferenceCodec
from peerd.codecs.entropy import EvenSteps
from peerd.codecs.lattice import LatticeCodec
from peerd.codecs.rotation import Rotation
from peerd.core.vectors import Vector

__all__ = ["EXACT", "FINE", "Codec", "DifferenceCodec", "EvenSteps", "LatticeCodec", "Rotation"]


class Codec(Protocol):
    @property
    def held(self) -> Vector:
        """What the receiver has."""

    def encode(self, vector: Vector) -> tuple[bytes, float]:
        """Return the payload and the norm of `vector - held` after it."""

    def decode(self, payload: bytes | memoryview) -> Vector:
        """Return `held`, which the next payload may overwrite."""
