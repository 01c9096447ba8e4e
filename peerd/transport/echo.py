"""Frames that the sockets answer by themselves, so that a run never notices them.

They start with a byte that msgpack never uses, so no frame or topic of a run is taken for one. On
the reliable channel a request is a frame, answered on its own connection. On the cheap channel it
is a subscription, and the answer is published under it. Like a beat's envelope, they are the same
in every wire version.
"""

import struct
from typing import NamedTuple

from peerd import limits
from peerd.transport import wire

MARK = b"\xc1peerd"
LARGE_BYTES = limits.CHUNK_BYTES

_REQUEST = struct.Struct("<6sQIH")
_ANSWER = struct.Struct("<6sII?")


class Request(NamedTuple):
    nonce: int  # makes it a topic of its own
    sender: int
    padding: int  # the bytes to add to the answer

    def pack(self, padding: int = 0) -> bytes:
        return _REQUEST.pack(MARK, *self) + bytes(padding)


class Answer(NamedTuple):
    version: int
    peer: int
    admitted: bool  # whether the one who asked is in this peer's list


def read_request(frame: bytes) -> Request | None:
    if len(frame) < _REQUEST.size or not frame.startswith(MARK):
        return None
    return Request(*_REQUEST.unpack_from(frame)[1:])


def answer(me: int, *, admitted: bool, padding: int = 0) -> bytes:
    return _ANSWER.pack(MARK, wire.VERSION, me, admitted) + bytes(min(padding, LARGE_BYTES))


def read_answer(frame: bytes) -> Answer | None:
    if len(frame) < _ANSWER.size or not frame.startswith(MARK):
        return None
    return Answer(*_ANSWER.unpack_from(frame)[1:])
