"""What the peers settle, through the tree, at the start of each epoch."""

import functools
import math

import msgspec

from peerd.algorithm.choice import MOST_WEIGHTS
from peerd.algorithm.methods import Curvature
from peerd.algorithm.run import FIXED_STEP
from peerd.collectives.group import Group
from peerd.config import SolverConfig
from peerd.data import Description, merge
from peerd.errors import InputError
from peerd.node.state import Origin, Snapshot
from peerd.objectives import Objective
from peerd.objectives.guarded import Guarded
from peerd.vectors import to_bytes


class Hello(msgspec.Struct, frozen=True, array_like=True):
    peer: int
    origin: Origin
    description: Description | None
    # For each problem's digest, the most advanced replica: finished, iterations, rounds, holder.
    offers: dict[str, tuple[bool, int, int, int]]
    wants_lbfgs: bool  # see Config.shared_settings

    def merged(self, other: "Hello") -> "Hello":
        ours, theirs = self.origin.settings, other.origin.settings
        for key in sorted({*ours, *theirs}):
            if ours.get(key) != theirs.get(key):
                values = (settings.get(key, "the default") for settings in (ours, theirs))
                raise _differ(self.peer, other.peer, key, *values)
        both = self.origin.data and other.origin.data  # or one side is all relays
        if both and (self.description is None) != (other.description is None):
            kinds = ("an objective" if h.description is None else "rows" for h in (self, other))
            raise _differ(self.peer, other.peer, "the kind of data", *kinds)
        offers = dict(self.offers)
        for digest, offer in other.offers.items():
            offers[digest] = max(offer, offers.get(digest, offer))
        descriptions = [hello.description for hello in (self, other) if hello.description]
        return Hello(
            self.peer if self.origin.data else other.peer,
            Origin(ours, self.origin.data | other.origin.data),
            functools.reduce(merge, descriptions) if descriptions else None,
            offers,
            self.wants_lbfgs or other.wants_lbfgs,
        )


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
            raise _differ(self.peer, other.peer, "dimension", self.dimension, other.dimension)
        start = min(filter(None, (self.start, other.start)), default=None)
        curvature, both = (
            self.curvature.merged(other.curvature),
            self.has_hessian & other.has_hessian,
        )
        return Shape(self.peer, self.dimension, curvature, start, both)


async def greet(
    group: Group,
    own: Origin,
    description: Description | None,
    held: Snapshot | None,
    wants_lbfgs: bool,
) -> tuple[Hello, Snapshot | None]:
    """Compare settings and columns, and fetch the most advanced replica of this problem."""
    offers = {}
    if held is not None:
        rank = held.ending is not None, held.iterations, held.rounds, group.me
        offers[held.origin.digest()] = rank
    hello = Hello(group.me, own, description, offers, wants_lbfgs)
    hello = await group.fold(hello, Hello.merged, Hello)
    if (best := hello.offers.get(hello.origin.digest())) is None:
        return hello, None
    mine = held if best[-1] == group.me else None
    return hello, await group.fold(mine, lambda a, b: a or b, Snapshot | None)


def _differ(peer: int, other: int, field: str, *values: object) -> InputError:
    return InputError(
        f"peer {peer} and peer {other} differ in {field}: {values[0]} against {values[1]}"
    )
