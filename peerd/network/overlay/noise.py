"""The handshake Noise_KK_25519_ChaChaPoly_SHA256, between two parties that know each other's key.

    -> e, es, ss
    <- e, ee, se

Both messages have an empty payload. See Perrin, "The Noise Protocol Framework", revision 34.
"""

import copy
import hashlib
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

_NAME = b"Noise_KK_25519_ChaChaPoly_SHA256"  # just as long as a hash, and so taken as it is
KEY_BYTES = 32


class Ciphers(NamedTuple):
    sending: ChaCha20Poly1305
    receiving: ChaCha20Poly1305


def nonce(count: int) -> bytes:
    return bytes(4) + count.to_bytes(8, "little")


def exchange(own: X25519PrivateKey, theirs: bytes) -> bytes:
    try:
        return own.exchange(X25519PublicKey.from_public_bytes(theirs))
    except ValueError as error:  # of the wrong length, or of a small order
        raise InvalidTag from error


class _Transcript:
    def __init__(self, *known: bytes) -> None:
        self._hash = self._chain = _NAME
        for part in known:
            self._absorb(part)

    def message(self, ephemeral: bytes, secrets: list[bytes], tag: bytes | None = None) -> bytes:
        """Write a message, or read one that has this `tag`."""
        self._absorb(ephemeral)
        for secret in secrets:
            self._chain, key = self.derive(secret)
        cipher = ChaCha20Poly1305(key)
        if tag is None:
            tag = cipher.encrypt(nonce(0), b"", self._hash)
        elif cipher.decrypt(nonce(0), tag, self._hash):
            raise InvalidTag
        self._absorb(tag)
        return ephemeral + tag

    def derive(self, secret: bytes) -> tuple[bytes, bytes]:
        both = HKDF(SHA256(), 2 * KEY_BYTES, salt=self._chain, info=b"").derive(secret)
        return both[:KEY_BYTES], both[KEY_BYTES:]

    def _absorb(self, data: bytes) -> None:
        self._hash = hashlib.sha256(self._hash + data).digest()


class Opening:
    """The initiator's side. `fresh` is 32 random bytes."""

    def __init__(self, own: X25519PrivateKey, theirs: bytes, prologue: bytes, fresh: bytes) -> None:
        self._own, self._fresh = own, X25519PrivateKey.from_private_bytes(fresh)
        self._transcript = _Transcript(prologue, _public(own), theirs)
        secrets = [exchange(key, theirs) for key in (self._fresh, own)]
        self.message = self._transcript.message(_public(self._fresh), secrets)

    def finish(self, reply: bytes) -> Ciphers:
        """Raises `InvalidTag` at a false reply, and can then still take the true one."""
        transcript, theirs = copy.copy(self._transcript), reply[:KEY_BYTES]
        secrets = [exchange(key, theirs) for key in (self._fresh, self._own)]
        transcript.message(theirs, secrets, reply[KEY_BYTES:])
        return Ciphers(*map(ChaCha20Poly1305, transcript.derive(b"")))


def answer(
    own: X25519PrivateKey, theirs: bytes, prologue: bytes, fresh: bytes, message: bytes
) -> tuple[bytes, Ciphers]:
    """The responder's side. It may be answering a replay, until the ciphers open something."""
    transcript, passing = _Transcript(prologue, theirs, _public(own)), message[:KEY_BYTES]
    secrets = [exchange(own, key) for key in (passing, theirs)]
    transcript.message(passing, secrets, message[KEY_BYTES:])
    drawn = X25519PrivateKey.from_private_bytes(fresh)
    reply = transcript.message(_public(drawn), [exchange(drawn, key) for key in (passing, theirs)])
    return reply, Ciphers(*map(ChaCha20Poly1305, transcript.derive(b"")[::-1]))


def _public(key: X25519PrivateKey) -> bytes:
    return key.public_key().public_bytes_raw()
