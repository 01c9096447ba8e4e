"""The plain gradient step."""

from peerd.core.vectors import Vector
from peerd.solver.steps.step import Trial


class GradientStep:
    """x − γh, where γ is `step_size`."""

    operations = 0.0  # nothing beside the codec, which runs on the event loop anyway

    def __init__(self, step_size: float) -> None:
        self._step_size = step_size

    def propose(self, x: Vector, gradient: Vector, error: float = 0.0) -> Vector:
        return x - self._step_size * gradient

    def prepare(self) -> None:
        pass

    def review(self, trial: Trial) -> float:
        return 1.0

    def forget(self) -> None:
        """A gradient step has no memory."""
