"""The compiled kernels against their definitions in NumPy."""

import inspect
import os
import shutil

import numpy as np
import pytest
from scipy.linalg import hadamard

from peerd.core import kernels
from peerd.core.kernels import plain
from peerd.core.kernels.bits import packed_size
from peerd.network.codecs import levels

compiled = kernels.loops
pytestmark = pytest.mark.skipif(
    bool(os.environ.get("PEERD_PURE_PYTHON")) or not shutil.which("cc"), reason="not compiled"
)

SIZES = [1, 2, 15, 16, 17, 100, 2049, 8192, 20_001]


def both(name, *arguments):
    """What each twin returns, followed by its own copies of the arrays as it has left them."""
    outcomes = []
    for twin in (compiled, plain):
        own = [a.copy() if isinstance(a, np.ndarray | bytearray) else a for a in arguments]
        returned = getattr(twin, name)(*own)
        arrays = [np.asarray(a) for a in own if isinstance(a, np.ndarray | bytearray)]
        outcomes.append([np.asarray(() if returned is None else returned), *arrays])
    return zip(*outcomes, strict=True)


def same_bits(name, *arguments):
    for ours, theirs in both(name, *arguments):
        assert ours.tobytes() == theirs.tobytes()


def close(within, name, *arguments):
    for ours, theirs in both(name, *arguments):
        np.testing.assert_allclose(ours, theirs, rtol=within, atol=within)


def signs(rng, *shape):
    return rng.choice(np.array([-1, 1], np.int8), shape)


def test_the_install_compiled_every_kernel():
    own = {
        n
        for n, f in inspect.getmembers(plain, inspect.isfunction)
        if f.__module__ == plain.__name__
    }
    assert compiled is not plain
    assert {n for n in own if n[0] != "_"} == {n for n in dir(compiled) if n[0] != "_"}


@pytest.mark.parametrize("power", range(19))
def test_a_turn_has_the_same_bits_wherever_the_vector_starts(power):
    rng, width = np.random.default_rng(power), 2**power
    for size in {width, 2 * width - 1, int(rng.integers(width, 2 * width))}:
        vector, own = rng.normal(size=size) * (rng.random(size) < 0.9), signs(rng, 2, width)
        for back in (False, True):
            expected = np.empty(size)
            plain.turn(vector, own, back, expected)
            apart, in_place = (np.empty(size + 8)[at : at + size] for at in rng.integers(8, size=2))
            in_place[:] = vector
            compiled.turn(vector, own, back, apart)
            compiled.turn(in_place, own, back, in_place)
            assert apart.tobytes() == in_place.tobytes() == expected.tobytes()


def test_a_turn_of_a_power_of_two_is_scipys_hadamard_matrix():
    rng, turned = np.random.default_rng(0), np.empty(256)
    vector, own = rng.normal(size=256), signs(rng, 2, 256)
    compiled.turn(vector, own, False, turned)
    np.testing.assert_allclose(turned, hadamard(256) @ (own[0] * vector) / 16, atol=1e-14)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("count", [2, 4])
def test_the_prediction(size, count):
    rng = np.random.default_rng(size)
    vector, held = rng.normal(size=(2, size))
    changes, rest = (rng.normal(size=s).astype(np.float32) for s in ((count, size), size))
    weights = rng.normal(size=count).astype(np.float16).tolist()
    same_bits("deduct", rest, changes, weights)
    for oldest in range(count):
        same_bits("advance", held, changes, oldest, weights, rest, 1 / 3)
    gram = (changes @ changes.T).astype(float)
    gram[1] = gram[:, 1] = 0
    close(1e-3, "fit_change", vector, held, 0.7, changes, 1, gram, 0.1 * size, rest)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("bits", range(1, 9))
def test_the_quantizers(size, bits):
    rng = np.random.default_rng(size)
    values, table = rng.standard_t(3, size).astype(np.float32), levels.gaussian_levels(bits)
    same_bits("read_levels", bytearray(rng.bytes(packed_size(size, bits))), table, 0.9, values)
    same_bits("read_steps", rng.bytes(size), 0.1, values)
    close(1e-4, "extent", values)
    close(1e-4, "round_to_steps", values, 2.0**bits / 3, np.empty(size, np.int8))
    packed = bytearray(packed_size(size, bits))
    close(1e-4, "round_to_levels", values, 800.0, levels._nearest_level(bits), table, packed)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("pairs", [0, 1, 3])
def test_the_history(size, pairs):
    rng = np.random.default_rng(size)
    ends, rows = rng.normal(size=(4, size)), rng.normal(size=(2 * pairs, size))
    close(1e-11, "squared_distance", *ends[:2])
    close(1e-11, "signed_sum", ends[0], signs(rng, size))
    close(1e-11, "slopes", *ends)
    close(1e-11, "overlaps", *ends, 0.3, rows[:2])
    close(1e-14, "write_pair", *ends, [0.1, 0.2, 0.3, 0.4], rows[:2], np.empty((2, size)))
    close(1e-11, "products", rows, *ends[:2], np.empty((2, len(rows))))
    # The grid takes away what the order of a sum changes.
    same_bits("combine", rows, rng.normal(size=len(rows)), ends[0], 0.3, 2.0**-4, np.empty(size))


def test_no_array_of_another_size_type_or_layout_is_touched():
    doubles, singles, codes = np.ones(8), np.ones(8, np.float32), np.ones(8, np.uint8)
    changes, pair, table = np.ones((2, 8), np.float32), np.ones((2, 8)), np.ones(16, np.float32)
    calls = {
        "squared_distance": [doubles, doubles],
        "fit_change": [doubles, doubles, 1.0, changes, 1, np.ones((2, 2)), 1.0, singles],
        "deduct": [singles, changes, [1.0, 1.0]],
        "advance": [doubles, changes, 1, [1.0, 1.0], singles, 1.0],
        "round_to_steps": [singles, 1.0, codes],
        "read_steps": [codes, 1.0, singles],
        "read_levels": [codes, np.ones(256, np.float32), 1.0, singles],
        "round_to_levels": [table, 1.0, b"\xff", table, codes],
        "turn": [doubles, np.ones(16, np.int8), 0, doubles],
        "signed_sum": [doubles, codes],
        "slopes": [doubles] * 4,
        "overlaps": [*[doubles] * 4, 1.0, pair],
        "write_pair": [*[doubles] * 4, [1.0] * 4, pair, pair],
        "products": [pair, doubles, doubles, np.ones(4)],
        "combine": [pair, np.ones(2), doubles, 1.0, 1.0, doubles],
    }
    for name, right in calls.items():
        function = getattr(compiled, name)
        function(*right)
        with pytest.raises(TypeError):
            function(*right[1:])
        for at, argument in enumerate(right):
            wrong = [None]
            if isinstance(argument, np.ndarray):
                flat = argument.reshape(-1)
                wrong += [flat[2:], flat.astype(np.complex64), flat.repeat(2)[::2]]
            elif isinstance(argument, list):
                wrong += [argument[1:], argument * 3]
            elif isinstance(argument, int) and name != "turn":
                wrong += [2, -1]
            for other in wrong:
                with pytest.raises((ValueError, TypeError, OverflowError)):
                    function(*right[:at], other, *right[at + 1 :])
