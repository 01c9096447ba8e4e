"""Masked sums are sums: at any scale, on any graph, and when they wrap."""

import asyncio
import math
import random

import numpy as np
import pytest
import zmq
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from numpy.testing import assert_allclose
from zmq.utils import z85

from peerd import InputError, NumericalError
from peerd.network.codecs import EXACT, fixed_point
from peerd.network.codecs.fixed_point import (
    WIDE_DIGITS,
    WIDE_TOP,
    add_digits,
    from_digits,
    pack_digits,
    to_digits,
)
from peerd.network.codecs.packing import pack_words, unpack_words
from peerd.network.collectives import masked_sums, masks
from peerd.network.collectives.masks import Masks, partners
from peerd.network.collectives.notes import Notes
from peerd.network.collectives.sums import vector_sum
from peerd.network.topology import TOPOLOGIES, Graph
from peerd.network.transport.keyring import Keyring
from peerd.network.transport.keys import Keys
from tests.simulator.audit import watching_masks
from tests.simulator.swarm import Swarm
from tests.support import problems
from tests.support.queues import groups


def keyrings(count):
    secrets = [z85.encode(random.Random(peer).randbytes(32)) for peer in range(count)]
    public = dict(enumerate(map(zmq.curve_public, secrets)))
    draw = random.Random(-1).randbytes
    return [Keyring(me, list(public), Keys(key, public), draw) for me, key in enumerate(secrets)]


def masked_groups(topology, count):
    members, offers = groups(topology, count)[0], [ring.offer() for ring in keyrings(count)]
    for group, (_, accept) in zip(members, offers, strict=True):
        group.masks = accept({peer: key for peer, (key, _) in enumerate(offers)}, "run")
    return members


def test_a_curve_key_is_an_x25519_key_and_an_epochs_key_serves_once():
    public, secret = zmq.curve_keypair()
    ours = X25519PrivateKey.from_private_bytes(z85.decode(secret)).public_key()
    assert ours.public_bytes_raw() == z85.decode(public)
    offers = [ring.offer() for ring in keyrings(3)]
    keys = {peer: key for peer, (key, _) in enumerate(offers)}
    offers[0][1](keys, "run")
    with pytest.raises(IndexError):
        offers[0][1](keys, "run")
    with pytest.raises(InputError, match="peer 2 gave no usable key"):
        offers[1][1](keys | {2: bytes(32)}, "run")  # which would make the shared secret 0


def test_a_stream_moves_to_a_new_nonce_and_never_repeats(monkeypatch):
    def stream(*counts):
        own = Masks(0, 3, {1: bytes(range(32))})
        return b"".join(own.cover(np.zeros(count, np.uint8)).tobytes() for count in counts)

    unbroken = stream(1000)
    monkeypatch.setattr(masks, "_NONCE_BYTES", 100)
    renewed = stream(1000)
    assert renewed == stream(0, 99, 1, 0, 100, 1, 350, 449)
    assert renewed[:100] == unbroken[:100] and renewed[100:116] not in unbroken
    assert len({renewed[start : start + 8] for start in range(993)}) == 993


def test_a_fit_is_the_same_through_many_nonces(monkeypatch):
    rng = np.random.default_rng(0)
    shards = problems.skewed(rng.normal(size=(120, 4)), rng.integers(2, size=120))
    usual = Swarm(shards, {}, {"method": "lbfgs"}, keys=True).run().result
    monkeypatch.setattr(masks, "_NONCE_BYTES", 40)  # short enough for the audit to see each
    with watching_masks() as drawn:
        renewed = Swarm(shards, {}, {"method": "lbfgs"}, keys=True).run().result
    assert min(len(b"".join(stream)) for stream in drawn.values()) > 40 * 40
    assert renewed.masked and renewed.model.x.tobytes() == usual.model.x.tobytes()


@pytest.mark.parametrize("count", [3, 7, 8, 100])
def test_partners_are_mutual_and_hold_together_without_any_one(count):
    sites = list(range(0, 3 * count, 3))
    edges = {(a, b) for a in sites for b in partners(a, sites)}
    assert edges == {(b, a) for a, b in edges}
    assert len(edges) == count * min(count - 1, 2 * math.ceil(math.log2(count)))
    assert Graph.connecting(sites[1:], [edge for edge in edges if 0 not in edge])


