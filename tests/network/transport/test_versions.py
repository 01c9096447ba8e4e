"""Peers of different wire versions refuse each other by name."""

import msgpack
import pytest

import peerd
from peerd.network import wire
from peerd.network.links import Channel
from peerd.network.transport.sockets import SocketLinks
from peerd.node.config import load_config
from tests.support import problems

# Version 1's status: roster, view, receipt, a flag, reports and no farewell.
STATUS_1 = msgpack.packb([[5, 6], [0, 0, []], [1, [0, 0], 0, 0, [], True], True, [], None])


class OtherVersion:
    """Answers beats, knowing no more of them than the envelope that every version shares."""

    def __init__(self, version, me, links):
        self.version, self.me, self.links = version, me, links
        self.quoted_by = None  # the version of a peer that has met this one
        links.listen(self)

    def on_connected(self, peer, channel):
        self.beat(peer, 0)

    def on_frame(self, frame, channel, origin):
        version, _, sender, _, incarnation, heard, _ = msgpack.unpackb(frame)
        if heard == 77:
            self.quoted_by = version
        self.beat(sender, incarnation)

    def beat(self, peer, heard):
        frame = msgpack.packb([self.version, 0, self.me, peer, 77, heard, STATUS_1])
        self.links.send(peer, Channel.RELIABLE, frame)


@pytest.mark.parametrize(("version", "theirs", "ours"), [(1, 1, 2), (3, 1, 2), (5, 2, 1)])
async def test_each_learns_the_others_version(site, version, theirs, ours):
    problems.write_quadratics(site.folder, problems.quadratics(2))
    path = site.configure(2, problems.GATED, network={"timeout": 10})
    links = SocketLinks(theirs, load_config(path).addresses, [ours])
    site.callback(links.close)
    other = OtherVersion(version, theirs, links)
    with pytest.raises(peerd.InputError, match=rf"wire version \({version} and 4\)"):
        await peerd.run_peer_async(path, ours)
    assert other.quoted_by == wire.VERSION
