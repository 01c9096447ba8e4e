"""Steps turn an inexact gradient into the next point to try."""

from peerd.solver.steps.gradient import GradientStep
from peerd.solver.steps.lbfgs import LbfgsStep
from peerd.solver.steps.orthant import OrthantStep
from peerd.solver.steps.step import Step, Trial

__all__ = ["GradientStep", "LbfgsStep", "OrthantStep", "Step", "Trial"]
