"""A peer that is not in our list tries to join."""

import asyncio
import contextlib

import pytest

from peerd import PeerLostError
from peerd.core import limits
from peerd.network.links import Channel
from peerd.network.transport import sockets
from peerd.network.transport.keys import create_key
from peerd.network.transport.probe import probe
from peerd.node.config import load_config
from peerd.node.site import Site
from peerd.node.startup import open_peer
from tests.support import problems

QUADRATIC = {"model": "quadratic"}
PARTS = problems.quadratics(3)


@pytest.fixture
async def peers(site):
    """Opens a peer of the file that lists so many."""
    with contextlib.ExitStack() as stack:

        def open_one(me, count, each=None):
            config = load_config(site.configure(count, QUADRATIC, each=each))
            return stack.enter_context(open_peer(config, me, Site(data=PARTS[me - 1])))

        yield open_one


@pytest.mark.parametrize("keyed", [False, True])
async def test_it_is_named_once_by_a_brief_run_and_learns_why(
    site, peers, keyed, monkeypatch, caplog
):
    assert 2 * sockets._REDIAL_MS < 1000 * sockets._NOTICE_S
    monkeypatch.setattr(sockets, "_NOTICE_S", 1.5)  # a busy machine is not what is tested
    keys = {i: {"public_key": create_key(site.folder / f"keys/peer-{i}.key")} for i in (1, 2, 3)}
    each = keys if keyed else None
    stranger = asyncio.create_task(peers(3, 3, each).run())
    members = [peers(me, 2, each) for me in (1, 2)]
    results = await asyncio.gather(*(member.run() for member in members))
    assert [(result.status, result.epoch) for result in results] == [("converged", 0)] * 2
    name = (
        f'a peer at 127.0.0.1 with the public key "{keys[3]["public_key"]}"' if keyed else "peer 3"
    )
    for result in results:
        (warning,) = result.warnings
        assert warning.startswith(f"{name} tried to join")
    assert caplog.messages.count(warning) == 2
    with pytest.raises(PeerLostError, match="rejects our key" if keyed else "does not list peer 3"):
        await stranger


async def test_check_tells_it_and_many_strangers_are_not_all_kept(site, peers):
    member = peers(1, 2)
    address = load_config(site.folder / "peers.toml").addresses[1]
    for stranger in range(3, 6 + limits.MAX_STRANGERS):
        verdict = await probe(stranger, 1, address, Channel(stranger % 2), None, 60)
        assert verdict.startswith(f"failed: its peers.toml does not list peer {stranger};")
    *named, rest = member.network.rejects.warnings
    assert len(set(named)) == limits.MAX_STRANGERS and rest.startswith("yet more")
    assert await probe(2, 7, address, Channel.RELIABLE, None, 60) == "failed: peer 1 listens there"
    assert not member.network.rejects.dropped