@pytest.mark.parametrize("seed", range(5))
def test_wide_fixed_point_sums_exactly(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(1024, 30)) * 10.0 ** rng.integers(-90, 90, 30)
    values[-1, :15] = -values[:-1, :15].sum(axis=0)  # all but the rounding cancels
    words = sum(to_digits(row, WIDE_TOP, WIDE_DIGITS) for row in values)
    assert_allclose(from_digits(words, WIDE_TOP), list(map(math.fsum, values.T)), rtol=3e-16)


EXACT_SUMS = {
    "numbers": lambda group, own: group.pool(Notes(own.tolist())),
    "wide numbers": lambda group, own: group.pool(Notes((own * 2.0**200).tolist())),
    "vectors": lambda group, own: group.pool(Notes(vectors=[own])),
    "beyond the first guess": lambda group, own: group.pool(Notes(vectors=[own * 2.0**32])),
    "each, wide": lambda group, own: group.pool_each([], own * 2.0**80),
    "each": lambda group, own: group.pool_each([], own),
    "slices": lambda group, own: vector_sum(group, own.size).add(own.copy(), Notes(), EXACT),
}


@pytest.mark.parametrize("kind", EXACT_SUMS)
@pytest.mark.parametrize(("topology", "peers", "size"), [("line", 3, 50), ("mesh", 4, 3000)])
async def test_what_the_masks_leave_depends_on_the_total_alone(
    kind, topology, peers, size, monkeypatch
):
    def spy(words, top):
        opened[-1].append(words.tobytes())
        return from_digits(words, top)

    for module in (fixed_point, masked_sums):
        monkeypatch.setattr(module, "from_digits", spy)
    rng, opened = np.random.default_rng(0), []
    total = rng.integers(-(2**44), 2**44, size) * (rng.random(size) < 0.8)
    for _ in range(3):
        # Multiples of 2**-44 add exactly, and span two digits. All have the same coarse size.
        shares = rng.integers(-(2**47), 2**47, (peers, size))
        shares[-1] += total - shares.sum(axis=0)
        opened.append([])
        members = masked_groups(topology, peers)
        await asyncio.gather(*map(EXACT_SUMS[kind], members, shares * 2.0**-44))
    assert opened[0] and opened[0] == opened[1] == opened[2]


@pytest.mark.parametrize("digits", [1, 2, 3, WIDE_DIGITS])
async def test_a_site_sends_one_integer_that_its_masks_cover_whole(digits):
    """Beside Python's integers. A bit above a digit, or one left bare, would tell of the site."""

    def integers(words):
        rows = list(enumerate(words.view(np.int64).tolist()[::-1]))
        return [sum(row[i] << 52 * place for place, row in rows) % 2**bits for i in range(400)]

    bits, values = 52 * digits + 12, np.random.default_rng(0).uniform(-1, 1, (9, 400)) ** 25
    values[:, :3] = [1.0, -1.0, 0.0]  # the ends of the range
    own, sent = [to_digits(row, 0, digits) for row in values], []
    for group, words in zip(masked_groups("mesh", 9), own, strict=True):
        message = pack_digits(group.masks.cover_digits(words.copy()))
        assert len(message) == 400 * bits // 8
        add_digits(heard := np.zeros_like(words), memoryview(message))
        sent.append(integers(heard))
        assert all(140 < sum(n >> bit & 1 for n in sent[-1]) < 260 for bit in range(bits))
    assert [sum(column) % 2**bits for column in zip(*sent, strict=True)] == integers(sum(own))


@pytest.mark.parametrize("bits", [1, 7, 8, 9, 18, 52, 63, 64])
def test_words_of_any_width(bits):
    words = np.random.default_rng(0).integers(2**64, size=13, dtype=np.uint64)
    payload = pack_words(words, bits)
    assert len(payload) == math.ceil(13 * bits / 8)
    assert unpack_words(memoryview(payload), 13, bits).tolist() == [int(w) % 2**bits for w in words]


