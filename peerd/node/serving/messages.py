"""What an analyst and a site tell each other, inside their sealed session."""

import hashlib
import hmac
from collections.abc import Sequence
from typing import Annotated, Literal

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from msgspec import Meta

from peerd.core import limits
from peerd.network.wire import Count

# The first three are on their way, and the last three have come to nothing.
State = Literal["waiting", "queued", "running", "held", "done", "refused", "failed", "cancelled"]
ENDED = ("refused", "failed", "cancelled")

Name = Annotated[str, Meta(max_length=32)]
Names = Annotated[tuple[Name, ...], Meta(max_length=limits.MAX_PLAN)]
Words = Annotated[str, Meta(max_length=limits.MAX_REASON_CHARS)]
PIECE_BYTES = 2**16


class Ask(msgspec.Struct, frozen=True, tag=0, array_like=True):
    """Its `tags` let each site check it, also when another site hands it on."""

    analyst: Count
    ticket: Count  # it rises, so an old one that is played again changes nothing
    questions: Annotated[tuple[bytes, ...], Meta(min_length=1, max_length=limits.MAX_PLAN)]
    tags: dict[int, bytes]

    def tag(self, key: bytes) -> bytes:
        signed = msgspec.msgpack.encode((self.analyst, self.ticket, self.questions))
        return hmac.digest(key, signed, "sha256")


class Poll(msgspec.Struct, frozen=True, tag=1, array_like=True):
    requests: Names


class Cancel(msgspec.Struct, frozen=True, tag=2, array_like=True):
    ticket: Count
    requests: Names


class Fetch(msgspec.Struct, frozen=True, tag=3, array_like=True):
    request: Name
    offset: Count


class Sealed(msgspec.Struct, frozen=True, array_like=True):
    """A site's release. The answer opens only with every site's `share`."""

    digest: bytes
    size: Annotated[int, Meta(ge=0, le=limits.MAX_ANSWER_BYTES)]
    share: bytes


class Standing(msgspec.Struct, frozen=True, array_like=True):
    request: Name
    ticket: Count
    state: State
    run: Name = ""
    message: Words = ""  # why it has ended, or why this site holds it
    exit_code: Annotated[int, Meta(ge=0, le=5)] = 0
    release: Sealed | None = None


class Report(msgspec.Struct, frozen=True, tag=4, array_like=True):
    standings: Annotated[tuple[Standing, ...], Meta(max_length=limits.MAX_PLAN)]
    trouble: Words = ""  # what keeps this site from going on


class Piece(msgspec.Struct, frozen=True, tag=5, array_like=True):
    digest: bytes
    offset: Count
    data: Annotated[bytes, Meta(max_length=PIECE_BYTES)]


ToSite = Ask | Poll | Cancel | Fetch
ToAnalyst = Report | Piece


def plan_id(requests: Sequence[str]) -> str:
    """A plan of one request goes by that one's name."""
    return requests[0] if len(requests) == 1 else digest(" ".join(requests).encode()).hex()[:16]


def digest(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()


def seal(answer: bytes, shares: Sequence[bytes], request: str) -> bytes:
    """The shares are drawn for this one answer, and so one nonce will do."""
    return _cipher(shares).encrypt(bytes(12), answer, request.encode())


def unseal(sealed: bytes, shares: Sequence[bytes], request: str) -> bytes | None:
    try:
        return _cipher(shares).decrypt(bytes(12), sealed, request.encode())
    except InvalidTag:
        return None


def _cipher(shares: Sequence[bytes]) -> ChaCha20Poly1305:
    return ChaCha20Poly1305(digest(msgspec.msgpack.encode(("peerd answer", *shares))))
