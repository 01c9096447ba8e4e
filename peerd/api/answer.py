"""An analysis's answer, as a notebook shows it and as `peerd ask` writes it."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from peerd.core.files import replacing, writing
from peerd.models.model import Model, read_model
from peerd.node.serving.fates import Fate
from peerd.study.presenting import presented
from peerd.study.question import FORMAT, Cell, Outcome
from peerd.tables.csv_output import columns_as_csv

_FIELDS = ["format", "status", "request", "message", "rows", "warnings", "statistics"]
_FIELDS += ["kind", "title", "methods"]


@dataclass(frozen=True, repr=False)
class Answer:
    """The fields of answer.json; and once it is released, its `table` by column and any `model`."""

    status: str
    request: str
    message: str = ""
    rows: float | None = None
    warnings: list[str] = field(default_factory=list)
    statistics: dict[str, Any] = field(default_factory=dict)
    table: dict[str, NDArray[Any]] = field(default_factory=dict)
    model: Model | None = None
    exit_code: int = 0
    format: int = FORMAT
    kind: str = ""
    title: str = ""
    methods: str = ""

    def __str__(self) -> str:
        return str(presented(self))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return presented(self).html()


def answer_of(fate: Fate) -> Answer:
    found = fate.outcome or Outcome()
    rows = (
        int(found.rows) if found.rows is not None and float(found.rows).is_integer() else found.rows
    )
    return Answer(
        fate.status,
        fate.request,
        fate.message,
        rows,
        found.warnings,
        found.statistics,
        {name: _column(cells) for name, cells in found.table.items()},
        None if found.model is None else read_model(found.model),
        fate.exit_code,
        kind=found.kind,
        title=found.title,
        methods=found.methods,
    )


def _column(cells: list[Cell]) -> NDArray[Any]:
    if any(isinstance(cell, str) for cell in cells):
        return np.array(["" if cell is None else str(cell) for cell in cells])
    return np.array([math.nan if cell is None else cell for cell in cells])


def _as_text(table: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """A hidden value is an empty cell, and a count has no decimals."""

    def text(cell: object) -> str:
        if not isinstance(cell, float):
            return str(cell)
        return "" if math.isnan(cell) else str(cell).removesuffix(".0")

    return {name: np.array(list(map(text, x.tolist())), object) for name, x in table.items()}


def write_answer(answer: Answer, folder: Path) -> None:
    """An earlier answer's files go, lest they pass for this one's."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name, is_new in (("table.csv", answer.table), ("model.npz", answer.model)):
            if not is_new and (old := folder / name).exists():
                old.replace(old.with_suffix(f".previous{old.suffix}"))
    if answer.table:
        with replacing(folder / "table.csv") as file:
            file.write(columns_as_csv(answer.table if answer.model else _as_text(answer.table)))
    if answer.model is not None:
        answer.model.save(folder / "model.npz")
    with replacing(folder / "answer.json") as file:
        record = msgspec.json.encode({name: getattr(answer, name) for name in _FIELDS})
        file.write(msgspec.json.format(record) + b"\n")
