"""Before an unpenalised fit: which combinations of the columns are zero in every row.

The pooled Gram matrix holds only half the digits of nearly collinear columns. Where that leaves a
doubt, the peers turn their rows by what it did resolve and sum again, which resolves the rest.
"""

from dataclasses import dataclass

import msgspec
import numpy as np

from peerd.core.errors import InputError
from peerd.core.vectors import Vector, from_bytes, from_triangle, to_bytes, to_triangle
from peerd.core.worker import Compute
from peerd.models.fitting.linear import Linear
from peerd.network.collectives.group import Group
from peerd.network.collectives.notes import Notes

# Eigenvalues beside the largest: those that one sum gives to eight digits, and those it hides.
_CLEAR, _HIDDEN = 1e-7, 1e-13
# A combination of standardised columns is zero below this, or below the rounding of values that
# were saved with 15 digits.
_ZERO, _ROUNDING = 1e-12, 1e-14


class _Basis(msgspec.Struct, array_like=True):
    rank: int
    lower: bytes  # turned into a triangle, for half the bytes
    is_final: bool


@dataclass
class Collinearity:
    """For one output. Only the root of the tree, which draws the conclusions, has all fields."""

    basis: Vector  # of the directions that the rows determine, with BᵀGB = I
    null: Vector  # orthonormal, and orthogonal to the basis
    condition: float = 1.0
    weakest: Vector | None = None


async def find_collinearity(objective: Linear, group: Group, compute: Compute) -> Collinearity:
    width, scaling = objective.design.width, objective.scaling
    collinearity = Collinearity(np.eye(width), np.empty((width, 0)))
    offsets = np.append(scaling.mean, 0.0) * scaling.multiplier

    def gram(basis: Vector | None) -> Vector:
        return to_triangle(objective.loss.spread(objective.design, basis))

    async def finish(totals: Notes) -> _Basis:
        (total,) = totals.vectors
        return await compute(
            lambda: _analyse(collinearity, total, offsets[scaling.active], is_first)
        )

    for is_first in (True, False):
        own = await compute(lambda: gram(None if is_first else collinearity.basis))  # noqa: B023
        told = await group.conclude(Notes(vectors=[own]), finish, _Basis)
        collinearity.basis = np.zeros((width, told.rank))
        collinearity.basis[np.tril_indices(width, 0, told.rank)] = from_bytes(told.lower)
        if told.is_final:
            break
    return collinearity


def _analyse(collinearity: Collinearity, total: Vector, offsets: Vector, is_first: bool) -> _Basis:
    values, vectors = np.linalg.eigh(from_triangle(total))
    top = max(values[-1], 1e-6)  # the columns' scale is about 1, unless all are null
    is_final = not is_first or values[0] > _CLEAR * top
    if is_first:
        basis = vectors / np.sqrt(np.maximum(values, _HIDDEN * top))
    else:
        directions = collinearity.basis @ vectors
        noise = np.maximum(_ZERO, _ROUNDING * np.abs(offsets))
        is_zero = values < np.square(noise[:, None] * directions).sum(axis=0)
        if is_zero.all():
            raise InputError(
                "no column varies within a site and stratum, so there is nothing to fit"
            )
        collinearity.null = np.linalg.qr(directions[:, is_zero])[0]
        basis = directions[:, ~is_zero] / np.sqrt(values[~is_zero])
        basis -= collinearity.null @ (
            collinearity.null.T @ basis
        )  # so that the fit has the least norm
    left, lengths, _ = np.linalg.svd(basis, full_matrices=False)
    collinearity.condition, collinearity.weakest = float(lengths[0] / lengths[-1]), left[:, 0]
    lower = np.linalg.qr(basis.T)[1].T
    return _Basis(
        lower.shape[1],
        to_bytes(lower[np.tril_indices(len(lower), 0, lower.shape[1])]),
        bool(is_final),
    )
