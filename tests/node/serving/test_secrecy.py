"""What the relay and the analyst receive, and what comes of messages that others made."""

import asyncio
import contextlib
import io
import json
import random
import zlib
from collections import Counter
from unittest.mock import patch

import msgspec
import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from zmq.utils import z85

from peerd.network.collectives.group import Group
from peerd.network.links import Channel
from peerd.network.overlay import sealed_links
from peerd.network.overlay.sessions import DroppedError, Sessions, _Session
from peerd.node.serving import messages
from peerd.study.analyses import question_of
from peerd.study.question import Outcome
from tests.node.serving.test_standing import FORMULA, TINY, assert_right, study
from tests.simulator.links import Wires
from tests.simulator.standing import keys_of

HEAD = sealed_links._HEAD


@contextlib.contextmanager
def recording(owner, name):
    """The arguments and the result of each call."""
    calls, real = [], getattr(owner, name)

    def record(*arguments):
        calls.append((*arguments, result := real(*arguments)))
        return result

    with patch.object(owner, name, record):
        yield calls


def packets(carried, receiver):
    return [(s, f) for _, s, r, _, f, _ in carried if r == receiver and f[2]]


def test_the_relay_reads_no_request_total_or_answer():
    sites = study()
    with recording(Wires, "carry") as carried, recording(Group, "send") as sums:
        (answer,) = sites.answers(FORMULA)
    (relay,) = sites.relay_ids
    heard = [frame for _, frame in packets(carried, relay)]
    whole = b"".join(frame for _, _, receiver, _, frame, _ in carried if receiver == relay)
    secrets = [b"sex", b"formula", answer.request.encode(), answer.model.x[:1].tobytes()]
    secrets += [call[2][-12:] for call in sums if len({*call[2][-12:]}) > 6]
    assert len(secrets) > 100 and not [secret for secret in secrets if secret in whole]
    bodies = b"".join(frame[HEAD.size + 17 :] for frame in heard)
    assert len(zlib.compress(bodies, 9)) > 0.99 * len(bodies) > 20_000  # as noise is
    own, opened = X25519PrivateKey.from_private_bytes(z85.decode(keys_of(relay)[1])), []
    for ends in {HEAD.unpack_from(frame)[3:] for frame in heard}:
        theirs = z85.decode(keys_of(ends[0])[0])
        sessions = Sessions(ends[::-1], own, theirs, opened.append, random.randbytes, float)
        for frame in (frame for frame in heard if HEAD.unpack_from(frame)[3:] == ends):
            with pytest.raises(DroppedError):
                sessions.receive(frame[HEAD.size :], object)
    assert not opened


def test_every_byte_that_the_analyst_receives_is_accounted_for():
    sites = study()
    with recording(Wires, "carry") as carried, recording(_Session, "open") as opened:
        answer, held = sites.answers(FORMULA, TINY)
    plain, said = {packet: data for _, packet, data in opened}, []
    for frame in (frame for _, _, receiver, _, frame, _ in carried if receiver == sites.analyst):
        if not frame[2]:  # who hears whom
            greeting = msgspec.msgpack.decode(frame[3:], type=sealed_links._Greeting)
            assert msgspec.msgpack.encode(greeting) == frame[3:]
        elif (packet := frame[HEAD.size :])[0] < 2:  # a fresh key and a tag
            assert len(packet) == 1 + 8 * packet[0] + 32 + 16
        elif data := plain[packet]:
            said.append(msgspec.msgpack.decode(data[1:], type=messages.ToAnalyst))
            assert msgspec.msgpack.encode(said[-1]) == data[1:] and len(packet) == len(data) + 33
    standings = [s for one in said for s in getattr(one, "standings", ())]
    for standing in (s for s in standings if s.request == held.request):
        assert standing.release is None and not any(map(str.isdigit, standing.message))
    (sealed,) = {one.data for one in said if isinstance(one, messages.Piece)}
    shares = [sites.states[site].entry(answer.request).release.share for site in sites.sites]
    assert {s.release.share for s in standings if s.release} == {*shares}
    assert messages.unseal(sealed, [*shares[:2], bytes(16)], answer.request) is None
    raw = messages.unseal(sealed, shares, answer.request)
    outcome = msgspec.msgpack.decode(raw, type=Outcome)
    assert msgspec.msgpack.encode(outcome) == raw
    figures = "log_likelihood deviance aic l1 l2 parameters accuracy AUC events tests rows_dropped"
    assert {*outcome.statistics} == {*figures.split()} and {*outcome.table} == {
        *answer.model.summary()
    }
    arrays = np.load(io.BytesIO(outcome.model))
    names = (
        "format kind x coef intercept features classes covariance statistics extras schema table"
    )
    assert {*arrays} == {*names.split()} and arrays["covariance"].shape == (3, 3)
    kept = "rows l1 l2 standard_errors parameters log_likelihood deviance aic scores pooled"
    assert {*json.loads(arrays["statistics"].item())} == {*kept.split()}


