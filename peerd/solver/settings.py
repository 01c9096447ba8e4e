"""[solver]: how an objective is minimised."""

import sys
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from peerd.core.errors import InputError

NotNegative = Annotated[float, Meta(ge=0, le=sys.float_info.max)]
Positive = Annotated[float, Meta(gt=0, le=sys.float_info.max)]


class SolverConfig(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    method: Literal["auto", "newton", "lbfgs", "gd", "paper"] = "auto"
    bits: Annotated[int, Meta(ge=1, le=8)] = 4
    tolerance: NotNegative = 1e-6
    max_iterations: Annotated[int, Meta(ge=0)] = 10_000
    step: Positive | None = None
    r: Annotated[float, Meta(ge=0, lt=1)] | None = None
    epsilon: NotNegative | None = None
    zeta: Positive | None = None
    memory: Annotated[int, Meta(ge=1, le=200)] | None = None
    checkpoint_interval: Positive = 10.0

    def check(self) -> None:
        if self.method == "paper":
            if self.epsilon is None:
                raise InputError(
                    "method 'paper' needs solver.epsilon, the bound on a gradient's error"
                )
            if self.epsilon == 0 and self.r and self.zeta is None:
                raise InputError("solver.epsilon = 0 needs r = 0, or the trigger would never fire")
