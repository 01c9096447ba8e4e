"""A peer on real sockets, threads and files."""

import contextlib
import os
import secrets
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from peerd.core.errors import InputError
from peerd.core.log import get_logger
from peerd.core.system import require_unix
from peerd.core.worker import Worker
from peerd.network.collectives.masks import Keyring
from peerd.network.membership.network import Network
from peerd.network.transport.keys import Keys, load_keys
from peerd.network.transport.proxy import Proxy, load_proxy
from peerd.network.transport.resolve import look_up
from peerd.network.transport.sockets import SocketLinks
from peerd.node.config import Address, Config
from peerd.node.descriptors import make_room, needed_by_peer, promising
from peerd.node.graph import build_graph
from peerd.node.inputs import build_source
from peerd.node.locks import holding
from peerd.node.peer import Peer
from peerd.node.store import FolderStore, Store
from peerd.solver.run import Round


@dataclass(frozen=True, kw_only=True)
class Site:
    """What one machine decides for itself, beside peers.toml."""

    out: Path | None = None
    data: Any = None
    key: Path | None = None
    bind: str | None = None
    proxy: str | None = None
    proxy_password_file: Path | None = None
    http: str | None = None
    fresh: bool = False
    split: Sequence[int] | None = None  # see build_source
    in_swarm: bool = False  # whoever started the swarm holds `out`
    on_round: Callable[[Round], object] | None = None


def http_address(text: str, key: str) -> Address:
    """A bare port is on loopback."""
    return Address.parse(f"127.0.0.1:{text}" if text.isdigit() else text, key)


def bind_address(text: str, default_port: int) -> Address:
    """A name is looked up now: whoever names an interface does not mean all of them."""
    address = Address.parse(text, "--bind", default_port)
    if address.ip is not None:
        return address
    if not (found := look_up(address)):
        raise InputError(f"--bind: the name {address.host} does not resolve; give an IP address")
    return found[0]


class Access(NamedTuple):
    """How this machine meets the others."""

    bind: Address | None
    keys: Keys | None
    proxy: Proxy | None


def load_access(config: Config, me: int, site: Site) -> Access:
    if site.bind and me not in config.addresses:
        raise InputError(f"--bind: peer {me} has no address in {config.path}, so it never listens")
    bind = bind_address(site.bind, config.addresses[me].port) if site.bind else None
    proxy = load_proxy(site.proxy, site.proxy_password_file)
    # Frames leave this machine for a proxy elsewhere, whatever the peers' addresses are.
    exposed = proxy.address if proxy and not proxy.address.is_loopback else bind
    return Access(bind, load_keys(config, me, site.key, exposed), proxy)


@contextlib.contextmanager
def open_peer(config: Config, me: int, site: Site) -> Iterator[Peer]:
    """Check all that can be checked alone, then open the sockets. Needs a running event loop."""
    require_unix()
    config.peer(me)
    log = get_logger(peer=me)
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
            return stack.enter_context(
                contextlib.closing(FolderStore(folder, log, fresh=site.fresh))
            )

        # A folder in use is the first thing to say, but none is made for a peer without its ports.
        store = open_store() if site.out is not None and os.path.isdir(site.out) else None
        links = own(
            SocketLinks(
                me,
                config.addresses,
                graph.neighbours[me],
                keys,
                bind,
                private=site.in_swarm,
                proxy=proxy,
                peers=config.peers,
            )
        )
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
        peer = Peer(
            me,
            config,
            graph,
            network=own(network),
            source=source,
            store=store,
            compute=own(Worker("peerd-compute")),
            disk=own(Worker("peerd-disk")),
            log=log,
            on_round=site.on_round,
            keyring=None if keys is None else Keyring(me, config.sites, keys),
        )
        if http is not None:
            from peerd.node.metrics import serving

            stack.enter_context(serving(http, peer))
        yield peer
