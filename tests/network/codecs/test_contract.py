"""What every codec promises. A new codec is one more line in CODECS."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from peerd.network.codecs import (
    EXACT,
    FINE,
    DifferenceCodec,
    EvenSteps,
    ForeseenSteps,
    LatticeCodec,
)

CODECS = {
    **{f"{bits} bits": lambda size, bits=bits: DifferenceCodec(size, bits) for bits in range(1, 9)},
    "lean": lambda size: DifferenceCodec(size, 4, lean=True),
    **{
        f"{kind.__name__}, {bits} bits": lambda size, bits=bits, kind=kind: DifferenceCodec(
            size, bits, quantizer=kind
        )
        for kind in (EvenSteps, ForeseenSteps)
        for bits in (1, 4, 8)
    },
    "fine": lambda size: DifferenceCodec(size, FINE),
    "exact": lambda size: DifferenceCodec(size, EXACT),
    "lattice": lambda size: LatticeCodec(size, 0.01),
    "no lattice": lambda size: LatticeCodec(size, 0.0),
}
SHAPES = {
    "gaussian": lambda rng, size: rng.normal(size=size),
    "heavy": lambda rng, size: rng.standard_cauchy(size),
    "spike": lambda rng, size: np.eye(1, size, rng.integers(size))[0],
    "constant": lambda rng, size: np.ones(size),
    "zero": lambda rng, size: np.zeros(size),
}


@pytest.mark.parametrize("name", CODECS)
@given(
    size=st.integers(1, 300) | st.just(32_771),
    stream=st.lists(
        st.tuples(st.sampled_from(list(SHAPES)), st.sampled_from([1e-30, 1e-3, 1.0, 1e30])),
        min_size=1,
        max_size=7,
    ),
)
def test_both_ends_hold_the_same_bits_and_the_error_is_as_stated(name, size, stream):
    sender, receiver, rng = CODECS[name](size), CODECS[name](size), np.random.default_rng(size)
    for shape, scale in stream:
        vector = SHAPES[shape](rng, size) * scale
        original, change = vector.copy(), np.linalg.norm(vector - sender.held)
        payload, error = sender.encode(vector)
        assert receiver.decode(payload).tobytes() == sender.held.tobytes()
        assert error == pytest.approx(np.linalg.norm(vector - receiver.held), rel=1e-12, abs=1e-150)
        assert error <= (0.01 if name == "lattice" else change) * (1 + 1e-6) + 1e-150
        assert np.array_equal(vector, original)
