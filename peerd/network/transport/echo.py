"""Frames that the sockets answer by themselves, so that a run never notices them.

They start with a byte that msgpack never uses, so no frame or topic of a run is taken for one. On
the reliable channel a request is a frame, answered on its own connection. On the cheap channel it
is a subscription, and the answer is published under it. Like a beat's envelope, they are the same
in every wire version.

A question asks what only the other end can see. A neighbour reports what it finds at our two ports,
and our own running peer reports whom it hears.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from peerd.core import limits
from peerd.network import wire

MARK = b"\xc1peerd"
LARGE_BYTES = limits.CHUNK_BYTES
PORT_TEST_S = 3.0  # how long a neighbour waits at our ports

_ASKING = b"\xc1asked"
_QUESTION = struct.Struct("<6sI")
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


class Question(NamedTuple):
    sender: int

    def pack(self) -> bytes:
        return _QUESTION.pack(_ASKING, self.sender)


def read_question(frame: bytes) -> Question | None:
    if len(frame) != _QUESTION.size or not frame.startswith(_ASKING):
        return None
    return Question(_QUESTION.unpack(frame)[1])


def report(numbers: Sequence[int]) -> bytes:
    return _ASKING + struct.pack(f"<{len(numbers)}I", *numbers)


def read_report(frame: bytes) -> list[int] | None:
    body = frame.removeprefix(_ASKING)
    if body == frame or len(body) % 4:
        return None
    return [number for (number,) in struct.iter_unpack("<I", body)]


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
