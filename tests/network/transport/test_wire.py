import contextlib

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.core import limits
from peerd.network import wire

counts = st.integers(0, 2**62)
# Of every length in UTF-8. For all of Unicode, Hypothesis would first spend seconds on tables.
texts = st.lists(st.sampled_from("a\0\né€𝛾"), max_size=20).map("".join)
pairs = st.tuples(counts, counts)


def few(items):
    return st.lists(items, max_size=3).map(tuple)


statuses = st.builds(
    wire.Status,
    pairs,
    st.builds(wire.View, counts, counts, few(pairs)),
    st.builds(wire.Receipt, counts, pairs, counts, counts, few(counts), st.booleans(), counts),
    st.none() | counts,
    st.none() | texts,
    few(st.builds(wire.Report, counts, counts, few(counts))),
    st.none() | st.builds(wire.Farewell, st.integers(0, 4), counts, texts),
)
beats = st.tuples(counts, counts, counts, counts, statuses)
chunks = st.tuples(counts, counts, counts, counts, st.booleans(), st.binary(max_size=50))
values = st.recursive(
    st.none() | st.booleans() | st.integers(-5, 2**63) | st.floats() | texts | st.binary(),
    lambda inner: st.lists(inner, max_size=8),
)


def read(frame):
    message = wire.decode(frame)
    return (message, wire.decode_status(message)) if isinstance(message, wire.Beat) else message


def refused_or_well_typed(frame):
    with contextlib.suppress(wire.MalformedError):
        message = read(frame)
        fields = message[:4] if isinstance(message, wire.Chunk) else message[0][:5]
        assert all(type(field) is int and field >= 0 for field in fields)


@given(chunks, beats)
def test_frames_survive_the_wire(chunk, beat):
    assert read(wire.encode_chunk(*chunk)) == chunk
    envelope, status = read(wire.encode_beat(*beat))
    assert (*envelope[:5], status) == (wire.VERSION, *beat)


@settings(max_examples=300)
@given(
    st.binary(max_size=60)
    | st.lists(values, max_size=6).map(lambda v: msgpack.packb([wire.VERSION, 1, *v]))
)
def test_noise_is_refused(frame):
    refused_or_well_typed(frame)


@given(beats, st.data())
def test_a_damaged_frame_is_refused_or_still_well_typed(beat, data):
    frame = bytearray(wire.encode_beat(*beat))
    place = data.draw(st.integers(0, len(frame) - 1))
    with pytest.raises(wire.MalformedError):
        read(bytes(frame[:place]))
    frame[place] = data.draw(st.integers(0, 255))
    refused_or_well_typed(bytes(frame))


@pytest.mark.parametrize(
    "frame",
    [
        b"\xdd\xff\xff\xff\xff",  # a list of four billion items
        b"\x91" * 100_000,
        bytes(limits.MAX_FRAME_BYTES + 1),
        wire.encode_chunk(1, 1, 0, 0, True, bytes(limits.CHUNK_BYTES + 1)),
        msgpack.packb([wire.VERSION + 1, 1, 1, 1, 0, 0, True, b""]),
        msgpack.packb([wire.VERSION, 0, 1, 2, 3, 4, b"\x96\xdd\xff\xff\xff\xff"]),
    ],
    ids=range(6),
)
def test_limits(frame):
    with pytest.raises(wire.MalformedError):
        read(frame)


def test_version_4_is_these_bytes():
    assert wire.encode_chunk(3, 9, 5, 4, True, b"ab").hex() == "98040103090504c3c4026162"
    for version in (1, 2, 3, 5):
        frame = bytes.fromhex(f"97{version:02x}0001020304c400")
        assert wire.decode(frame) == wire.Beat(version, 1, 2, 3, 4, b"")