def test_a_relay_that_forges_alters_and_replays_changes_nothing():
    sites, rng = study(), random.Random(0)
    (relay,), carry, seen = sites.relay_ids, Wires.carry, []

    def meddling(wires, sender, receiver, channel, frame):
        if sender == relay and frame[2] and frame[HEAD.size] == 2:
            at = rng.randrange(HEAD.size + 17, len(frame))
            mark, version, hops, source, target = HEAD.unpack_from(frame)
            other = rng.choice([site for site in sites.sites if site not in (source, target)])
            carry(
                wires,
                sender,
                receiver,
                channel,
                frame[:at] + bytes([frame[at] ^ 1]) + frame[at + 1 :],
            )
            renamed = HEAD.pack(mark, version, hops, other, target) + frame[HEAD.size :]
            carry(wires, sender, receiver, channel, renamed)
            carry(wires, sender, receiver, channel, frame)
            seen.append((receiver, frame))
        carry(wires, sender, receiver, channel, frame)

    async def scenario():
        with patch.object(Wires, "carry", meddling):
            answer = await sites.ask(FORMULA)
        for dropped in (
            sites.servers[1].status().dropped_frames,
            sites.clients[sites.analyst]._links.rejects.dropped,
        ):
            assert min(dropped["forged"], dropped["replayed"]) > 0
        await sites.restart(1, 2, 3)
        await asyncio.sleep(3)
        for receiver, frame in seen:
            sites.wires.carry(relay, receiver, Channel.RELIABLE, frame)
        await asyncio.sleep(3)
        return answer

    assert_right(sites.run(scenario))
    assert all(sites.events(site) == ["asked", "released"] for site in sites.sites)


def test_a_site_cannot_ask_or_release_in_anothers_name():
    sites = study(analysts=2)

    async def scenario():
        client, links = sites.clients[sites.analyst], sites.servers[1].links
        first = client._signed((question_of("fit", TINY, sites.config.study).encode(),), 0)
        held = await sites.ask(TINY)
        other = (question_of("fit", {"formula": FORMULA}, sites.config.study).encode(),)
        own_tag = first.tag(sites.servers[1]._keyring.shared_with(sites.analyst))
        for ask in (
            msgspec.structs.replace(first, questions=other),
            msgspec.structs.replace(first, ticket=2**60),
            msgspec.structs.replace(first, analyst=sites.analyst_ids[1]),
            msgspec.structs.replace(first, tags={2: own_tag}),
            messages.Cancel(2**60, (held.request,)),
            first,
        ):
            links.post(2, msgspec.msgpack.encode(ask))
        sites.decide(1, held.request)
        entry = sites.states[1].entry(held.request)
        done = messages.Standing(entry.id, entry.ticket, "done", entry.run, release=entry.release)
        waiting = asyncio.create_task(sites.ask(TINY, wait_s=5))
        for _ in range(40):
            await asyncio.sleep(0.1)
            links.post(
                sites.analyst,
                msgspec.msgpack.encode(
                    messages.Report((msgspec.structs.replace(done, ticket=client._ticket),))
                ),
            )
        assert (await waiting).status == "held"
        # Nor does another analyst hear of it.
        said = []
        theirs = sites.clients[sites.analyst_ids[1]]
        await theirs.present(5)
        theirs._links.on_message = lambda site, raw: said.append(raw)
        theirs._post(2, messages.Poll((held.request,)))
        await asyncio.sleep(1)
        assert said == [msgspec.msgpack.encode(messages.Report(()))]
        return Counter(sites.servers[2].status().dropped_frames)

    dropped = sites.run(scenario)
    assert (dropped["forged"], dropped["replayed"]) == (5, 1)
    assert sites.events(2) == ["asked", "held", "asked"]
