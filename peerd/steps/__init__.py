"""Steps turn an inexact gradient into the next point to try."""

from peerd.steps.base import Step, Trial
from peerd.steps.gradient import GradientStep
from peerd.steps.lbfgs import LbfgsStep
from peerd.steps.orthant import OrthantStep

__all__ = ["GradientStep", "LbfgsStep", "OrthantStep", "Step", "Trial"]
