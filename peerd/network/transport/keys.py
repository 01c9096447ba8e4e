"""CURVE keys: making, storing and reading them."""

import os
import stat
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from peerd.core.errors import InputError
from peerd.core.files import writing
from peerd.core.log import get_logger
from peerd.node.config import Address, Config
from peerd.tables import decode_text

_FORMAT = 1


@dataclass(frozen=True)
class Keys:
    """This peer's secret key and every peer's public key, in Z85."""

    secret: bytes = field(repr=False)
    public: dict[int, bytes]


def create_key(path: Path) -> str:
    """Write a new secret key that only its owner can read, and return the public half."""
    public, secret = zmq.curve_keypair()
    with writing(path):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        except FileExistsError:
            raise InputError(f"{path} exists already; a key is never overwritten") from None
        with open(descriptor, "w", encoding="ascii") as file:
            file.write(
                "# A peerd secret key. It stays on its own machine; share public_key only.\n"
                f'format = {_FORMAT}\npublic_key = "{public.decode()}"\n'
                f'secret_key = "{secret.decode()}"\n'
            )
    return public.decode()


def read_secret(path: Path) -> bytes:
    try:
        fields = tomllib.loads(decode_text(path.read_bytes(), str(path)))
    except OSError as error:
        raise InputError(
            f"cannot read the secret key {path}: {error.strerror}. Copy it there or pass --key"
        ) from error
    except (InputError, ValueError):
        fields = {}  # the decoder's or the parser's message could quote the secret
    if fields.get("format", _FORMAT) != _FORMAT:
        raise InputError(f"{path} was written by a later peerd; upgrade this one")
    if not _is_key(fields.get("secret_key")):
        raise InputError(f"{path} is not a peerd secret key; `peerd keygen` makes one")
    return str(fields["secret_key"]).encode()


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
        if not _is_key(peer.public_key):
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


def _is_key(text: object) -> bool:
    try:
        return isinstance(text, str) and len(text) == 40 and len(z85.decode(text)) == 32
    except Exception:  # the decoder raises KeyError, ValueError or struct.error
        return False
