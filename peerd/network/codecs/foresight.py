"""Even steps, in a code that knows how large each coordinate has lately been.

Both ends have the earlier steps, so this costs no bytes. Coordinates of like size share a table of
an ANS coder, which, unlike Huffman's, can spend well under a bit on a faint one. Sizes and tables
take only correctly rounded operations, so they have the same bits on any CPU.
"""

import functools
import math
import struct
from typing import Any, NamedTuple

import numpy as np
from constriction import stream
from numpy.typing import NDArray

from peerd.core.kernels import loops
from peerd.network.codecs.entropy import SPAN
from peerd.network.codecs.quantizer import Singles, spread

_GAUSSIAN = 0.8  # its mean absolute value, which is the first guess for every coordinate
_FIRST_SHARE, _LEAST_SHARE = 0.4, 0.1  # of the newest step in a coordinate's size
_DOF = 8
# A table for each half octave of the mean absolute step, by the leading bits of a float32.
_SHIFT, _FAINTEST, _TABLES = 22, 2 * (127 - 5), 22
_RAREST = 1e-5
# The step; steps to a deviation; the coder's words; and the steps beyond their tables.
_HEADER = struct.Struct("<fe2H")


@functools.cache
def _table(index: int) -> tuple[int, Any]:
    """Its reach, and Student's t over the steps. The two at its reach stand for all beyond."""
    middle = np.array((2 * (_FAINTEST + index) + 1) << (_SHIFT - 1), np.int32).view(np.float32)
    scale = 1.05 * float(middle) + 0.15
    reach = 3 + int(6 * scale)
    edges = np.arange(0.5 - reach, reach) / scale
    cosines, series = _DOF / (_DOF + edges * edges), np.ones_like(edges)
    for term in range(_DOF // 2 - 1, 0, -1):
        series = 1 + series * cosines * ((2 * term - 1) / (2 * term))
    below = edges / np.sqrt(_DOF + edges * edges) * series
    chances = np.diff(below, prepend=-1.0, append=1.0) + _RAREST
    return reach, stream.model.Categorical(chances, perfect=False)


class _Sorted(NamedTuple):
    order: NDArray[np.intp]  # the coordinates, by their tables
    runs: list[tuple[int, Any]]  # how many have each table
    reaches: NDArray[np.int32]


class ForeseenSteps:
    """For one end of one stream of one block."""

    def __init__(self) -> None:
        self._sizes: Singles | None = None  # mean absolute values, in deviations
        self._share = _FIRST_SHARE

    def encode(self, values: Singles, bits: int, spared: float = 0.0) -> tuple[bytes, Singles]:
        fineness = float(np.float16(2 ** (bits - spared) / SPAN))
        step = loops.round_to_steps(
            values, fineness / spread(values)[0], np.empty(values.size, np.int8)
        )
        if not math.isfinite(step):  # which then tells the other end of the overflow
            values.fill(0)
        order, runs, reaches = self._sorted(values.size, fineness)
        steps = values.take(order).astype(np.int32)
        beyond = steps[np.abs(steps) >= reaches].astype("<i2")
        symbols = np.minimum(np.maximum(steps + reaches, 0), 2 * reaches)
        coder, end = stream.stack.AnsCoder(), len(steps)
        for count, table in reversed(runs):
            coder.encode_reverse(symbols[end - count : end], table)
            end -= count
        words = coder.get_compressed().astype("<u4", copy=False)
        header = _HEADER.pack(step, fineness, words.size, beyond.size)
        payload = b"".join((header, words.data, beyond.data))
        return payload, self._learnt(values, _HEADER.unpack(header)[0], fineness)

    def decode(self, payload: memoryview, size: int, bits: int) -> tuple[Singles, memoryview]:
        step, fineness, length, far = _HEADER.unpack_from(payload)
        if not 0 < fineness <= 2**bits:
            raise ValueError(f"no payload has {fineness} steps to a deviation")
        order, runs, reaches = self._sorted(size, fineness)
        words, end = np.frombuffer(payload, "<u4", length, _HEADER.size), _HEADER.size + 4 * length
        coder = stream.stack.AnsCoder(words.astype(np.uint32))
        steps = np.concatenate([coder.decode(table, count) for count, table in runs]) - reaches
        if not coder.is_empty():
            raise ValueError("its steps are not in this stream's code")
        steps[np.abs(steps) == reaches] = np.frombuffer(payload, "<i2", far, end)
        values = np.empty(size, np.float32)
        values[order] = steps
        return self._learnt(values, step, fineness), payload[end + 2 * far :]

    def _sorted(self, size: int, fineness: float) -> _Sorted:
        if self._sizes is None:
            self._sizes = np.full(size, _GAUSSIAN, np.float32)
        leading = ((self._sizes * fineness).view(np.int32) >> _SHIFT) - _FAINTEST
        indices = np.minimum(np.maximum(leading, 0), _TABLES - 1).astype(np.uint8)
        used = [(n, *_table(at)) for at, n in enumerate(np.bincount(indices).tolist()) if n]
        counts, reaches, tables = zip(*used, strict=True)
        runs = list(zip(counts, tables, strict=True))
        return _Sorted(
            indices.argsort(kind="stable"), runs, np.array(reaches, np.int32).repeat(counts)
        )

    def _learnt(self, steps: Singles, step: float, fineness: float) -> Singles:
        """The values of the steps. A size is a mean at first, and later forgets."""
        assert self._sizes is not None
        self._sizes *= 1 - self._share
        self._sizes += np.abs(steps) * (self._share / fineness)
        self._share = max(self._share / (1 + self._share), _LEAST_SHARE)
        steps += 0.0  # no −0.0, which the other end would not have
        return np.multiply(steps, step, out=steps)
