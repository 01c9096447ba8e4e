"""A peer on real sockets, threads and files."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from typing import Any

from peerd.core.log import get_logger
from peerd.core.system import require_unix
from peerd.core.worker import Worker
from peerd.network.membership.network import Network
from peerd.network.transport.keyring import Keyring
from peerd.network.transport.sockets import SocketLinks
from peerd.node.config import Config
from peerd.node.descriptors import make_room, needed_by_peer, promising
from peerd.node.equipment import Equipment
from peerd.node.graph import build_graph
from peerd.node.inputs import build_source
from peerd.node.locks import holding
from peerd.node.peer import Peer
from peerd.node.progress import Status
from peerd.node.site import Site, http_address, load_access
from peerd.node.store import FolderStore, Store


@contextlib.contextmanager
def open_peer(config: Config, me: int, site: Site) -> Iterator[Peer]:
    """Check all that can be checked alone, then open the sockets. Needs a running event loop."""
    require_unix()
    config.peer(me)
    log = get_logger(config.names, peer=me)
    graph = build_graph(config, log, me)
    source = build_source(config, me, site.data, log, split=site.split)
    http = http_address(site.http, "--http") if site.http else None
    bind, keys, proxy = load_access(config, me, site)
    descriptors = 2 * (http is not None) + needed_by_peer(
        len(graph.neighbours[me]),
        writes=site.out is not None,
        keyed=keys is not None,
        proxied=proxy is not None,
    )
    make_room(descriptors, f"peer {me}")
    with promising(descriptors), contextlib.ExitStack() as stack:

        def own(resource: Any) -> Any:
            return stack.enter_context(contextlib.closing(resource))

        def open_store() -> Store:
            if site.out is None:
                return Store()
            if not site.in_swarm:
                stack.enter_context(holding(site.out, shared=True))
            stack.enter_context(holding(folder := site.out / f"peer-{me}"))
            opened: Store = own(FolderStore(folder, log, fresh=site.fresh))
            return opened

        # A folder in use is the first thing to say, but none is made for a peer without its ports.
        store = open_store() if site.out is not None and os.path.isdir(site.out) else None
        ends = me, config.addresses, graph.neighbours[me], keys, bind
        links = own(SocketLinks(*ends, private=site.in_swarm, proxy=proxy, peers=config.peers))
        store = store or open_store()
        network = Network(
            me,
            graph,
            links,
            addresses=config.addresses,
            incarnation=1 + secrets.randbits(61),
            timeout_s=config.network.timeout,
            reroute=config.solver.method != "paper",
            log=log,
        )
        own(network)
        parts = source, store, own(Worker("peerd-compute")), own(Worker("peerd-disk")), log
        keyring = None if keys is None else Keyring(me, config.sites, keys)
        peer = Peer(Equipment(me, config, network, *parts, site.on_round, keyring))
        if http is not None:
            from peerd.node.metrics import serving

            stack.enter_context(serving(http, me, lambda: (Status.of(peer), peer.ledger.work())))
        yield peer
