"""What a peer derives from its secret key: the keys of an epoch's masks, and its data's token."""

import secrets
from collections.abc import Callable, Mapping, Sequence

from zmq.utils import z85

from peerd.core.errors import InputError
from peerd.network.collectives.masks import Masks, partners
from peerd.network.transport.keys import Keys


class Keyring:
    """`draw` gives fresh random bytes."""

    def __init__(
        self,
        me: int,
        sites: Sequence[int],
        keys: Keys,
        draw: Callable[[int], bytes] = secrets.token_bytes,
    ) -> None:
        self._me, self._sites, self._keys, self._draw = me, sites, keys, draw

    def disguise(self, fingerprint: str) -> str:
        """A fingerprint that only this site can compute from its data."""
        return _derive(z85.decode(self._keys.secret), b"fingerprint %b" % fingerprint.encode())[
            :8
        ].hex()

    def shared_with(self, other: int) -> bytes:
        """A key that only this peer and that one have, for an analyst's requests."""
        from cryptography.hazmat.primitives.asymmetric import x25519

        own = x25519.X25519PrivateKey.from_private_bytes(z85.decode(self._keys.secret))
        theirs = x25519.X25519PublicKey.from_public_bytes(z85.decode(self._keys.public[other]))
        return _derive(own.exchange(theirs), b"requests %d %d" % tuple(sorted((self._me, other))))

    def draw_secret(self) -> bytes:
        return self._draw(32)

    def offer(self) -> tuple[bytes, Callable[[Mapping[int, bytes], str], Masks]]:
        """For a new epoch: a public key, and what makes masks from all sites' keys."""
        from cryptography.hazmat.primitives.asymmetric import x25519

        load, public = x25519.X25519PrivateKey.from_private_bytes, x25519.X25519PublicKey
        lasting, fresh = load(z85.decode(self._keys.secret)), [load(self._draw(32))]
        own = fresh[0].public_key().public_bytes_raw()

        def accept(offers: Mapping[int, bytes], run: str) -> Masks:
            me, secret, keys = self._me, fresh.pop(), {}  # so a second call fails
            for other in partners(me, self._sites):
                try:
                    theirs = z85.decode(self._keys.public[other]), offers[other]
                    first, second = map(public.from_public_bytes, theirs)
                    shared = lasting.exchange(first) + secret.exchange(second)
                except (KeyError, ValueError) as error:
                    raise InputError(f"peer {other} gave no usable key for the masks") from error
                pair = sorted([(me, own), (other, offers[other])])
                context = b"".join(b"%d %b" % end for end in pair)
                keys[other] = _derive(shared, b"masks %b %b" % (run.encode(), context))
            return Masks(me, len(self._sites), keys)

        return own, accept


def _derive(secret: bytes, purpose: bytes) -> bytes:
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives.kdf.hkdf import HKDF

    return HKDF(hashes.SHA256(), 32, salt=None, info=b"peerd " + purpose).derive(secret)
