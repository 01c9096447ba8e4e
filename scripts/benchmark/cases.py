"""What is compared with what."""

from typing import Any, NamedTuple

from contenders import Rival
from testbed import Link

GLOO, MPI = Rival("gloo", "float32", 30), Rival("mpi", "float32", 30)
FLOAT64 = Rival("gloo", "float64", 30), Rival("mpi", "float64", 30)
# A long memory takes fewer rounds, which wins on slow links; a short one takes less arithmetic.
LONG = Rival("gloo", "float32", 100), Rival("mpi", "float32", 100)
SHORT = Rival("gloo", "float32", 10), Rival("mpi", "float32", 10)
DESCENT = Rival("gloo", "float32", 0), Rival("mpi", "float32", 0)

BOTH = GLOO, MPI
ALL = *LONG, *BOTH, *SHORT, *FLOAT64
FAR = Link(10, 50)


class Case(NamedTuple):
    """Every rival runs once; the `finalists` go on beside peerd until there are `pairs`."""

    workload: str
    peers: int
    link: Link
    rivals: tuple[Rival, ...] = LONG
    solver: tuple[tuple[str, Any], ...] = ()
    encrypted: bool = False
    pairs: int = 3
    finalists: int = 1

    @property
    def variant(self) -> str:
        settings = [f"{key}={value}" for key, value in self.solver if key in ("method", "bits")]
        return " ".join(settings + ["encrypted"] * self.encrypted)

    def __str__(self) -> str:
        return f"{self.workload}, {self.peers} peers, {self.link} {self.variant}".strip()


_STEPS = ("tolerance", 0), ("max_iterations", 300)

CASES = [
    Case("mnist", 4, Link(2)),
    *(Case("mnist", 4, Link(rate), ALL, pairs=5, finalists=2) for rate in (10, 100)),
    Case("mnist", 4, Link(), ALL, pairs=9, finalists=3),
    Case("mnist", 4, FAR),
    Case("mnist", 16, Link(2)),
    Case("mnist", 16, Link(10), (*LONG, *BOTH)),
    *(Case("mnist", 16, Link(rate), (*BOTH, LONG[1], SHORT[1])) for rate in (100, None)),
    *(
        Case("small", 4, Link(rate), (*LONG, MPI, SHORT[1]), pairs=5, finalists=2)
        for rate in (2, 10, 100, None)
    ),
    Case("small", 4, FAR),
    Case("small", 16, Link(10), (*BOTH, LONG[1])),
    Case("large", 4, Link(10), SHORT[1:], pairs=1),
    *(Case("large", 4, Link(rate), (*SHORT, MPI)) for rate in (100, None)),
    Case("large", 16, Link(100), SHORT[:1], pairs=1),
    *(Case("mnist", 4, Link(10), (), (("bits", bits),)) for bits in (1, 2, 3, 5, 6, 7, 8)),
    *(Case("mnist", 4, Link(rate), (), encrypted=True) for rate in (10, None)),
    Case("mnist", 4, Link(10), DESCENT, (("method", "gd"), *_STEPS), pairs=1),
    Case("mnist", 4, Link(10), DESCENT, (("method", "paper"), ("epsilon", 1e-3), *_STEPS), pairs=1),
]
