"""A standing site, a relay or an analyst on real sockets, threads and files."""

import contextlib
import functools
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from peerd.core.errors import InputError
from peerd.core.limits import MAX_STANDING_PEERS
from peerd.core.log import Logger, get_logger
from peerd.core.system import require_unix
from peerd.core.worker import Worker
from peerd.network.overlay.sealed_links import Roster, SealedLinks
from peerd.network.transport.keyring import Keyring
from peerd.network.transport.keys import Keys
from peerd.network.transport.sockets import SocketLinks
from peerd.node.config import Config
from peerd.node.descriptors import make_room, needed_by_peer
from peerd.node.graph import build_graph
from peerd.node.locks import holding
from peerd.node.reading import load_table
from peerd.node.serving.client import Client
from peerd.node.serving.server import Means, Server
from peerd.node.serving.state import FILE, SiteState
from peerd.node.site import Access, Site, load_access


def roster_of(config: Config, me: int, log: Logger) -> Roster:
    """An analyst dials every peer that has an address."""
    if not config.recipe.columns:
        raise InputError(
            f"{config.path} needs a codebook, [columns]. `peerd codebook FILE` drafts one"
        )
    if len(config.peers) + len(config.analysts) > MAX_STANDING_PEERS:
        raise InputError(f"a standing study may have {MAX_STANDING_PEERS} peers, with its analysts")
    analysts, neighbours = tuple(config.analysts), dict[int, tuple[int, ...]]()
    if me in config.peers:  # an analyst need not know the graph, and so runs no topology's code
        neighbours = build_graph(config, log, me).neighbours
    every = {p: neighbours.get(p, ()) + analysts * (p in config.addresses) for p in config.peers}
    every |= dict.fromkeys(analysts, tuple(config.addresses))
    return Roster(every, tuple(config.sites), frozenset(analysts))


def access_of(config: Config, me: int, site: Site) -> Access:
    if any(peer.public_key is None for peer in config.peers.values()):
        raise InputError(
            f"{config.path}: standing sites need keys. `peerd init` or `peerd keygen` makes them"
        )
    return load_access(config, me, site, with_analysts=True)


@contextlib.contextmanager
def open_server(config: Config, me: int, site: Site, keys: Keys | None = None) -> Iterator[Server]:
    """With `keys`, the site's own settings of keys and proxies are not looked at."""
    require_unix()
    log, is_relay = get_logger(config.names, peer=me), config.peer(me).relay
    roster = roster_of(config, me, log)
    access = Access(None, keys, None) if keys else access_of(config, me, site)
    if is_relay and (site.data is not None or config.policy.data):
        raise InputError(f"peer {me} is a relay, which holds no data, and yet is given some")
    if not config.analysts:
        log.warning(f"{config.path} lists no analyst, so nobody can ask")
    with contextlib.ExitStack() as stack:
        means = None
        if not is_relay:
            data = site.data if site.data is not None else config.data_path(me)
            if data is None and config.database is None:
                raise InputError(
                    f"peer {me} has no data; pass --data, or set `data` in its --policy"
                )
            if site.out is not None:
                stack.enter_context(holding(site.out / f"peer-{me}"))
            path = None if site.out is None else site.out / f"peer-{me}" / FILE
            state = stack.enter_context(contextlib.closing(SiteState(path)))
            read = functools.partial(load_table, config, me, data)
            means = Means(state, read, functools.partial(_stamp, data), _worker)
        links = stack.enter_context(_sockets(config, me, roster, access))
        assert access.keys is not None
        yield Server(config, me, roster, links, access.keys, means, secrets.token_bytes, log)


@contextlib.contextmanager
def open_client(config: Config, me: int, site: Site, keys: Keys | None = None) -> Iterator[Client]:
    require_unix()
    if me not in config.analysts:
        listed = ", ".join(map(str, config.analysts)) or "none. Add a [[peer]] with analyst = true"
        raise InputError(f"peer {me} is no analyst; {config.path} has these: {listed}")
    log = get_logger(config.names, peer=me)
    roster = roster_of(config, me, log)
    access = Access(None, keys, None) if keys else access_of(config, me, site)
    assert access.keys is not None
    with _sockets(config, me, roster, access) as sockets:
        links = SealedLinks(me, roster, sockets, access.keys, secrets.token_bytes, log)
        with contextlib.closing(links):
            yield Client(config, me, links, Keyring(me, config.sites, access.keys))


def _sockets(
    config: Config, me: int, roster: Roster, access: Access
) -> contextlib.closing[SocketLinks]:
    neighbours, (bind, keys, proxy) = roster.neighbours[me], access
    make_room(
        needed_by_peer(len(neighbours), writes=True, keyed=True, proxied=bool(proxy)), f"peer {me}"
    )
    ends = me, config.addresses, neighbours, keys, bind
    return contextlib.closing(SocketLinks(*ends, proxy=proxy, peers=list(roster.neighbours)))


def _worker() -> contextlib.closing[Worker]:
    return contextlib.closing(Worker("peerd-compute"))


def _stamp(data: Any) -> object:
    try:
        found = data.stat() if isinstance(data, Path) else None
    except OSError as error:
        return error.errno
    return found and (found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns)
