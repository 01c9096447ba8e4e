"""The record of what the peers agreed on about a table, which checkpoints keep."""

import msgspec

from peerd.data import Schema
from peerd.objectives.scaling import Scaling
from peerd.vectors import from_bytes, to_bytes


class Terms(msgspec.Struct, frozen=True):
    """What a linear model's replica means: its columns and its `Scaling`."""

    schema: Schema
    rows: int
    mean: bytes
    multiplier: bytes
    penalty: bytes
    target_mean: float

    @classmethod
    def of(cls, schema: Schema, scaling: Scaling) -> "Terms":
        mean, multiplier, penalty = map(
            to_bytes, (scaling.mean, scaling.multiplier, scaling.penalty)
        )
        return cls(schema, scaling.rows, mean, multiplier, penalty, scaling.baseline)

    def scaling(self) -> Scaling:
        mean, multiplier, penalty = map(from_bytes, (self.mean, self.multiplier, self.penalty))
        return Scaling(self.rows, mean, multiplier, penalty, self.target_mean)
