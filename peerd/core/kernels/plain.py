"""The kernels in NumPy: their definition, and what runs where they were not compiled.

Arrays are contiguous. What a receiver computes (`advance`, `read_steps`, `read_levels` and
`turn`) has the same bits here and compiled, so peers of both kinds can work together. Sums may
differ by rounding, as they do between CPUs.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from peerd.core.kernels.bits import Codes, pack, unpack

Doubles = NDArray[np.float64]
Singles = NDArray[np.float32]
Signs = NDArray[np.int8]

_CACHED = 2**14


def squared_distance(a: Doubles, b: Doubles) -> float:
    difference = a - b
    return float(np.vdot(difference, difference))


def fit_change(
    vector: Doubles,
    held: Doubles,
    factor: float,
    changes: Singles,
    newest: int,
    gram: Doubles,
    ridge: float,
    rest: Singles,
) -> list[float]:
    """Put the change from `held`, times `factor`, in `rest`, and regress it on 2 or 4 `changes`.

    Their `gram` matrix lacks only the `newest`, and gets it.
    """
    rest[:] = (vector - held) * factor
    gram[newest] = gram[:, newest] = changes @ changes[newest]
    return list(np.linalg.solve(gram + ridge * np.eye(len(gram)), changes @ rest).tolist())


def deduct(rest: Singles, changes: Singles, weights: Sequence[float]) -> None:
    rest -= _predict(changes, weights)


def advance(
    held: Doubles,
    changes: Singles,
    oldest: int,
    weights: Sequence[float],
    rounded: Singles,
    scale: float,
) -> None:
    """Replace the `oldest` change by the prediction and the `rounded` rest, and apply that."""
    change = np.add(_predict(changes, weights), rounded, out=changes[oldest]).astype(np.float64)
    change *= scale
    held += change


def _predict(changes: Singles, weights: Sequence[float]) -> Singles:
    predicted: Singles = changes[0] * weights[0]
    for index in range(1, len(changes)):  # in this order on every CPU
        predicted += changes[index] * weights[index]
    return predicted


def extent(values: Singles) -> tuple[float, float]:
    """The sum of squares, and the largest size."""
    return float(values @ values), float(np.abs(values).max())


def round_to_steps(values: Singles, factor: float, codes: Signs) -> float:
    """Round `values` times `factor` in place, with the lowest byte of each in `codes`.

    Return the step that fits best.
    """
    steps = np.rint(values * factor)
    step = float(values @ steps) / max(float(steps @ steps), 1.0)
    values[:], codes[:] = steps, steps.astype(np.int16)
    return step


def read_steps(codes: bytes | Signs, step: float, values: Singles) -> None:
    if len(codes) != values.size:
        raise ValueError(f"{len(codes)} bytes do not hold {values.size} codes")
    values[:] = np.frombuffer(codes, np.int8)
    values *= step


def round_to_levels(
    values: Singles, factor: float, nearest: Codes, levels: Singles, packed: bytearray
) -> float:
    """Pack the codes that `nearest` has `values` times `factor` away from its middle.

    Return the gain with which their `levels` fit best.
    """
    cells = values * factor
    cells += nearest.size // 2
    codes = nearest.take(cells.astype(np.intp), mode="clip")
    packed[:] = pack(codes, levels.size.bit_length() - 1)
    chosen = levels.take(codes, out=cells, mode="clip")
    return float((values @ chosen) / (chosen @ chosen))


def read_levels(
    packed: bytearray | memoryview, levels: Singles, gain: float, values: Singles
) -> None:
    codes = unpack(memoryview(packed), values.size, levels.size.bit_length() - 1)
    (levels * gain).take(codes, out=values, mode="clip")


def turn(vector: Doubles, signs: Signs, back: bool, out: Doubles) -> None:
    """The rotation of `codecs.rotation`, with a row of `signs` for each run. May be in place."""
    out[:], width = vector, signs.shape[1]
    runs = [(out[:width], signs[0]), (out[-width:], signs[1])][: 1 + (out.size > width)]
    _pair_ends(out, width)
    for run, own in reversed(runs) if back else runs:
        if back:
            _hadamard(run)
        run *= own * math.sqrt(1 / width)
        if not back:
            _hadamard(run)
    _pair_ends(out, width)


def _pair_ends(vector: Doubles, width: int) -> None:
    for end in _pair(vector[: vector.size - width], vector[width:]):
        end *= math.sqrt(0.5)


def _pair(low: Doubles, high: Doubles) -> tuple[Doubles, Doubles]:
    total = low + high
    np.subtract(low, high, out=high)
    low[:] = total
    return low, high


def _hadamard(vector: Doubles) -> None:
    """Unscaled, with the nearest pairs first."""
    half = vector.size // 2
    if vector.size > _CACHED:
        _hadamard(vector[:half])
        _hadamard(vector[half:])
        _pair(vector[:half], vector[half:])
        return
    # Each level also moves the next one's pairs side by side, so all its operations are long.
    source, target = vector, np.empty(vector.size)
    for _ in range(half.bit_length()):
        np.add(source[::2], source[1::2], out=target[:half])
        np.subtract(source[::2], source[1::2], out=target[half:])
        source, target = target, source
    vector[:] = source


def signed_sum(vector: Doubles, signs: Signs) -> float:
    return float(np.einsum("i,i", vector, signs))


def slopes(x: Doubles, old_x: Doubles, before: Doubles, after: Doubles) -> tuple[float, float]:
    """Of two gradients, along the move."""
    move = x - old_x
    return float(before @ move), float(after @ move)


def overlaps(
    x: Doubles,
    old_x: Doubles,
    gradient: Doubles,
    old_gradient: Doubles,
    factor: float,
    previous: Doubles,
) -> tuple[float, float, float, float, float]:
    """y·y, s·y, s·s', s·y' and y·s', for s = factor·(x − old_x) and the gradient's change y.

    The `previous` pair (s', y') may be empty, and then counts as 0.
    """
    s, y = x - old_x, gradient - old_gradient
    s *= factor
    square, along = float(np.vdot(y, y)), float(s @ y)
    if not previous.size:
        return square, along, 0.0, 0.0, 0.0
    return square, along, float(s @ previous[0]), float(s @ previous[1]), float(y @ previous[0])


def write_pair(
    x: Doubles,
    old_x: Doubles,
    gradient: Doubles,
    old_gradient: Doubles,
    weights: Sequence[float],
    previous: Doubles,
    pair: Doubles,
) -> None:
    """(a·s + d·s', b·y + c·s + d·y') for the `weights` a to d. As above, but with no factor."""
    of_s, of_y, across, back = weights
    s, y = np.subtract(x, old_x, out=pair[0]), np.subtract(gradient, old_gradient, out=pair[1])
    y *= of_y
    y += s * across
    s *= of_s
    for row, earlier in zip(pair, previous, strict=False):
        row += earlier * back


def products(rows: Doubles, u: Doubles, v: Doubles, found: Doubles) -> None:
    """Of an even number of `rows` with u, and with v."""
    found[:] = rows @ u, rows @ v


def combine(
    rows: Doubles, weights: Doubles, slope: Doubles, scale: float, grid: float, move: Doubles
) -> None:
    """weights·rows + scale·slope, rounded to a multiple of `grid`, which is a power of two."""
    np.matmul(weights, rows, out=move)
    move += scale * slope
    move *= 1 / grid
    np.rint(move, out=move)
    move *= grid
    move += 0.0  # no −0.0
