"""What every step offers, and what it is told."""

from typing import NamedTuple, Protocol

from peerd.core.vectors import Vector


class Trial(NamedTuple):
    """Exact sums about a move s from an accepted point x. Every peer has the same bits."""

    rise: float  # f(x + s) − f(x)
    slope_before: float  # ∇f(x)·s
    slope_after: float  # ∇f(x + s)·s
    loss_scale: float  # Σ|f_i|, which rounding errors in `rise` are relative to


class Step(Protocol):
    operations: float  # about how many multiply-adds `propose` takes

    def propose(self, x: Vector, gradient: Vector, error: float = 0.0) -> Vector:
        """The next point to try from the accepted point x. Neither vector is changed.

        `error` estimates the norm of the gradient's error.
        """

    def prepare(self) -> None:
        """Do what can be done for `propose` before the gradient is known. It need not be called."""

    def review(self, trial: Trial) -> float:
        """Return 1 to accept the move, 0 to give it up, or a factor to try it again with.

        The answer may depend on trials alone, so that all peers give the same one.
        """

    def forget(self) -> None:
        """Drop what was learnt from earlier moves."""
