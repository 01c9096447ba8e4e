"""A family's loss on one peer's rows, as a function of the solver's variable."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from peerd.core.vectors import Vector
from peerd.models.families import Loss
from peerd.models.fitting.design import Design
from peerd.models.fitting.scaling import Scaling
from peerd.solver.objective import Structure

# A basis with entries beyond this would lift the rounding of a plain Hessian into sight.
_STEEP_BASIS = 3e4
# The lasso takes columns that are collinear, and Newton's step needs a Hessian that is not.
_LASSO_DAMPING = 1e-8


@dataclass(frozen=True, eq=False)
class Linear:
    """This peer's part of the mean loss over all rows, and its share of the l2 term.

    `gain` multiplies the loss, for a mean over fewer rows.
    """

    design: Design
    loss: Loss
    scaling: Scaling
    share: float  # of all rows
    has_rare_column: bool = False
    gain: float = 1.0

    @property
    def dimension(self) -> int:
        return self.coefficients + self.loss.extras

    @property
    def coefficients(self) -> int:
        """The first entries of the variable."""
        return self.loss.outputs * self.design.width

    def at(self, x: Vector) -> tuple[Loss, Vector]:
        """The loss with the extras of x, and the scores."""
        size = self.coefficients
        return self.loss.at(x[size:]), self.design.scores(x[:size])

    def for_each(self, values: Vector) -> Vector:
        """From one output's coefficients to the whole variable, with 0 for the extras."""
        return np.concatenate([*[values] * self.loss.outputs, np.zeros(self.loss.extras)])

    def widened(self, basis: Vector) -> Vector:
        """From a basis for one output to one for the whole variable."""
        extras = self.dimension - self.coefficients
        whole = np.pad(np.kron(np.eye(self.loss.outputs), basis), (0, extras))
        whole[self.coefficients :, whole.shape[1] - extras :] = np.eye(extras)
        return np.asarray(whole, np.float64)

    def moving(self, basis: Vector) -> Vector:
        """The same, for the directions in which the solver is to move."""
        return self.widened(basis)

    @property
    def operations(self) -> float:
        return self.loss.outputs * self.design.operations

    @functools.cached_property
    def _penalty(self) -> Vector:
        return self.scaling.penalty * self.share

    @property
    def blocks(self) -> Sequence["Linear"]:
        return [self]

    @functools.cached_property
    def structure(self) -> Structure:
        loss, scaling = self.loss, self.scaling
        lasso = None if scaling.lasso is None else self.for_each(scaling.lasso)
        is_free = lasso is None and not scaling.penalty.any()
        known = scaling.least_penalty, self.has_rare_column, loss.widest, lasso, self.share
        return Structure(loss.is_quadratic, is_free, *known)

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        (own, scores), x = self.at(x), x[: self.coefficients]
        extras = own.extra_slopes(scores) * (self.gain / self.scaling.rows)
        loss, residuals = own.value(scores)
        gradient = self.design.pull_back(residuals, self.gain)
        shrinkage = (x.reshape(gradient.shape) * self._penalty).reshape(-1)
        value = self.gain * loss / self.scaling.rows + float(shrinkage @ x) / 2
        whole = np.add(gradient.reshape(-1), shrinkage, out=shrinkage)
        return value, np.append(whole, extras) if extras.size else whole

    def curvature(self, x: Vector, basis: Vector | None) -> Vector:
        penalty = self.for_each(self._penalty)
        penalty += 0.0 if self.scaling.lasso is None else _LASSO_DAMPING * self.share
        if basis is not None and np.abs(basis).max() > _STEEP_BASIS:
            rows = self.gain * self._hessian(x, basis)
            return np.asarray(rows + (basis.T * penalty) @ basis) if penalty.any() else rows
        plain = self.gain * self._hessian(x, None)
        plain.flat[:: len(plain) + 1] += penalty
        return plain if basis is None else basis.T @ plain @ basis

    def information(self, x: Vector, basis: Vector) -> Vector:
        """What the standard errors take for the Hessian."""
        return self._hessian(x, basis, for_errors=True)

    def _hessian(self, x: Vector, basis: Vector | None, *, for_errors: bool = False) -> Vector:
        """With a `basis`, it is precise."""
        (loss, scores), design, size = self.at(x), self.design, self.coefficients
        own = None if basis is None else basis[:size]
        if for_errors and own is not None:
            inner = loss.information(scores, design, own)
        else:
            inner = loss.hessian(scores, design, own, own is not None)
        if not loss.extras:
            return inner
        cross, corner = (part / self.scaling.rows for part in loss.border(scores, design, own))
        if basis is None:
            return np.block([[inner, cross.T], [cross, corner]])
        cross = basis[size:].T @ cross * (not (for_errors and loss.holds_extras))
        return np.asarray(inner + cross + cross.T + basis[size:].T @ corner @ basis[size:])

    @functools.cached_property
    def smoothness(self) -> float | None:
        width = self.design.width

        def gram(vector: Vector) -> Vector:
            return self.design.pull_back(self.loss.weigh(self.design.scores(vector))).reshape(-1)

        if self.loss.steepest == math.inf:
            return None
        if width <= 32 or not self.design.rows:
            largest = np.linalg.eigvalsh(self.loss.spread(self.design, None))[-1]
        else:
            from scipy.sparse.linalg import LinearOperator, eigsh

            operator = LinearOperator((width, width), gram, dtype=np.float64)
            start = np.cos(np.arange(1.0, width + 1) ** 2)  # fixed, so that runs repeat
            # Lanczos approaches from below; the margin is ten times its tolerance.
            largest = 1.001 * eigsh(operator, 1, v0=start, tol=1e-4, return_eigenvectors=False)[0]
        return float(self.loss.steepest * largest + self._penalty.max())

    @property
    def strong_convexity(self) -> float:
        """This peer's share of a constant that holds for the sum, whose columns are centred."""
        flattest = self.loss.flattest  # which is also the intercept's curvature
        return min(self.scaling.least_penalty, flattest) * self.share

    def residuals(self, x: Vector) -> Vector:
        """The loss's derivative by each score."""
        loss, scores = self.at(x)
        return loss.value(scores)[1]

    def accuracy(self, x: Vector) -> float | None:
        loss, scores = self.at(x)
        return loss.accuracy(scores) if self.design.rows else None


class Stack:
    """Independent fits of one size as one objective, so that they share their messages."""

    def __init__(self, parts: Sequence[Linear]) -> None:
        self.blocks = parts
        self.dimension = sum(part.dimension for part in parts)
        self.operations = sum(part.operations for part in parts)

    def value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        own = zip(self.blocks, np.split(x, len(self.blocks)), strict=True)
        answers = [part.value_and_gradient(piece) for part, piece in own]
        return sum(value for value, _ in answers), np.concatenate([slope for _, slope in answers])
