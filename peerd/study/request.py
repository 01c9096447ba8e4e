"""What an analysis is given, and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from peerd.core.vectors import Vector
from peerd.models.fitting.terms import Terms
from peerd.models.inference.findings import Findings
from peerd.network.collectives.equality import Comparison
from peerd.solver.minimise import Host, Solution
from peerd.solver.run import Progress, Run
from peerd.solver.settings import SolverConfig
from peerd.study.introduction import Introduction
from peerd.study.source import Source


@dataclass(frozen=True)
class Request:
    solver: SolverConfig
    host: Host = field(default_factory=Host)
    secret: bytes | None = None  # 32 fresh random bytes, if the peers have keys
    introduced: Introduction | None = None  # everyone's, if the caller has merged them already
    resume: tuple[Terms | None, Progress | None] = None, None
    on_run: Callable[[Terms | None, Run], object] = lambda *_: None  # what to resume from

    def comparison(self, rows: Source) -> Comparison:
        return Comparison(rows.guards.peer, rows.digest, self.secret)

    def introduction(self, rows: Source) -> Introduction:
        me, token = rows.guards.peer, self.comparison(rows).token
        wishes = self.solver.method == "lbfgs", bool(rows.guards.policy.min_sites)
        site = None if rows.fingerprint is None else me
        return Introduction(site, rows.description, *wishes, {me: token} if token else {})


class Answer(NamedTuple):
    """The same at every peer. `Source.outputs` makes the model of it."""

    solution: Solution
    terms: Terms | None = None
    findings: Findings | None = None
    basis: Vector | None = None  # in which the pooled design is orthonormal, if that was found
