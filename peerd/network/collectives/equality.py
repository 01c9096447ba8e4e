"""Finding the sites whose digests are equal, without showing one to anybody.

Each site maps its digest to a point of Curve25519 and tells a secret multiple of it, from which no
guess of the digest can be confirmed. Two sites multiply each other's points by their own secrets,
and get one point if and only if their digests are equal. A sum compares those.
"""

import hashlib
import itertools
from collections.abc import Mapping

import numpy as np

from peerd.core.errors import InputError
from peerd.core.vectors import Vector

_PRIME, _CURVE_A, _POINT_BYTES = 2**255 - 19, 486662, 32
_REACH = 16  # in the order of the ids, so that the pairs grow no faster than the sites


class Comparison:
    """Without a `secret` the token is a plain hash, as a fingerprint is in a run without keys."""

    def __init__(self, me: int, digest: bytes | None, secret: bytes | None) -> None:
        self._me, self._secret, self.token = me, secret, None if digest is None else digest[:8]
        if digest is not None and secret is not None:
            self.token = self._times_secret(_point(digest))

    def shares(self, tokens: Mapping[int, bytes]) -> Vector:
        """This site's part of a sum that is 0 for each of the pairs that are equal."""
        pairs = self._pairs(tokens)
        shares = np.zeros(len(pairs))
        for at, (low, high) in enumerate(pairs):
            if self._me in (low, high):
                product = self._times_secret(tokens[low + high - self._me])
                share = int.from_bytes(hashlib.sha256(product).digest()[:5]) / 2**40
                shares[at] = share if self._me == low else -share
        return shares

    def equal(self, tokens: Mapping[int, bytes], totals: Vector) -> list[tuple[int, int]]:
        if self._secret is not None:
            return [
                pair for pair, total in zip(self._pairs(tokens), totals, strict=True) if not total
            ]
        first = {token: site for site, token in sorted(tokens.items(), reverse=True)}
        return [(first[t], site) for site, t in sorted(tokens.items()) if first[t] != site]

    def _pairs(self, tokens: Mapping[int, bytes]) -> list[tuple[int, int]]:
        sites = [] if self._secret is None else sorted(tokens)
        return [(a, b) for at, a in enumerate(sites) for b in sites[at + 1 : at + 1 + _REACH]]

    def _times_secret(self, point: bytes) -> bytes:
        from cryptography.hazmat.primitives.asymmetric import x25519

        assert self._secret is not None
        secret = x25519.X25519PrivateKey.from_private_bytes(self._secret)
        try:
            return secret.exchange(x25519.X25519PublicKey.from_public_bytes(point))
        except ValueError as error:
            raise InputError("a site gave no usable token for comparing the data") from error


def _point(digest: bytes) -> bytes:
    """On the curve itself: a multiple shows whether a point is on it or on its twist."""
    hashes = (hashlib.sha256(b"%d %b" % (attempt, digest)) for attempt in itertools.count())
    places = (int.from_bytes(found.digest()) % _PRIME for found in hashes)
    u = next(u for u in places if pow(u**3 + _CURVE_A * u**2 + u, _PRIME // 2, _PRIME) == 1)
    return u.to_bytes(_POINT_BYTES, "little")
