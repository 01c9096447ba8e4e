"""Relays, and peers with no address."""

from pathlib import Path

import pytest

from peerd.core.errors import InputError
from peerd.core.log import get_logger
from peerd.node.config import parse_config
from peerd.node.graph import build_graph
from peerd.node.site import Site, load_access

ROLES = {"s": {}, "o": {"address": None}, "r": {"relay": True}, "d": {"relay": True, "data": "x"}}


def configure(roles, **tables):
    """A letter a peer: a site, an outbound site, a relay, or a relay with data."""
    peers = [
        {"id": i, "address": f"127.0.0.1:{2 * i}", **ROLES[role]} for i, role in enumerate(roles, 1)
    ]
    return parse_config({"problem": {}, "peer": peers, **tables}, Path("peers.toml"))


def graph(roles, **tables):
    return build_graph(configure(roles, **tables), get_logger())


@pytest.mark.parametrize(
    ("roles", "network", "edges", "root"),
    [
        ("oor", {}, [(1, 3), (2, 3)], 3),
        ("ssr", {}, [(1, 2), (1, 3), (2, 3)], 3),
        ("sroo", {}, [(1, 2), (1, 3), (1, 4), (2, 3), (2, 4)], 2),
        ("oso", {"topology": "ring"}, [(1, 2), (2, 3)], 2),
        ("rso", {"topology": "line"}, [(1, 2), (2, 3)], 2),
    ],
)
def test_the_graph_adapts_and_a_central_relay_is_the_root(roles, network, edges, root):
    adapted = graph(roles, network=network)
    assert adapted.edges() == edges and adapted.spanning_tree().parents[root] is None


def test_a_listed_edge_that_nobody_can_dial_is_named(caplog):
    assert graph("soo", network={"edges": [[1, 2], [1, 3], [2, 3]]}).edges() == [(1, 2), (1, 3)]
    assert "leaving out [2, 3]" in caplog.text


@pytest.mark.parametrize(
    ("roles", "tables", "message"),
    [
        ("oo", {}, "no peer has an address"),
        ("rr", {}, "every peer is a relay"),
        ("do", {}, "peer 1 is a relay, which holds no data"),
        ("ro", {"solver": {"method": "paper", "epsilon": 1.0}}, "peer 1 is a relay.*'paper'"),
        ("roo", {"network": {"topology": "line"}}, "topology: peers 2 and 3 both have no address"),
        ("oos", {"network": {"edges": [[1, 2], [2, 3]]}}, r"disconnected into \[1\], \[2, 3\]"),
    ],
)
def test_what_cannot_run_is_refused(roles, tables, message):
    with pytest.raises(InputError, match=message):
        graph(roles, **tables)


@pytest.mark.parametrize(
    ("site", "message"),
    [
        (Site(bind="127.0.0.1"), "peer 2 has no address"),
        (Site(proxy="http://proxy.invalid:3128"), "proxy.invalid:3128 is not on loopback"),
    ],
)
def test_flags_that_do_not_fit(site, message):
    with pytest.raises(InputError, match=message):
        load_access(configure("ro"), 2, site)
