"""When to leave IndComp for IntSync."""

import math


def counting_fires(steps: int, norm: float, r: float, error_bound: float, peers: int) -> bool:
    """The paper's k − 1 > r‖h‖/(2εN) − ½, with `steps` for k and `error_bound` for ε or τ."""
    return r == 0 or steps - 1 > r * norm / (2 * error_bound * peers) - 0.5


def measured_fires(error: float, norm: float, r: float) -> bool:
    """The same criterion on an error that was measured."""
    return error > r * norm


def drift_fires(drift: float, size: float) -> bool:
    """Whether replicas of this size are further apart than rounding can excuse."""
    return drift > 1e-12 * size


def next_bits(bits: int, least: int, error: float, norm: float, r: float) -> int:
    """One more bit halves the error and costs far less than the next sync would."""
    if measured_fires(error, norm, 2 * r / 3):
        return min(bits + 1, 8)
    return bits if measured_fires(error, norm, r / 3) else max(bits - 1, least)


def largest_admissible_r(smoothness: float, strong_convexity: float) -> float:
    """√ℓ/(√L + √ℓ), the open end of the range that Algorithm 1 requires."""
    return math.sqrt(strong_convexity) / (math.sqrt(smoothness) + math.sqrt(strong_convexity))
