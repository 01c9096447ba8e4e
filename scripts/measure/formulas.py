#!/usr/bin/env python3
"""The time to build 50 columns from a data frame of made-up rows, beside formulaic.

peerd's time includes its checks of the values. Each is the best of three, taken in turns.
"""

import time

import formulaic
import numpy as np
import pandas as pd

from peerd.models.problem import ProblemConfig, spelt_out
from peerd.tables import FileOptions, settle
from peerd.tables.building import build_shard
from peerd.tables.computing import Setting
from peerd.tables.formulas.expansion import expand
from peerd.tables.opening import opener
from peerd.tables.recipe import Recipe

NUMBERS = [f"x{i}" for i in range(10)]
TERMS = f"{' + '.join(NUMBERS)} + ward * sex + ward:x0 + stage * x1 + log(dose) * sex + x2:x3:x4"
TERMS += " + I(x5 * x5) + x6:x7 + x8:x9 + x0:x9"


def frame(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    columns = {name: rng.normal(size=rows) for name in (*NUMBERS, "y")}
    for name, count in (("ward", 9), ("sex", 2), ("stage", 5)):
        columns[name] = rng.choice([f"{name} {i}" for i in range(count)], rows)
    return pd.DataFrame(columns | {"dose": rng.lognormal(size=rows)})


def with_peerd(rows: pd.DataFrame) -> np.ndarray:
    problem = spelt_out(ProblemConfig(formula=f"y ~ {TERMS}"), names_model=False)
    parsed, file = Recipe(problem.formula).parsed, FileOptions()
    source = opener(rows, file, [], "y")
    shard = build_shard(source, Setting(parsed), problem, file, classify=False, roles=problem.roles)
    schema = settle(shard.describe(1))
    first = [span.start for column, span in schema.spans() if column.levels]
    expansion = expand(parsed.formula, schema, first, {}, has_intercept=True)
    return expansion.apply(shard.matrix(schema)[0], schema.width)


def with_formulaic(rows: pd.DataFrame) -> np.ndarray:
    return formulaic.model_matrix(f"y ~ {TERMS}", rows, output="numpy").rhs[:, 1:]


def main() -> None:
    best = {}
    for count in (100_000, 1_000_000):
        rows = frame(count)
        ours, theirs = (np.sort(build(rows).sum(axis=0)) for build in (with_peerd, with_formulaic))
        np.testing.assert_allclose(ours, theirs, rtol=1e-8)
        for build in (with_peerd, with_formulaic) * 3:
            began = time.perf_counter()
            build(rows)
            took = time.perf_counter() - began
            best[build, count] = min(took, best.get((build, count), took))
        own, rival = best[with_peerd, count], best[with_formulaic, count]
        print(f"{count:,} rows, {len(ours)} columns: {own:.3f} s, {own / rival:.2f} of formulaic's")
    print(f"ten times the rows take {own / best[with_peerd, 100_000]:.1f} times as long")


if __name__ == "__main__":
    main()
