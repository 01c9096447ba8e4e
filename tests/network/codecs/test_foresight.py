import hashlib

import numpy as np
import pytest

from peerd.network.codecs import EvenSteps, ForeseenSteps

SIZE = 2000


def stream(rounds=30):
    """Coordinates of very different sizes, with bits that no library's version can change."""
    words = np.frombuffer(hashlib.shake_128(b"steps").digest(4 * SIZE * rounds), np.uint8)
    noise = words.reshape(rounds, SIZE, 4).sum(axis=2) - 510.0
    return (noise * 0.5 ** (np.arange(SIZE) % 8) / 64).astype(np.float32)


def test_it_comes_near_the_entropy_of_a_code_that_knows_the_sizes():
    vectors, (even, foreseen) = stream(), (EvenSteps(), ForeseenSteps())
    sent = [[len(q.encode(v.copy(), 4)[0]) for v in vectors][10:] for q in (even, foreseen)]
    steps, least = np.rint(vectors * 2 / vectors.std()), 0.0
    for kind in range(8):
        shares = np.unique(steps[:, kind::8], return_counts=True)[1] / steps[:, kind::8].size
        least -= SIZE / 8 * shares @ np.log2(shares) / 8
    assert least < np.mean(sent[1]) < min(1.12 * least, 0.75 * np.mean(sent[0]))


@pytest.mark.parametrize("spared", [0.0, 0.7, 3.0])
def test_spared_bits_need_not_be_told(spared):
    sender, receiver = ForeseenSteps(), ForeseenSteps()
    for vector in stream(5):
        payload, sent = sender.encode(vector.copy(), 4, spared)
        assert receiver.decode(memoryview(payload), SIZE, 4)[0].tobytes() == sent.tobytes()
        assert np.abs(sent - vector).max() < 0.4 * 2**spared * vector.std()


def test_the_coders_words_are_those_of_this_wire():
    sender, digest = ForeseenSteps(), hashlib.sha256()
    # Their deviation is 1, however a CPU sums it.
    for vector in np.tile(np.float32([2, 0, 0, 0]), (8, SIZE // 4)):
        digest.update(sender.encode(vector, 6)[0][4:])
    assert digest.hexdigest()[:16] == "331476fd378bcaef"


def test_a_payload_of_another_stream_is_refused():
    sender = ForeseenSteps()
    *_, payload = (sender.encode(vector, 4)[0] for vector in stream(5))
    with pytest.raises(ValueError):
        ForeseenSteps().decode(memoryview(payload), SIZE, 4)


def test_an_overflow_arrives_as_one():
    with np.errstate(all="ignore"):
        payload, _ = ForeseenSteps().encode(np.float32([1, np.nan, np.inf]), 4)
    assert np.isnan(ForeseenSteps().decode(memoryview(payload), 3, 4)[0]).all()
