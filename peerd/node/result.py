"""How a run ended, for result.json and for callers."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal

from numpy.typing import NDArray

from peerd.models.model import Model

FORMAT = 1
_FILES = ("model", "baseline")  # of their own


@dataclass(frozen=True, kw_only=True)
class Result:
    """The fields of result.json, which docs/reference.md explains, and the model."""

    status: Literal["converged", "max_iterations", "noise_floor", "interrupted", "failed"]
    exit_code: int
    message: str
    confirmed: bool = False
    masked: bool = False
    warnings: list[str] = field(default_factory=list)
    data: dict[str, Any] | None = None
    pooled: dict[str, Any] | None = None
    peer: int
    method: str
    iterations: int
    rounds: int
    syncs: int
    epoch: int
    loss: float | None
    gradient_norm: float | None
    bounds: dict[str, float] | None = None
    dimension: int | None
    rows: int | None
    accuracy: float | None = None
    bytes_sent: dict[str, int]
    seconds: dict[str, float]
    solve_seconds: dict[str, float]
    dropped_frames: dict[str, int]
    topology: dict[str, Any] = field(repr=False)
    model: Model | None = field(default=None, repr=False)
    baseline: dict[str, NDArray[Any]] | None = field(default=None, repr=False)


def as_json(result: Result) -> dict[str, Any]:
    record = {f.name: getattr(result, f.name) for f in fields(result) if f.name not in _FILES}
    return {"format": FORMAT, **record}
