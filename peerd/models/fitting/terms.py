"""The record of what the peers agreed on about a table, which checkpoints keep."""

import msgspec
import numpy as np

from peerd.core.vectors import from_bytes, to_bytes
from peerd.models.fitting.moments import Moments
from peerd.models.fitting.scaling import Scaling
from peerd.tables import Schema
from peerd.tables.formulas.expansion import Expansion

Packed = tuple[bytes, bytes, bytes]


def pack(moments: Moments) -> Packed:
    count = moments.present if np.ptp(moments.present) else moments.present[:1]
    return to_bytes(count), to_bytes(moments.mean), to_bytes(moments.scatter)


def unpack(packed: Packed) -> Moments:
    return Moments(*np.broadcast_arrays(*map(from_bytes, packed)))


class Terms(msgspec.Struct, frozen=True):
    """What a linear model's replica means: its columns and its `Scaling`."""

    schema: Schema
    rows: float  # by weight
    mean: bytes
    multiplier: bytes
    penalty: bytes
    target_mean: float  # the baseline, under the name that it was first stored by
    moments: Packed | None = None  # pooled, with the target's last; early checkpoints lack them
    held: tuple[int, ...] = ()  # the reference levels' columns
    entries: float | None = None  # stored in all peers' matrices
    sites: tuple[int, ...] = ()  # that have an intercept, and so a column after the schema's
    units: bytes | None = None
    lasso: bytes | None = None
    gain: float = 1.0  # by which the files' weights are multiplied
    count: float | None = None  # of the rows, where their weights are no frequencies
    profile: bytes | None = None  # the sum of every site's `ColumnProfile.pack`
    expansion: Expansion | None = None  # from the schema's columns to those of a formula
    unexpanded: Packed | None = None  # and the moments of the former

    @property
    def width(self) -> int:
        """Of the model's columns, without the sites'."""
        return (self.expansion or self.schema).width

    @property
    def observations(self) -> float:
        return self.rows if self.count is None else self.count

    def has_rare_column(self) -> bool:
        """Whether a level, or a value of a 0/1 column, is in under 1% of the rows."""
        if self.moments is None:
            return False
        _, mean, scatter = (moment[:-1] for moment in unpack(self.moments))
        variance, share = scatter / self.rows, mean % 1
        is_flag = np.isclose(variance, share * (1 - share), rtol=1e-6, atol=0)
        return bool((is_flag & (variance > 0) & (variance < 0.01)).any())

    def scaling(self) -> Scaling:
        mean, multiplier, penalty = map(from_bytes, (self.mean, self.multiplier, self.penalty))
        units, lasso = (
            None if raw is None else from_bytes(raw) for raw in (self.units, self.lasso)
        )
        return Scaling(self.rows, mean, multiplier, penalty, self.target_mean, units, lasso)
