"""What the peers must agree on about their objectives before the first round."""

import math

import msgspec
from msgspec.structs import replace

from peerd.core.errors import disagreement
from peerd.core.vectors import to_bytes
from peerd.network.collectives.group import Group
from peerd.network.collectives.notes import Notes
from peerd.solver.auto_method import MOST_WEIGHTS
from peerd.solver.methods import Curvature
from peerd.solver.objective import Objective
from peerd.solver.run import FIXED_STEP
from peerd.solver.settings import SolverConfig
from peerd.solver.user_objective import Guarded


class Shape(msgspec.Struct, frozen=True, array_like=True):
    peer: int
    dimension: int  # 0 for a relay, which goes by the others
    curvature: Curvature
    start: tuple[int, bytes] | None  # the initial point of the lowest id that has one
    has_hessian: bool

    @classmethod
    def of(
        cls, peer: int, objective: Objective, solver: SolverConfig, *, starting: bool
    ) -> "Shape":
        """L can be as dear as dozens of gradients, so it is taken only where it sets the step."""
        measure = solver.method in FIXED_STEP
        smoothness = getattr(objective, "smoothness", None) if measure else None
        convexity = (getattr(objective, "strong_convexity", None) if measure else None) or 0.0
        curvature = Curvature(math.inf if smoothness is None else smoothness, convexity, convexity)
        point = getattr(objective, "initial_point", None) if starting else None
        start = None if point is None else (peer, to_bytes(point))
        # `quadratic` is for studying the methods of low-bit gradients, so `auto` leaves it to them.
        has_hessian = solver.method == "newton"
        if isinstance(objective, Guarded) and has_hessian:
            has_hessian = objective.offers_hessian
        elif isinstance(objective, Guarded) and solver.method == "auto":
            has_hessian = objective.dimension <= MOST_WEIGHTS and objective.has_working_hessian()
        return cls(peer, objective.dimension, curvature, start, has_hessian)

    def merged(self, other: "Shape") -> "Shape":
        if not (self.dimension and other.dimension):
            return self if self.dimension else other
        if self.dimension != other.dimension:
            raise disagreement(self.peer, other.peer, "dimension", self.dimension, other.dimension)
        start = min(filter(None, (self.start, other.start)), default=None)
        curvature, both = (
            self.curvature.merged(other.curvature),
            self.has_hessian & other.has_hessian,
        )
        return Shape(self.peer, self.dimension, curvature, start, both)


async def agree_on_shape(group: Group, own: Shape) -> Shape:
    """The constants come from a site's data, so with masks they are only summed."""
    if group.masks is None:
        return await group.fold(own, Shape.merged, Shape)
    shape = await group.fold(replace(own, curvature=Curvature(0.0, 0.0, 0.0)), Shape.merged, Shape)
    smoothness, _, convexity = own.curvature
    lacks = [own.dimension and smoothness == math.inf, own.dimension and not convexity]
    known = [smoothness if smoothness < math.inf else 0.0, convexity]
    (smoothness, convexity, rough, flat), *_ = await group.pool(Notes([*known, *map(float, lacks)]))
    mean = 0.0 if flat else convexity / group.masks.sites  # only `paper` needs the least itself
    return replace(shape, curvature=Curvature(math.inf if rough else smoothness, mean, convexity))
