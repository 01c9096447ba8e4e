import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from peerd.core.kernels.bits import pack, unpack
from peerd.network.codecs import FINE, DifferenceCodec, EvenSteps, LatticeCodec, Rotation
from peerd.network.codecs.levels import gaussian_levels
from peerd.network.codecs.packing import from_short, to_short

# Max's mean squared errors for a unit Gaussian, and beyond 5 bits the Panter–Dite formula.
LLOYD_MAX = [0.3634, 0.1175, 0.03454, 0.009497, 0.002505, *(2.72 / 4**b for b in (6, 7, 8))]


@given(bits=st.integers(1, 8), count=st.integers(0, 100))
def test_packing_is_the_plain_bit_string(bits, count):
    codes = np.random.default_rng(count).integers(0, 2**bits, count).astype(np.uint8)
    number = sum(int(code) << (bits * i) for i, code in enumerate(codes))
    packed = pack(codes, bits)
    assert packed == number.to_bytes((count * bits + 7) // 8, "little")
    assert np.array_equal(unpack(packed, count, bits), codes)
    with pytest.raises(ValueError, match="do not hold"):
        unpack(packed + b"\0", count, bits)


@given(st.floats(1e-300, 1e300) | st.just(0.0))
def test_a_short_float_is_a_close_upper_bound(value):
    assert value <= from_short(to_short(value)) <= value * (1 + 1e-6)


@given(st.integers(1, 3000) | st.sampled_from([16_385, 100_003]))
def test_rotation_is_orthonormal(dimension):
    rotation = Rotation(dimension, b"seed")
    a, b = np.random.default_rng(dimension).normal(size=(2, dimension))
    assert rotation.forward(a) @ rotation.forward(b) == pytest.approx(a @ b, abs=1e-9)
    np.testing.assert_allclose(rotation.backward(rotation.forward(a)), a, atol=1e-13)


@pytest.mark.parametrize("bits", range(1, 9))
@pytest.mark.parametrize("shape", ["gaussian", "sparse", "lopsided"])
def test_error_and_size_after_rotation(bits, shape):
    rng, dimension = np.random.default_rng(bits), 50_021
    vector = rng.normal(size=dimension)
    if shape == "sparse":
        vector *= rng.random(dimension) < 0.001
    if shape == "lopsided":
        vector *= np.geomspace(1, 1e-9, dimension)
    rotation = Rotation(dimension, b"seed")
    codec = DifferenceCodec(dimension, bits)
    payload, error = codec.encode(rotation.forward(vector))
    assert 0.8 < error**2 / (vector @ vector) / LLOYD_MAX[bits - 1] < 1.15
    assert np.linalg.norm(rotation.backward(codec.held.copy()) - vector) <= error * (1 + 1e-12)
    outliers = 6 * dimension / 4000  # four times a Gaussian's
    assert len(payload) <= dimension * bits / 8 + 2 * 18 + 1 + outliers


@pytest.mark.parametrize("bits", range(1, 9))
def test_the_levels_lose_hardly_more_than_the_best_ones(bits):
    levels = gaussian_levels(bits).astype(float)
    values = norm.ppf((np.arange(10**6) + 0.5) / 10**6)
    nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, values)]
    assert np.mean((values - nearest) ** 2) < (1.001 if bits <= 4 else 1.04) * LLOYD_MAX[bits - 1]


@pytest.mark.parametrize("dimension", [4096, 4500, 6000, 7000, 8191])
@pytest.mark.parametrize("start", [0.0, 0.45, 0.9])
def test_a_rotation_spreads_any_part_over_the_whole(dimension, start):
    vector, at = np.zeros(dimension), int(start * dimension)
    vector[at : at + 400] = np.random.default_rng(at).normal(size=400)
    thirds = np.array_split(Rotation(dimension, b"seed").forward(vector), 3)
    assert all(0.65 < 3 * (third @ third) / (vector @ vector) < 1.55 for third in thirds)


@pytest.mark.parametrize("count", [1, 10, 590, 700])
def test_outliers_are_not_clipped_and_their_cost_is_bounded(count):
    vector = np.random.default_rng(0).normal(size=10_000)
    vector[:count] = 1000.0
    payload, error = DifferenceCodec(vector.size, 4).encode(vector)
    assert len(payload) <= vector.size * (4 + 3) / 8 + 19
    if count < vector.size / 16:
        assert error < 0.11 * np.linalg.norm(vector[count:])
    assert error < (4 - 2.73) / 4 * np.linalg.norm(vector)  # the top level is at 2.73


@pytest.mark.parametrize("size", [3000, 50_021])
@pytest.mark.parametrize("bits", range(3, 9))
@pytest.mark.parametrize("shape", ["gaussian", "heavy", "sparse"])
def test_even_steps_need_no_rotation(size, bits, shape):
    rng = np.random.default_rng(bits)
    vector = rng.standard_t(3, size) if shape == "heavy" else rng.normal(size=size)
    vector *= rng.random(size) < (0.01 if shape == "sparse" else 1)
    payload, error = DifferenceCodec(size, bits, quantizer=EvenSteps).encode(vector)
    step = 8 / 2**bits
    assert error < 1.05 * step / np.sqrt(12) * np.linalg.norm(vector)  # that of rounding
    entropy = np.log2(2 * np.pi * np.e * (1 / step**2 + 1 / 12)) / 2  # at most a Gaussian's
    assert 8 * len(payload) / size < entropy + 0.4


@pytest.mark.parametrize("size", [3000, 5000])
def test_a_frame_of_another_length_is_refused(size):
    payload, _ = DifferenceCodec(size, 4, quantizer=EvenSteps).encode(np.ones(size))
    with pytest.raises(ValueError):
        DifferenceCodec(size + 1, quantizer=EvenSteps).decode(payload)


def test_a_fine_payload_leaves_next_to_nothing_of_the_last_ones_error():
    vector, codec = np.random.default_rng(0).normal(size=4000), DifferenceCodec(4000, 4)
    _, coarse = codec.encode(vector)
    codec.bits = FINE
    payload, fine = codec.encode(vector)
    assert fine < 2e-4 * coarse and len(payload) < 2 * vector.size + 20


def test_a_change_along_earlier_ones_is_nearly_free():
    rng, codec = np.random.default_rng(0), DifferenceCodec(4000, 2)
    direction = rng.normal(size=4000)
    errors = [codec.encode(step * direction)[1] for step in range(1, 12)]
    assert errors[-1] < errors[0] / 2


@given(epsilon=st.floats(1e-9, 10), size=st.integers(1, 60), scale=st.floats(1e-6, 1e4))
def test_lattice_is_the_papers_and_sends_only_the_bits_of_the_change(epsilon, size, scale):
    spacing, rng = 2 * epsilon / np.sqrt(size), np.random.default_rng(size)
    sender, receiver, vector = (
        LatticeCodec(size, epsilon),
        LatticeCodec(size, epsilon),
        np.zeros(size),
    )
    for _ in range(3):
        before = np.round(vector / spacing)
        vector = vector + scale * rng.normal(size=size)
        payload, _ = sender.encode(vector)
        assert np.array_equal(receiver.decode(payload), spacing * np.round(vector / spacing))
        width = int(2 * np.abs(np.round(vector / spacing) - before).max()).bit_length()
        assert len(payload) <= 1 + (size * width + 7) // 8
    assert len(sender.encode(vector)[0]) == 1
