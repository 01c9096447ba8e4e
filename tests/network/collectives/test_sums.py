import asyncio

import numpy as np
import pytest

from peerd.network.codecs import EXACT, ForeseenSteps
from peerd.network.collectives.notes import Notes
from peerd.network.collectives.sums import VectorSum, average, vector_sum
from peerd.network.topology import TOPOLOGIES
from tests.support.queues import groups


@pytest.mark.parametrize("topology", TOPOLOGIES)
@pytest.mark.parametrize(("peers", "size"), [(1, 3), (2, 1), (7, 40), (5, 5003), (6, 2000)])
async def test_all_get_the_same_sum_within_the_measured_bound(topology, peers, size):
    members, rng = groups(topology, peers)[0], np.random.default_rng(0)
    sums = [VectorSum(group, size) for group in members]
    for bits in (4, 1, EXACT, 8):
        vectors = rng.normal(size=(peers, size))
        totals = await asyncio.gather(
            *(s.add(vectors[i].copy(), Notes([i, 1.0], [i]), bits) for i, s in enumerate(sums))
        )
        assert len({repr((t.vector.tobytes(), t[1:])) for t in totals}) == 1
        total = totals[0]
        error = np.linalg.norm(total.vector - vectors.sum(axis=0))
        assert error <= total.error_bound + 1e-12 and (bits != EXACT or total.error_bound == 0)
        assert size < 1000 or error == pytest.approx(total.error_estimate, rel=0.2, abs=1e-12)
        assert total.norm == pytest.approx(np.linalg.norm(total.vector))
        assert total.notes == ((peers * (peers - 1) / 2, peers), (peers - 1,), [])
    means = await asyncio.gather(*(average(g, vectors[g.me], Notes()) for g in members))
    np.testing.assert_allclose(means[-1][0], vectors.mean(axis=0), atol=1e-15)


async def test_a_peers_traffic_does_not_grow_with_the_mesh():
    per_peer = {}
    for peers in (4, 16):
        members, sent = groups("mesh", peers)
        vector, notes = np.random.default_rng(0).normal(size=7850), Notes([0.0] * 5, [0.0] * 4)
        await asyncio.gather(*(VectorSum(g, 7850).add(vector.copy(), notes, 4) for g in members))
        assert list(sent) == ["CHEAP"]
        per_peer[peers] = sent["CHEAP"] / peers
    assert per_peer[16] <= 1.4 * per_peer[4]


async def test_small_partial_sums_spare_their_bits_at_little_cost_in_error():
    found = {}
    for thrifty in (False, True):
        (members, sent), rng = groups("mesh", 4), np.random.default_rng(0)
        sums = [vector_sum(g, 8000, quantizer=ForeseenSteps, thrifty=thrifty) for g in members]
        for _ in range(20):
            vectors = rng.normal(size=(4, 8000)) * np.array([[1], [0.1], [0.1], [0.1]])
            totals = await asyncio.gather(
                *(s.add(v.copy(), Notes(), 4) for s, v in zip(sums, vectors, strict=True))
            )
        error = np.linalg.norm(totals[0].vector - vectors.sum(axis=0))
        assert error == pytest.approx(totals[0].error_estimate, rel=0.05)
        found[thrifty] = sent["CHEAP"], error
    assert found[True][0] < 0.8 * found[False][0] and found[True][1] < 1.3 * found[False][1]
