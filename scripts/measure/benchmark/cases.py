"""What is compared with what."""

from typing import Any, NamedTuple

from contenders import Rival
from testbed import Link


def lbfgs(*memories: int, library: str = "mpi", dtype: str = "float32") -> tuple[Rival, ...]:
    """A long memory takes fewer rounds, which wins on slow links; a short one less arithmetic."""
    return tuple(Rival(library, dtype, "lbfgs", memory) for memory in memories)


NEWTON = Rival("mpi", "float32", "newton"), Rival("mpi", "float64", "newton")
DESCENT = (Rival("mpi", "float32", "gd"),)
LONG, GLOO = lbfgs(100), lbfgs(100, library="gloo")
SHORT = *lbfgs(10), *lbfgs(10, library="gloo")
ALL = *lbfgs(100, 30, 10), *GLOO, *lbfgs(30, dtype="float64")
FAR, FARTHER = Link(10, 50), Link(10, 200)


class Case(NamedTuple):
    """Every rival runs once; the fastest goes on beside peerd until there are `pairs`."""

    workload: str
    peers: int
    link: Link
    rivals: tuple[Rival, ...] = LONG
    solver: tuple[tuple[str, Any], ...] = ()
    privacy: str = ""  # or "encrypted", or "masked"
    relay: bool = False  # the sites only dial it, while the rivals keep their mesh
    pairs: int = 3

    @property
    def variant(self) -> str:
        settings = [f"{key}={value}" for key, value in self.solver if key in ("method", "bits")]
        return " ".join([*settings, *["relay"] * self.relay, self.privacy]).strip()

    def __str__(self) -> str:
        return f"{self.workload}, {self.peers} peers, {self.link} {self.variant}".strip()


_STEPS = ("tolerance", 0), ("max_iterations", 300)

_LBFGS, _NEWTON = (("method", "lbfgs"),), (("method", "newton"),)

CASES = [
    *(Case("small", 4, Link(rate), (*NEWTON, *LONG), pairs=5) for rate in (2, 10)),
    *(Case("small", 4, Link(rate), NEWTON, pairs=5) for rate in (100, None)),
    *(Case("small", 4, link, NEWTON) for link in (FAR, FARTHER)),
    Case("small", 4, FAR, NEWTON, relay=True),
    *(Case("small", 16, Link(rate), NEWTON[:1]) for rate in (10, None)),
    Case("parity", 4, Link(2)),
    *(Case("parity", 4, Link(rate), (*NEWTON, *lbfgs(100, 30)), pairs=5) for rate in (10, None)),
    *(Case("parity", 16, Link(rate), lbfgs(100, 30)) for rate in (10, None)),
    Case("parity", 4, FAR, (NEWTON[0], *LONG)),
    Case("parity", 4, FARTHER, (NEWTON[0], *LONG), pairs=1),
    Case("mnist", 4, Link(2)),
    Case("mnist", 4, Link(10), ALL),
    Case("mnist", 4, Link(100), lbfgs(100, 30)),
    Case("mnist", 4, Link(), (*lbfgs(100, 30), *GLOO), pairs=5),
    *(Case("mnist", 4, link, pairs=1) for link in (FAR, FARTHER)),
    Case("mnist", 4, FAR, relay=True, pairs=1),
    Case("mnist", 16, Link(2), pairs=1),
    *(Case("mnist", 16, Link(rate), lbfgs(100, 30)) for rate in (10, 100)),
    Case("mnist", 16, Link(), lbfgs(100, 30), pairs=5),
    Case("large", 4, Link(10), lbfgs(10), pairs=1),
    Case("large", 4, Link(100), SHORT, pairs=1),
    Case("large", 4, Link(), SHORT),
    Case("large", 16, Link(), SHORT),
    Case("small", 4, Link(10), lbfgs(100, 30), _LBFGS, pairs=5),
    Case("mnist", 4, Link(10), DESCENT, (("method", "gd"), *_STEPS), pairs=1),
    Case("mnist", 4, Link(10), DESCENT, (("method", "paper"), ("epsilon", 1e-3), *_STEPS), pairs=1),
    # peerd alone: the method that `auto` passed over, other settings, and many peers.
    *(Case("small", 4, link, (), _LBFGS) for link in (Link(2), Link(), FAR)),
    *(Case("parity", 4, link, (), _NEWTON) for link in (Link(10), FAR)),
    Case("parity", 4, FARTHER, (), _LBFGS, pairs=1),
    *(Case("mnist", 4, Link(10), (), (("bits", bits),), pairs=1) for bits in (1, 2, 3, 5, 6, 8)),
    *(
        Case(workload, 4, Link(10), (), privacy=privacy, pairs=1)
        for workload in ("small", "mnist")
        for privacy in ("encrypted", "masked")
    ),
    *(Case(workload, 128, Link(), (), pairs=1) for workload in ("small", "mnist")),
]
