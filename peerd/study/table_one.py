"""A description as a paper's Table 1. It computes only from what the answer shows."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from peerd.core.tabulation import Display
from peerd.tables.readers.labels import is_number

Figures = Mapping[tuple[str, str], Mapping[str, float]]  # by statistic and level, and by group


def table_one(title: str, table: Mapping[str, Any], statistics: Mapping[str, Any]) -> Display:
    columns: dict[str, dict[tuple[str, str], dict[str, float]]] = {}
    keys = ("column", "level", "group", "statistic", "value")
    for name, level, group, statistic, value in zip(
        *(table[k].tolist() for k in keys), strict=True
    ):
        columns.setdefault(name, defaultdict(dict))[statistic, level][group] = value
    labels, groups, smd = statistics["labels"], statistics["groups"], statistics.get("smd")
    header = ["", *(_heading(group, size, statistics["by"]) for group, size in groups.items())]
    rows: list[list[str]] = []
    indented = set()
    for name, figures in columns.items():
        first, *rest = _rows(labels.get(name, name), figures, list(groups))
        indented |= set(range(len(rows) + 1, len(rows) + 1 + len(rest)))
        difference = [] if smd is None else ["" if smd[name] is None else f"{smd[name]:.2f}"]
        rows += [first + difference, *(row + [""] * len(difference) for row in rest)]
    notes = ["Percentages are of the rows that have a value."] * any(
        statistic == "count" for figures in columns.values() for statistic, _ in figures
    )
    notes += ["SMD is the standardised mean difference between the two groups."] * bool(smd)
    return Display(
        title, header + ["SMD"] * (smd is not None), rows, notes=notes, indented=indented
    )


def count(value: float | None) -> str:
    """Weights can make it a fraction. A hidden one is empty."""
    if value is None or math.isnan(value):
        return ""
    return f"{value:,.1f}".removesuffix(".0") if value < 1e15 else f"{value:.4g}"


def group_called(group: str, by: str | None) -> str:
    """A level such as 1 says nothing without its column."""
    return f"{by}={group}" if by and (is_number(group) or group in ("true", "false")) else group


def _heading(group: str, size: float | None, by: str | None) -> str:
    return group_called(group, by) + f" (n={count(size)})" * (size is not None)


def _rows(label: str, figures: Figures, groups: Sequence[str]) -> Iterator[list[str]]:
    def of(statistic: str, level: str = "") -> list[float]:
        return [figures[statistic, level][group] for group in groups]

    def shares(level: str) -> list[str]:
        return [
            count(part) + (f" ({100 * part / whole:.1f}%)" if part >= 0 and whole > 0 else "")
            for part, whole in zip(of("count", level), of("n"), strict=True)
        ]

    levels = [level for statistic, level in figures if statistic == "count"]
    if levels and ("mean", "") in figures:  # a number that is 0 or 1
        yield [f"{label}, count (%)", *shares(levels[-1])]
    elif levels:
        yield [f"{label}, count (%)", *[""] * len(groups)]
        yield from ([level, *shares(level)] for level in levels)
    else:
        yield [label, *[""] * len(groups)]
        form = _form(of("mean"), of("sd"))
        moments = zip(of("mean"), of("sd"), strict=True)
        yield ["mean (SD)", *(_cell("{} ({})", form, *pair) for pair in moments)]
        quartiles = list(zip(of("median"), of("q25"), of("q75"), strict=True))
        if all(not x % 1 > 0 and not abs(x) > 1e9 for three in quartiles for x in three):
            form = ".0f"
        yield ["median [q25, q75]", *(_cell("{} [{}, {}]", form, *three) for three in quartiles)]
    if figures["missing", ""]["all"] != 0:
        yield ["missing", *map(count, of("missing"))]


def _form(means: Sequence[float], deviations: Sequence[float]) -> str:
    """The same decimals for all groups: enough for two digits of the deviation, or three."""
    spread = next((x for x in deviations if 0 < x < math.inf), 0)
    if spread < 1e-4 or any(abs(x) > 1e9 for x in [*means, spread]):
        return ".4g"
    return f".{max(0, 1 - math.floor(math.log10(spread)), spread < 100):d}f"


def _cell(pattern: str, form: str, *values: float) -> str:
    texts = ["" if math.isnan(value) else format(value, form) for value in values]
    return pattern.format(*texts) if all(texts) else texts[0]
