"""The handshake beside another implementation of it, and the sessions on top."""

import random

import pytest
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from noise.connection import Keypair, NoiseConnection

from peerd.network.overlay import noise
from peerd.network.overlay.sessions import DroppedError, Sessions

OURS, THEIRS, OTHER = (X25519PrivateKey.from_private_bytes(bytes([n]) * 32) for n in (1, 2, 3))


def public(key):
    return key.public_key().public_bytes_raw()


@pytest.mark.parametrize("begins", [True, False])
def test_it_is_noise_kk(begins):
    other = NoiseConnection.from_name(b"Noise_KK_25519_ChaChaPoly_SHA256")
    other.set_as_responder() if begins else other.set_as_initiator()
    other.set_prologue(b"ends")
    other.set_keypair_from_private_bytes(Keypair.STATIC, THEIRS.private_bytes_raw())
    other.set_keypair_from_public_bytes(Keypair.REMOTE_STATIC, public(OURS))
    other.start_handshake()
    known = OURS, public(THEIRS), b"ends", bytes(range(32))
    if begins:
        other.read_message((opening := noise.Opening(*known)).message)
        with pytest.raises(InvalidTag):
            opening.finish(public(OTHER) + bytes(16))
        ciphers = opening.finish(bytes(other.write_message()))
    else:
        reply, ciphers = noise.answer(*known, bytes(other.write_message()))
        other.read_message(reply)
    for count in range(3):
        assert (
            other.decrypt(ciphers.sending.encrypt(noise.nonce(count), b"there", None)) == b"there"
        )
        assert (
            ciphers.receiving.decrypt(noise.nonce(count), other.encrypt(b"back"), None) == b"back"
        )


class End:
    def __init__(self, ends, own, theirs):
        self.out, self.now, draw = [], 0.0, random.Random(ends[0]).randbytes
        self.sessions = Sessions(ends, own, public(theirs), self.out.append, draw, lambda: self.now)

    def hear(self, other):
        packets, other.out[:] = list(other.out), []
        return [self.sessions.receive(packet, object) for packet in packets]


def test_packets_open_once_in_any_order_and_sessions_are_renewed():
    a, b = End((1, 2), OURS, THEIRS), End((2, 1), THEIRS, OURS)
    assert a.sessions.seal(b"first") is None
    opening = a.out[0]
    assert [b.hear(a), a.hear(b), b.hear(a)] == [[b""], [b""], [b"first"]]
    packets = [a.sessions.seal(b"%d" % at) for at in range(50)]
    for at in random.Random(0).sample(range(50), 50):
        assert b.sessions.receive(packets[at], object) == b"%d" % at
        with pytest.raises(DroppedError, match="replayed"):
            b.sessions.receive(packets[at], object)
    with pytest.raises(DroppedError, match="duplicate"):
        b.sessions.receive(opening, object)
    a.now = 4000.0
    old = a.sessions.seal(b"")
    b.hear(a), a.hear(b), b.hear(a)
    assert a.sessions.seal(b"")[1:9] == b.sessions.seal(b"")[1:9] != old[1:9]


def test_another_key_opens_no_session():
    a, b = End((1, 2), OTHER, THEIRS), End((2, 1), THEIRS, OURS)
    a.sessions.seal(b"")
    with pytest.raises(DroppedError, match="forged"):
        b.hear(a)
    assert not b.out
