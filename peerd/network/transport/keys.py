"""CURVE keys: making, storing and reading them."""

import os
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from peerd.core.errors import InputError
from peerd.core.files import writing
from peerd.core.text import decode_text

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
    if not is_key(fields.get("secret_key")):
        raise InputError(f"{path} is not a peerd secret key; `peerd keygen` makes one")
    return str(fields["secret_key"]).encode()


def is_key(text: object) -> bool:
    try:
        return isinstance(text, str) and len(text) == 40 and len(z85.decode(text)) == 32
    except Exception:  # the decoder raises KeyError, ValueError or struct.error
        return False
