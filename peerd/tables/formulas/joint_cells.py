"""What a formula sums apart beyond its variables, for a site's guards to count.

Every level has its cell here, as a reference level's sums follow from the others'. So the cells
depend on no other site, and cover the model's columns whatever their coding.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from peerd.core.vectors import Vector
from peerd.tables.codebook.conversions import as_labels
from peerd.tables.formulas.expansion import check_width
from peerd.tables.formulas.splines import bends
from peerd.tables.formulas.syntax import Formula
from peerd.tables.readers.batch import Coded, Matrix
from peerd.tables.schema import MISSING_LEVEL, is_wide
from peerd.tables.shard import Shard


def with_cells(shard: Shard, formula: Formula, knots: Mapping[int, Sequence[float]]) -> Shard:
    """A shard that is only for looking at. A spline whose `knots` are unknown counts as a line."""
    terms = [term for term in formula.all_terms if len(term) > 1 or term[0] in knots]
    if not terms or not shard.rows:
        return shard
    batch, names, features = shard.batch, shard.names, formula.features
    factors: dict[int, Coded] = {}
    amounts: dict[int, Vector] = {}  # a row for each column
    for at in {at for term in terms for at in term}:
        if (name := features[at].name) in names.categorical:
            factors[at] = batch.categories[names.categorical.index(name)]
            continue
        values = batch.numbers[:, (names.numeric or []).index(name)]
        if at in knots:
            amounts[at] = np.vstack([values, bends(values, knots[at])])
        elif _has_two_values(values):
            factors[at] = as_labels(values)
        else:
            amounts[at] = values[None]
    joints: dict[tuple[int, ...], Coded] = {(at,): column for at, column in factors.items()}
    blocks: list[tuple[str, Coded | None, Vector]] = []
    for term in terms:
        name, own = (
            ":".join(features[at].name for at in term),
            tuple(at for at in term if at in factors),
        )
        if own not in joints and own:
            joints[own] = _joint([factors[at] for at in own])
        product = np.ones((1, shard.rows))
        for at in (at for at in term if at in amounts):
            check_width(len(blocks) + len(product) * len(amounts[at]))
            with np.errstate(all="ignore"):
                product = (product[:, None] * amounts[at]).reshape(-1, shard.rows)
        if len(own) < len(term):
            blocks += [(name, joints.get(own), values) for values in product[len(term) == 1 :]]
    crossed = {own: column for own, column in joints.items() if len(own) > 1}
    numeric = [name for name, cells, _ in blocks for _ in (cells.levels if cells else [""])]
    check_width(len(numeric) // 2)
    return shard.widened(
        replace(
            batch,
            numbers=_stacked(batch.numbers, blocks, len(numeric)),
            categories=[*batch.categories, *crossed.values()],
        ),
        replace(
            names,
            numeric=[*(names.numeric or ()), *numeric],
            categorical=[
                *names.categorical,
                *(":".join(features[at].name for at in own) for own in crossed),
            ],
        ),
    )


def _has_two_values(values: Vector) -> bool:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    return not ((values > low) & (values < high)).any()


def _joint(columns: Sequence[Coded]) -> Coded:
    codes = np.zeros(len(columns[0].codes), np.int64)
    for column in columns:
        codes = codes * (len(column.levels) + 1) + column.codes + 1
        _, rows, codes = np.unique(codes, return_index=True, return_inverse=True)
    labels = zip(
        *([[*c.levels, MISSING_LEVEL][at] for at in c.codes[rows]] for c in columns), strict=True
    )
    return Coded([":".join(parts) for parts in labels], codes.astype(np.int32))


def _stacked(numbers: Matrix, blocks: list[tuple[str, Coded | None, Vector]], width: int) -> Matrix:
    """The numbers, and each block's values in a column for each of its cells."""
    if not blocks:
        return numbers
    rows, start, places = np.arange(len(numbers)), numbers.shape[1], []
    for _, cells, _ in blocks:
        places.append(start + (np.maximum(cells.codes, 0) if cells else np.zeros_like(rows)))
        start += len(cells.levels) if cells else 1
    values = [np.where(c.codes < 0, 0.0, v) if c else v for _, c, v in blocks]
    if is_wide(width, len(blocks)):
        from scipy import sparse

        entries = (
            np.concatenate(values),
            (np.tile(rows, len(blocks)), np.concatenate(places) - numbers.shape[1]),
        )
        return sparse.hstack(
            [sparse.csr_array(numbers), sparse.csr_array(entries, (len(rows), width))], "csr"
        )
    matrix = np.zeros((len(rows), start), order="F")
    matrix[:, : numbers.shape[1]] = numbers
    for place, own in zip(places, values, strict=True):
        matrix[rows, place] = own
    return matrix