@pytest.mark.parametrize("topology", TOPOLOGIES)
@pytest.mark.parametrize(("peers", "size"), [(3, 1), (9, 40), (4, 5003)])
async def test_all_get_the_same_sum_however_its_scale_jumps(topology, peers, size):
    members, rng = masked_groups(topology, peers), np.random.default_rng(0)
    sums = [vector_sum(group, size) for group in members]
    steps = [(4, 1), (1, 1), (4, 1e3), (4, 1e12), (EXACT, 1e30), (EXACT, 1e-30), (8, 1e-30), (4, 1)]
    for bits, scale in steps:
        vectors, extra = scale * rng.normal(size=(2, peers, size))
        totals = await asyncio.gather(
            *(
                s.add(vectors[i].copy(), Notes([i * scale], [i], [extra[i]]), bits)
                for i, s in enumerate(sums)
            )
        )
        assert len({(t.vector.tobytes(), t[1:4], t.notes.pack()) for t in totals}) == 1
        total = totals[0]
        error = np.linalg.norm(total.vector - vectors.sum(axis=0))
        assert error <= total.error_bound * (1 + 1e-9) + 1e-13 * scale * size
        assert total.error_bound == 0 or bits != EXACT
        assert total.notes.sums == pytest.approx(
            [scale * peers * (peers - 1) / 2], rel=1e-15, abs=0
        )
        assert_allclose(total.notes.vectors[0], extra.sum(axis=0), rtol=0, atol=1e-14 * scale)


@pytest.mark.parametrize("checks", [True, False])
async def test_one_wrapped_coordinate_is_found_and_repaired(checks, monkeypatch):
    if not checks:
        monkeypatch.setattr(masked_sums, "_checksum", lambda codes: np.uint64(0))
    rng, sums = np.random.default_rng(0), [vector_sum(g, 4000) for g in masked_groups("mesh", 4)]
    vectors = rng.normal(size=(4, 4000))
    await asyncio.gather(
        *(s.add(v.copy(), Notes(), EXACT) for s, v in zip(sums, vectors, strict=True))
    )
    vectors[:2] += [[1e6], [-1e6]]  # the sites' own may be of any size
    vectors[2, 2500] += 100
    totals = await asyncio.gather(
        *(s.add(v.copy(), Notes(), 4) for s, v in zip(sums, vectors, strict=True))
    )
    assert (np.abs(totals[3].vector - vectors.sum(axis=0)).max() < 2) == checks


async def test_a_value_beyond_the_range_is_never_a_total():
    sums = [vector_sum(group, 2) for group in masked_groups("mesh", 3)]
    jobs = (s.add(np.array([1.0, 1e200]), Notes(), EXACT) for s in sums)
    for error in await asyncio.gather(*jobs, return_exceptions=True):
        assert isinstance(error, NumericalError) and "overflowed" in str(error)


@pytest.mark.parametrize("method", ["newton", "lbfgs", "gd"])
@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_columns_and_targets_from_1e_minus_30_to_1e30(method, unit):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(120, 4))
    y, units = Z @ [1, 2, 3, 4] + rng.normal(size=120), np.array([1e-30, 1e-9, 1, 1e30])
    X = np.c_[(Z + np.array([0, 1e6, 0, 5])) * units, np.full(120, 0.3)]
    X[rng.random(120) < 0.1, 2] = np.nan
    problem, solver = {"model": "ridge", "missing": "mean"}, {"method": method, "tolerance": 1e-9}
    plain, masked = (
        Swarm(problems.skewed(X, y * unit), problem, solver, keys=keys).run().result
        for keys in (False, True)
    )
    assert (masked.masked, masked.status, masked.warnings) == (True, "converged", plain.warnings)
    assert_allclose(masked.model.coef, plain.model.coef, rtol=1e-7)


@pytest.mark.parametrize(
    ("method", "more"), [("newton", lambda n: n + 2), ("lbfgs", lambda n: 1.25 * n)]
)
def test_masks_cost_few_rounds(method, more):
    from sklearn.datasets import load_digits

    shards = problems.skewed(*load_digits(n_class=4, return_X_y=True))
    plain, masked = (
        Swarm(shards, {}, {"method": method, "tolerance": 1e-8}, keys=k).run().result
        for k in (False, True)
    )
    assert masked.rounds <= more(plain.rounds) and masked.syncs == 0
    assert problems.relative_error(masked.model.coef, plain.model.coef) < 1e-3
