"""The term Σ λⱼ|xⱼ|, and Newton's step with it."""

import numpy as np

from peerd.core.vectors import Vector


def steepest(gradient: Vector, signs: Vector, weights: Vector) -> Vector:
    """The shortest subgradient, which is 0 exactly where the optimality conditions hold."""
    pull = np.where(signs == 0, np.clip(-gradient, -weights, weights), signs * weights)
    return np.asarray(gradient + pull)


def rise(x: Vector, move: Vector, weights: Vector) -> float:
    """The term's change along a move, without the rounding of x where no sign changes."""
    after = x + move
    return float(weights @ np.where(x * after > 0, np.sign(x) * move, np.abs(after) - np.abs(x)))


def newton_move(hessian: Vector, gradient: Vector, x: Vector, weights: Vector) -> Vector:
    """To the minimum of the quadratic model plus the term, by an active-set method.

    With the signs fixed the problem is a linear system. Its solution is followed until some
    coordinates reach 0; as many as possible at once, and else the first, which always descends.
    """
    point, slopes = x.copy(), gradient
    for _ in range(20 + 5 * x.size):
        down = -steepest(slopes, np.sign(point), weights)
        # Rounding must not let a copy of a column in beside it.
        is_free = (point != 0) | (np.abs(down) > 1e-12 * weights)
        signs = np.sign(np.where(point == 0, down, point)) * (weights > 0)
        while True:
            step = np.zeros(x.size)
            step[is_free] = np.linalg.solve(hessian[np.ix_(is_free, is_free)], down[is_free])
            if not (is_wrong := (point == 0) & (step * signs < 0)).any():
                break
            is_free &= ~is_wrong
        crosses = (point + step) * signs < 0
        move = np.where(crosses, -point, step)
        if crosses.any() and not move @ (hessian @ move / 2 - down) < 0:
            shares = np.where(crosses, -point / np.where(crosses, step, 1.0), np.inf)
            move = np.where(shares == shares.min(), -point, shares.min() * step)
        point += move
        slopes = gradient + hessian @ (point - x)
        is_held = np.abs(slopes) <= weights * (1 + 1e-10)
        if not crosses.any() and (is_held | is_free).all():
            break
    return point - x
