"""[problem] and [solver]: what is fitted, and how."""

import sys
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from peerd.config.suggest import suggestion
from peerd.data import FileOptions, TableOptions
from peerd.errors import InputError
from peerd.families import FAMILIES
from peerd.readers.labels import column_key

MODELS = (*FAMILIES, "quadratic")

NotNegative = Annotated[float, Meta(ge=0, le=sys.float_info.max)]
Positive = Annotated[float, Meta(gt=0, le=sys.float_info.max)]


class ProblemConfig(TableOptions, frozen=True, kw_only=True, forbid_unknown_fields=True):
    model: str = "logistic"
    data: str | None = None
    l2: NotNegative | None = None
    standardize: bool = True
    standard_errors: Literal["classical", "robust"] | None = None
    reference: dict[str, str | bool | int | float] = msgspec.field(default_factory=dict)
    file: FileOptions = FileOptions()
    options: dict[str, Any] = msgspec.field(default_factory=dict)

    @property
    def is_penalised(self) -> bool:
        if self.l2 is not None:
            return self.l2 > 0
        return self.standard_errors is None and FAMILIES[self.model].penalised

    def penalty(self, rows: float) -> float:
        return (self.l2 or 1 / rows) if self.is_penalised else 0.0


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


def check_fit(problem: ProblemConfig, solver: SolverConfig) -> None:
    """Refuse settings that do not go together."""
    if problem.model not in MODELS and ":" not in problem.model:
        advice = suggestion(problem.model, [*MODELS, "module:factory"])
        raise InputError(f"problem.model: {problem.model!r} is not a model; {advice}")
    _check_statistics(problem)
    if solver.method == "paper":
        if solver.epsilon is None:
            raise InputError("method 'paper' needs solver.epsilon, the bound on a gradient's error")
        if solver.epsilon == 0 and solver.r and solver.zeta is None:
            raise InputError("solver.epsilon = 0 needs r = 0, or the trigger would never fire")


def _check_statistics(problem: ProblemConfig) -> None:
    for key in ("standard_errors", "reference"):
        if getattr(problem, key) and problem.model not in FAMILIES:
            raise InputError(f"problem.{key} is for models of a table, not {problem.model!r}")
    if problem.standard_errors and problem.l2:
        raise InputError(
            f"problem.standard_errors does not go with the penalty l2 = {problem.l2:g}, whose "
            "estimates are biased towards 0. Remove one of them"
        )
    for name in problem.reference:
        if column_key(name) not in map(column_key, problem.categorical):
            raise InputError(f"problem.reference names {name!r}, which is not in `categorical`")
