"""What the peers settle, through the tree, at the start of each epoch."""

import functools
import math
from typing import Any

import msgspec
from msgspec.structs import replace

from peerd.core.errors import InputError, PublicError
from peerd.core.vectors import to_bytes
from peerd.network.collectives.group import Group
from peerd.network.collectives.notes import Notes
from peerd.node.config import SolverConfig
from peerd.node.state import Origin, Snapshot
from peerd.solver.auto_method import MOST_WEIGHTS
from peerd.solver.methods import Curvature
from peerd.solver.objective import Objective
from peerd.solver.run import FIXED_STEP
from peerd.solver.user_objective import Guarded
from peerd.tables import Description, merge
from peerd.tables.pooled_labels import Labels


class Hello(msgspec.Struct, frozen=True, array_like=True):
    peer: int
    origin: Origin
    description: Description | None
    # For each problem's digest, the most advanced replica: finished, iterations, rounds, holder.
    offers: dict[str, tuple[bool, int, int, int]]
    wants_lbfgs: bool  # see Config.shared_settings
    wants_masks: bool
    keys: dict[int, bytes]  # each site's public key for this epoch's masks
    # The fingerprints of a checkpoint that was made without keys, or before they were disguised.
    undisguised: dict[int, str]
    unmasked: list[str]  # the digests of problems for which some sum has gone without masks
    counts_sites: bool  # some site has `min_sites`
    contents: dict[int, bytes]  # each site's token for a `Comparison`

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
            self.wants_masks or other.wants_masks,
            self.keys | other.keys,
            self.undisguised | other.undisguised,
            sorted({*self.unmasked, *other.unmasked}),
            self.counts_sites or other.counts_sites,
            self.contents | other.contents,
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


class _Labels(msgspec.Struct, frozen=True, array_like=True):
    """The union of classes and levels so far. It travels by itself, and names no site."""

    levels: dict[str, Labels]
    classes: Labels | None


def _apart(hello: Hello) -> list[Any]:
    if (whole := hello.description) is None:
        return [hello, _Labels({}, None)]
    bare = replace(hello, description=replace(whole, levels={}, classes=None))
    return [bare, _Labels(whole.levels, whole.classes)]


def _together(hello: Hello, labels: _Labels) -> Hello:
    if hello.description is None:
        return hello
    whole = replace(hello.description, levels=labels.levels, classes=labels.classes)
    return replace(hello, description=whole)


async def greet(group: Group, own: Hello, held: Snapshot | None) -> tuple[Hello, Snapshot | None]:
    """Compare settings and columns, and fetch the most advanced replica of this problem."""

    def merged(ours: list[Any], theirs: list[Any]) -> list[Any]:
        try:
            return _apart(_together(*ours).merged(_together(*theirs)))
        except InputError as error:  # it quotes only what the greeting tells every peer
            raise PublicError(str(error), shared=error.shared) from error

    if held is not None:
        rank = held.ending is not None, held.iterations, held.rounds, group.me
        own = replace(own, offers={held.origin.digest(): rank})
    hello = _together(*await group.fold_apart(_apart(own), merged, [Hello, _Labels]))
    if (best := hello.offers.get(hello.origin.digest())) is None:
        return hello, None
    mine = held if best[-1] == group.me else None
    return hello, await group.fold(mine, lambda a, b: a or b, Snapshot | None)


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


def _differ(peer: int, other: int, field: str, *values: object) -> InputError:
    return PublicError(
        f"peer {peer} and peer {other} differ in {field}: {values[0]} against {values[1]}"
    )
