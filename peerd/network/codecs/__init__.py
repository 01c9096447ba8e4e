"""Codecs turn a stream of gradients into few bytes.

A stream has a codec at each end. The caller delivers every payload, once and in order; both
ends then hold the same bits in `held`.
"""

from typing import Protocol

from peerd.core.vectors import Vector
from peerd.network.codecs.difference import EXACT, FINE, DifferenceCodec
from peerd.network.codecs.entropy import EvenSteps
from peerd.network.codecs.foresight import ForeseenSteps
from peerd.network.codecs.lattice import LatticeCodec
from peerd.network.codecs.rotation import Rotation

__all__ = [
    "EXACT",
    "FINE",
    "Codec",
    "DifferenceCodec",
    "EvenSteps",
    "ForeseenSteps",
    "LatticeCodec",
    "Rotation",
]


class Codec(Protocol):
    @property
    def held(self) -> Vector:
        """What the receiver has."""

    def encode(self, vector: Vector) -> tuple[bytes, float]:
        """Return the payload and the norm of `vector - held` after it."""

    def decode(self, payload: bytes | memoryview) -> Vector:
        """Return `held`, which the next payload may overwrite."""
