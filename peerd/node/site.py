"""What one machine decides for itself, beside peers.toml: its folders, key, address and proxy."""

import stat
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import zmq

from peerd.core.errors import InputError
from peerd.core.log import get_logger
from peerd.network.address import Address
from peerd.network.transport.keys import Keys, is_key, read_secret
from peerd.network.transport.proxy import Proxy, load_proxy
from peerd.network.transport.resolve import look_up
from peerd.node.config import Config
from peerd.solver.run import Round


@dataclass(frozen=True, kw_only=True)
class Site:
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

    @classmethod
    def of(cls, flags: object) -> "Site":
        return cls(**{name: getattr(flags, name) for name in vars(cls()) if hasattr(flags, name)})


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


def load_access(config: Config, me: int, site: Site, *, with_analysts: bool = False) -> Access:
    if with_analysts:  # whose keys a one-off run does not admit
        config = replace(config, peers=config.peers | config.analysts, analysts={})
    if site.bind and me not in config.addresses:
        raise InputError(f"--bind: peer {me} has no address in {config.path}, so it never listens")
    bind = bind_address(site.bind, config.addresses[me].port) if site.bind else None
    proxy = load_proxy(site.proxy, site.proxy_password_file)
    # Frames leave this machine for a proxy elsewhere, whatever the peers' addresses are.
    exposed = proxy.address if proxy and not proxy.address.is_loopback else bind
    return Access(bind, load_keys(config, me, site.key, exposed), proxy)


def load_keys(config: Config, peer_id: int, path: Path | None, bind: Address | None) -> Keys | None:
    """Return None only where running in the clear is allowed."""
    if config.peer(peer_id).public_key is None:
        if path is not None:
            raise InputError(f"--key was given, but {config.path} has no public_key for the peers")
        exposed = [a for a in (*config.addresses.values(), bind) if a and not a.is_loopback]
        if exposed and not config.network.insecure:
            raise InputError(
                f"{exposed[0]} is not on loopback and {config.path} has no keys. Give each peer a "
                "public_key (`peerd keygen`), or set insecure = true under [network]"
            )
        return None
    owners: dict[bytes, int] = {}
    for peer in config.peers.values():
        if not is_key(peer.public_key):
            raise InputError(
                f"{config.path}: peer {peer.id}'s public_key is not the 40 characters that "
                "`peerd keygen` prints"
            )
        if (other := owners.setdefault(str(peer.public_key).encode(), peer.id)) != peer.id:
            raise InputError(f"{config.path}: peers {other} and {peer.id} share a public_key")
    path = path or config.folder / "keys" / f"peer-{peer_id}.key"
    secret = read_secret(path)
    if (owner := owners.get(zmq.curve_public(secret))) != peer_id:
        whose = "" if owner is None else f"; it is peer {owner}'s"
        raise InputError(
            f"the key {path} does not match peer {peer_id}'s public_key in {config.path}{whose}"
        )
    if path.stat().st_mode & stat.S_IROTH:  # not the group: a container may get its key that way
        get_logger(peer=peer_id).warning(f"every user can read the secret key {path}; chmod 600 it")
    return Keys(secret, {peer: key for key, peer in owners.items()})
