"""The wire format. A frame is one msgpack array that starts with the version and the kind.

A beat's envelope is the same in every version, so that peers of different versions can meet
and say so. Everything else may change when VERSION does.
"""

from typing import Annotated, Any, NamedTuple

import msgpack
import msgspec
from msgspec import Meta

from peerd.core import limits

VERSION = 4

_BEAT, _CHUNK = 0, 1

Count = Annotated[int, Meta(ge=0, le=2**62)]
_Data = Annotated[bytes, Meta(max_length=limits.CHUNK_BYTES)]


class MalformedError(ValueError):
    """The frame is not one that a peer of this version sends."""


class Chunk(NamedTuple):
    """A piece of a message."""

    sender: Count
    tag: Count  # names the epoch and both processes; a chunk with another tag is stale
    sequence: Count
    ack: Count  # how many chunks the sender has received
    last: bool  # of its message
    data: _Data


class Beat(NamedTuple):
    """A sign of life. An incarnation is a random number that names one process."""

    version: Count
    sender: Count
    receiver: Count
    incarnation: Count
    heard: Count  # the receiver's incarnation, as last heard by the sender
    status: bytes


class View(NamedTuple):
    """An epoch. Peers adopt the greatest view that they hear of."""

    number: Count = 0
    proposer: Count = 0
    dead_edges: tuple[tuple[Count, Count], ...] = ()
    wide: bool = False  # whether a large mesh uses all of its edges


class Report(NamedTuple):
    """The neighbours that a peer does not hear."""

    peer: Count
    serial: Count
    silent: Annotated[tuple[Count, ...], Meta(max_length=limits.MAX_REPORTED_SILENT + 1)]


class Farewell(NamedTuple):
    """The run is over: every peer has the result (exit code 0), or one has failed."""

    exit_code: Annotated[int, Meta(ge=0, le=4)]
    origin: Count
    reason: Annotated[str, Meta(max_length=limits.MAX_REASON_CHARS)]


class Receipt(NamedTuple):
    """The state of a link's two streams, at the sender's end."""

    stamp: Count  # counts the sender's beats
    echo: tuple[Count, Count]  # the latest stamp that it has received on each channel
    sent: Count
    ack: Count
    missing: Annotated[tuple[Count, ...], Meta(max_length=limits.WINDOW_CHUNKS)]
    answer: bool  # a beat is wanted in return
    arrived: Count = 0  # chunks in this epoch, also those behind a gap


class Status(NamedTuple):
    roster: tuple[Count, Count]  # checksums of the ids and of the edges in peers.toml
    view: View
    receipt: Receipt
    problem: Count | None  # these two are explained in collectives/standing.py
    doubt: Annotated[str, Meta(max_length=limits.MAX_DOUBT_CHARS)] | None
    reports: Annotated[tuple[Report, ...], Meta(max_length=limits.MAX_PEERS)]
    farewell: Farewell | None


def encode_chunk(
    sender: int, tag: int, sequence: int, ack: int, last: bool, data: bytes | memoryview
) -> bytes:
    return msgspec.msgpack.encode((VERSION, _CHUNK, sender, tag, sequence, ack, last, data))


def encode_beat(sender: int, receiver: int, incarnation: int, heard: int, status: Status) -> bytes:
    return _pack((VERSION, _BEAT, sender, receiver, incarnation, heard, _pack(status)))


def is_standing(frame: bytes) -> bool:
    """Whether it has the mark of `peerd serve`, with which no msgpack starts."""
    return frame[:1] == b"\xc1"


def decode(frame: bytes) -> Chunk | Beat:
    try:
        if frame.startswith(_CHUNK_HEAD):  # nearly every frame, so in one typed pass
            return Chunk(*_CHUNK_FRAME.decode(frame)[2:])
        version, kind, *fields = _unpack(frame)
        if kind == _BEAT:
            return msgspec.convert([version, *fields], Beat, builtin_types=(bytes,))
    except (ValueError, TypeError, msgspec.DecodeError) as error:
        raise MalformedError(str(error)) from error
    raise MalformedError("unknown kind or version")


def decode_status(beat: Beat) -> Status:
    try:
        # Typed, so that nesting and lengths are refused before anything is allocated.
        return _STATUS.decode(beat.status)
    except (ValueError, msgspec.DecodeError) as error:
        raise MalformedError(str(error)) from error


_STATUS = msgspec.msgpack.Decoder(Status)
_CHUNK_FRAME = msgspec.msgpack.Decoder(tuple[int, int, Count, Count, Count, Count, bool, _Data])
_CHUNK_HEAD = bytes([0x90 + 8, VERSION, _CHUNK])  # of an array of 8


def _pack(fields: tuple[Any, ...]) -> bytes:
    frame: bytes = msgpack.packb(fields, buf_size=2048)
    # A receiver would end the connection for good.
    assert len(frame) < limits.MAX_FRAME_BYTES - 64
    return frame


def _unpack(frame: bytes) -> Any:
    if len(frame) > limits.MAX_FRAME_BYTES:
        raise ValueError("oversized")
    return msgpack.unpackb(frame, max_array_len=8, max_map_len=0, max_str_len=0, max_ext_len=0)
