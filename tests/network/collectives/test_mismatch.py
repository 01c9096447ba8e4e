"""Peers that disagree on a sum get an error that says so: no traceback, garbage or endless loop."""

import asyncio
import itertools

import numpy as np
import pytest

from peerd import InputError, NumericalError
from peerd.network.codecs import EXACT
from peerd.network.collectives import masked_sums
from peerd.network.collectives.notes import Notes, Scales
from peerd.network.collectives.sums import vector_sum
from tests.network.collectives.test_masked_sums import masked_groups
from tests.support.queues import groups

SUMS = {
    "numbers": lambda group, own: group.pool(Notes(own.tolist())),
    "maxima": lambda group, own: group.pool(Notes(maxima=own.tolist())),
    "vectors": lambda group, own: group.pool(Notes(vectors=[own])),
    "exact": lambda group, own: vector_sum(group, own.size).add(own, Notes([1.0]), EXACT),
    "rounded": lambda group, own: vector_sum(group, own.size).add(own, Notes([1.0]), 8),
    "each": lambda group, own: group.pool_each([1.0], own),
}
KINDS = [(kind, masked) for kind in SUMS for masked in (True, False) if masked or kind != "each"]


def trio(topology, masked=True):
    return masked_groups(topology, 3) if masked else groups(topology, 3)[0]


async def add(kind, members, sizes=(40, 40, 40), fill=1.0):
    """Raise the first failure, which in a run is what ends it for all."""
    sent = itertools.count()
    for group in members:

        def send(*arguments, send=group.send):
            assert next(sent) < 100, "the sum goes on without end"
            send(*arguments)

        group.send = send
    pairs = zip(members, sizes, strict=True)
    jobs = [asyncio.create_task(SUMS[kind](group, np.full(size, fill))) for group, size in pairs]
    try:
        await asyncio.gather(*jobs)
    finally:
        for job in jobs:
            job.cancel()


@pytest.mark.parametrize(("kind", "masked"), KINDS)
@pytest.mark.parametrize("topology", ["mesh", "line"])
@pytest.mark.parametrize("fill", [0.0, 0.3])  # zeros travel compressed, where there are no masks
async def test_a_sum_of_another_length_at_one_peer(kind, masked, topology, fill):
    for odd, size in itertools.product(range(3), (1, 39, 41, 3000)):
        with pytest.raises(InputError, match=r"peer \d's part of a sum .* peer \d expects"):
            await add(kind, trio(topology, masked), np.where(np.arange(3) == odd, size, 40), fill)


@pytest.mark.parametrize(("kind", "masked"), KINDS)
@pytest.mark.parametrize("sender", [0, 2], ids=["down", "up"])
async def test_a_message_that_is_cut_or_padded(kind, masked, sender):
    for change in (lambda m: b"", lambda m: m[:-1], lambda m: m[:-8], lambda m: m + bytes(8)):
        members = trio("star", masked)

        def send(peer, message, *channel, send=members[sender].send, change=change):
            send(peer, change(message), *channel)

        members[sender].send = send
        with pytest.raises(InputError, match=f"peer {sender}'s part of a sum"):
            await add(kind, members)


@pytest.mark.parametrize("kind", SUMS)
async def test_masks_that_are_out_of_step(kind):
    members = trio("mesh")
    members[1].masks.cover(np.zeros(1, np.uint8))
    with pytest.raises(InputError, match="masks of a sum did not cancel"):
        await add(kind, members)


@pytest.mark.parametrize("kind", ["vectors", "exact", "rounded"])
async def test_a_scale_that_never_fits(kind, monkeypatch):
    monkeypatch.setattr(Scales, "fit", lambda self, totals: False)
    with pytest.raises(NumericalError, match="found no scale"):
        await add(kind, trio("mesh"))


async def test_a_checksum_that_never_holds(monkeypatch):
    monkeypatch.setattr(masked_sums, "_checksum", lambda codes: np.uint64(1))
    with pytest.raises(InputError, match="masks of a sum did not cancel"):
        await add("rounded", trio("mesh"))
