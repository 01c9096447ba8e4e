"""Sealed packets between two parties, on a path that may lose, repeat, reorder or alter them.

As in WireGuard, a packet names its session and its nonce, and a window of nonces stops replays.
A session counts only once a packet has come in it, so a replayed handshake displaces nothing.
Several may be open, since both ends may begin at once, and an analyst may run several processes.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from peerd.network.overlay import noise

_OPENING, _REPLY, _DATA = b"\0", b"\1", b"\2"
_NAME_BYTES, _HEAD_BYTES = 8, 17
_WINDOW, _MOST_SESSIONS, _MOST_WAITING = 4096, 8, 16
_RETRY_S, _LIFE_S = 1.0, 3600.0  # a session is renewed, so that old keys are forgotten


class DroppedError(Exception):
    """Its argument is the reason, as it is counted."""


@dataclass(eq=False)
class _Session:
    name: bytes
    ciphers: noise.Ciphers
    born_at: float
    reply: bytes = b""  # to send again, until the session has carried something
    sent: int = 0
    highest: int = -1
    seen: int = 0  # bit n is the nonce `highest` − n

    def seal(self, data: bytes) -> bytes:
        head = _DATA + self.name + self.sent.to_bytes(8, "little")
        self.sent += 1
        return head + self.ciphers.sending.encrypt(noise.nonce(self.sent - 1), data, None)

    def open(self, packet: bytes) -> bytes:
        count = int.from_bytes(packet[1 + _NAME_BYTES : _HEAD_BYTES], "little")
        data = self.ciphers.receiving.decrypt(noise.nonce(count), packet[_HEAD_BYTES:], None)
        if (age := self.highest - count) < 0:
            self.seen = (self.seen << min(-age, _WINDOW)) & (2**_WINDOW - 1)
            self.highest, age = count, 0
        if age >= _WINDOW or self.seen >> age & 1:
            raise DroppedError("replayed")
        self.seen |= 1 << age
        return data


class Sessions:
    """With one other party. `transmit` sends it a packet of the handshake, or one that waited."""

    def __init__(
        self,
        ends: tuple[int, int],
        own: X25519PrivateKey,
        theirs: bytes,
        transmit: Callable[[bytes], object],
        draw: Callable[[int], bytes],
        clock: Callable[[], float],
    ) -> None:
        self._keys, self._transmit, self._draw, self._clock = (own, theirs), transmit, draw, clock
        self._prologues = b"peerd %d to %d" % ends, b"peerd %d to %d" % ends[::-1]
        self._open: dict[bytes, _Session] = {}  # the one to send in is last
        self._offered: dict[bytes, _Session] = {}
        self._opening: noise.Opening | None = None
        self._opened_at = -_RETRY_S
        self._waiting: deque[bytes] = deque(maxlen=_MOST_WAITING)

    def seal(self, data: bytes) -> bytes | None:
        """None if it has to wait for a handshake."""
        session = next(reversed(self._open.values()), None)
        if session is None:
            self._waiting.append(data)
        if session is None or self._clock() - session.born_at > _LIFE_S:
            self.renew()
        return None if session is None else session.seal(data)

    def renew(self, *, now: bool = False) -> None:
        if now or self._clock() - self._opened_at >= _RETRY_S:
            self._opened_at = self._clock()
            if self._opening is None:  # the same one again, since its reply may only be slow
                self._opening = noise.Opening(*self._keys, self._prologues[0], self._draw(32))
            self._transmit(_OPENING + self._opening.message)

    @property
    def is_open(self) -> bool:
        return bool(self._open)

    def receive(self, packet: bytes, on_genuine: Callable[[], object]) -> bytes:
        """What it carries, which may be nothing. `on_genuine` is called before any reply."""
        kind, name = packet[:1], packet[1 : 1 + _NAME_BYTES]
        try:
            if kind == _DATA and (session := self._open.get(name) or self._offered.get(name)):
                data = session.open(packet)
                on_genuine()
                self._use(session)
                return data
            if kind == _OPENING:
                self._answer(name, packet[1:], on_genuine)
            elif kind == _REPLY and self._opening and self._opening.message.startswith(name):
                ciphers, self._opening = self._opening.finish(packet[1 + _NAME_BYTES :]), None
                self._waiting += [b""] * (not self._waiting)  # which shows the session to be live
                on_genuine()
                self._use(_Session(name, ciphers, self._clock()))
            else:
                raise DroppedError("stale" if kind in (_DATA, _REPLY) else "malformed")
        except InvalidTag:
            raise DroppedError("forged") from None
        return b""

    def _answer(self, name: bytes, message: bytes, on_genuine: Callable[[], object]) -> None:
        reply, ciphers = noise.answer(*self._keys, self._prologues[1], self._draw(32), message)
        if name in self._open:
            raise DroppedError("duplicate")
        session = self._offered.setdefault(name, _Session(name, ciphers, self._clock(), reply))
        _trim(self._offered)
        on_genuine()
        self._transmit(_REPLY + name + session.reply)

    def _use(self, session: _Session) -> None:
        self._offered.pop(session.name, None)
        self._open[session.name] = self._open.pop(session.name, session)
        _trim(self._open)
        while self._waiting:
            self._transmit(session.seal(self._waiting.popleft()))


def _trim(sessions: dict[bytes, _Session]) -> None:
    if len(sessions) > _MOST_SESSIONS:
        del sessions[next(iter(sessions))]
