"""The record of what the peers agreed on about a table, which checkpoints keep."""

from collections.abc import Sequence

import msgspec
import numpy as np

from peerd.data import Schema
from peerd.objectives.moments import Moments
from peerd.objectives.scaling import Scaling
from peerd.vectors import from_bytes, to_bytes

Packed = tuple[bytes, bytes, bytes]


def pack(moments: Moments) -> Packed:
    count = moments.present if np.ptp(moments.present) else moments.present[:1]
    return to_bytes(count), to_bytes(moments.mean), to_bytes(moments.scatter)


def unpack(packed: Packed) -> Moments:
    return Moments(*np.broadcast_arrays(*map(from_bytes, packed)))


class Terms(msgspec.Struct, frozen=True):
    """What a linear model's replica means: its columns and its `Scaling`."""

    schema: Schema
    rows: int
    mean: bytes
    multiplier: bytes
    penalty: bytes
    target_mean: float
    moments: Packed | None = None  # pooled, with the target's last; early checkpoints lack them
    held: tuple[int, ...] = ()  # the reference levels' columns
    entries: float | None = None  # stored in all peers' matrices

    @classmethod
    def of(
        cls, schema: Schema, scaling: Scaling, moments: Moments, held: Sequence[int], entries: float
    ) -> "Terms":
        vectors = map(to_bytes, (scaling.mean, scaling.multiplier, scaling.penalty))
        mean, multiplier, penalty = vectors
        known = scaling.baseline, pack(moments), tuple(held), entries
        return cls(schema, scaling.rows, mean, multiplier, penalty, *known)

    def scaling(self) -> Scaling:
        mean, multiplier, penalty = map(from_bytes, (self.mean, self.multiplier, self.penalty))
        return Scaling(self.rows, mean, multiplier, penalty, self.target_mean)
