"""What the collectives need from a network.

Links promise little: a frame may be lost, repeated, delayed or overtaken, on either channel.
"""

import enum
from collections.abc import Iterable
from typing import NamedTuple, Protocol

from peerd.core.errors import InputError

MTU_ADVICE = (
    "the path probably drops large packets. Lower the MTU of the network interface at both ends, "
    "or clamp TCP's MSS on the VPN or firewall between them"
)


class Channel(enum.IntEnum):
    RELIABLE = 0  # also the distance of its port from the peer's address
    CHEAP = 1


class Trouble(NamedTuple):
    """Why a neighbour cannot be dialled."""

    reason: str
    ours: bool  # the neighbour or the proxy will not admit this peer, so waiting cannot help


class Listener(Protocol):
    def on_frame(self, frame: bytes, channel: Channel, origin: int | None) -> bool:
        """`origin` is the peer that the frame must have come from, where the links know it.

        Return whether the sender is a stranger, which the links then tell it if they can.
        """

    def on_stranger(self, who: str) -> None:
        """Someone was stopped before it could send a frame."""

    def on_failure(self, error: Exception) -> None:
        """The links have failed here, and the run cannot go on."""

    def on_connected(self, peer: int, channel: Channel) -> None:
        """Frames for `peer` can now leave on this channel."""


class Links(Protocol):
    notice_s: float  # whoever was dialling before `listen` has got through this long after it

    def listen(self, listener: Listener, first: Iterable[int] | None = None) -> None:
        """Dial the `first` neighbours, or all. The others wait for `redial`."""

    def send(self, peer: int, channel: Channel, frame: bytes) -> int:
        """Return the number of bytes queued: 0 if there is no connection, or no room."""

    def subscribed(self, peer: int) -> bool:
        """Whether `peer` listens to this one's cheap channel."""

    def redial(self, peer: int) -> None:
        """Drop the connections made to `peer` and make new ones, if it has an address."""

    def trouble(self, peer: int) -> Trouble | None: ...

    def shortage(self) -> InputError | None:
        """What keeps this process from making or accepting any connection."""
