"""The failures that a user can act on, each with its exit code."""

from typing import Any


class PeerdError(Exception):
    """A failure with a message for the user, shown without a traceback.

    A failing peer tells the others why. `shared` is what they hear: pass it wherever the
    message quotes a row's contents, which must not leave the machine.
    """

    exit_code = 1

    def __init__(self, message: str, *, shared: str | None = None) -> None:
        super().__init__(message)
        self.shared = message if shared is None else shared


class InputError(PeerdError):
    """Bad arguments, configuration or data, or peers that disagree about them."""

    exit_code = 2


class PublicError(InputError):
    """One whose `shared` text holds nothing but what every peer may know anyway."""


class PeerLostError(PeerdError):
    """A peer could not be reached or authenticated, or was lost."""

    exit_code = 3


class NumericalError(PeerdError):
    """The run diverged, or an objective failed."""

    exit_code = 4


class HeldError(PeerdError):
    """A standing site holds a request for a person to decide, or has refused it."""

    exit_code = 5
    answer: Any = None  # with its `status`, `request` and `message`


def error_for(exit_code: int, message: str) -> PeerdError:
    """Rebuild a failure that was reported by another process."""
    kinds = {
        kind.exit_code: kind for kind in (InputError, PeerLostError, NumericalError, HeldError)
    }
    return kinds.get(exit_code, PeerdError)(message)


def disagreement(peer: int, other: int, field: str, *values: object) -> InputError:
    return PublicError(
        f"peer {peer} and peer {other} differ in {field}: {values[0]} against {values[1]}"
    )
