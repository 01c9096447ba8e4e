"""A formula's columns, each a product of its variables' own, coded as R's `model.matrix` does."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from peerd.core.errors import PublicError
from peerd.core.limits import MAX_BUILT_COLUMNS
from peerd.core.vectors import Vector
from peerd.tables.formulas.splines import bends
from peerd.tables.formulas.syntax import Formula
from peerd.tables.readers.batch import Matrix, not_finite
from peerd.tables.readers.labels import quote
from peerd.tables.schema import Schema, is_wide

_BLOCK_CELLS = 2**17


class Spline(msgspec.Struct, frozen=True):
    column: int
    knots: tuple[float, ...]


class Term(msgspec.Struct, frozen=True):
    name: str
    factors: tuple[tuple[int, ...], ...]  # for each of its variables, the parts that code it

    @property
    def width(self) -> int:
        return math.prod(map(len, self.factors))

    def products(self) -> Iterator[tuple[int, ...]]:
        """The first variable changes fastest."""
        return (parts[::-1] for parts in itertools.product(*self.factors[::-1]))


class Expansion(msgspec.Struct, frozen=True, omit_defaults=True):
    """Its parts are the features of the variables' `Schema`, and then each spline's `bends`."""

    terms: tuple[Term, ...]
    splines: tuple[Spline, ...]
    has_intercept: bool
    references: tuple[int, ...]  # the levels that some term leaves out
    fill: tuple[float, ...] | None = None  # for each of the schema's features, where it is missing
    effects: tuple["Expansion", ...] = ()  # the columns of each random effect

    @property
    def width(self) -> int:
        return sum(term.width for term in self.terms)

    def check(self, schema: Schema) -> None:
        """Of one that was read from a file."""
        own = range(schema.width)
        every = range(schema.width + sum(len(spline.knots) - 2 for spline in self.splines))
        parts = [parts for term in self.terms for parts in term.factors or [()]]
        is_whole = all(parts) and all(at in every for each in parts for at in each)
        is_whole &= all(s.column in own and len(s.knots) > 2 for s in self.splines)
        is_whole &= all(at in own for at in self.references)
        if not is_whole or len(self.fill or own) != len(own) or self.width > MAX_BUILT_COLUMNS:
            raise ValueError("its formula's terms are not of its columns")

    def products(self) -> list[tuple[int, ...]]:
        return [parts for term in self.terms for parts in term.products()]

    def names(self, features: Sequence[str], joint: str = ":") -> list[str]:
        parts = list(features)
        for spline in self.splines:
            name = features[spline.column]
            parts[spline.column] = f"{name}[1]"
            parts += [f"{name}[{number}]" for number in range(2, len(spline.knots))]
        return [joint.join(parts[at] for at in product) for product in self.products()]

    def copied(self) -> list[int] | None:
        """The features that it keeps, if it does no more than that."""
        products = self.products()
        is_plain = not self.splines and not self.fill and all(len(p) == 1 for p in products)
        return [at for (at,) in products] if is_plain else None

    def apply(self, matrix: Matrix, width: int) -> Matrix:
        """`matrix` has the `width` features of the schema. Any further columns stay at the end."""
        beside = list(range(width, matrix.shape[1]))
        if (kept := self.copied()) is not None:
            kept += beside
            return matrix if kept == list(range(matrix.shape[1])) else matrix[:, kept]
        if self.fill and len((gaps := not_finite(matrix))[0]):
            matrix = matrix.copy()
            matrix[gaps[:2]] = np.array(self.fill)[gaps[1]]
        bent = sum(len(spline.knots) - 2 for spline in self.splines)
        products = self.products() + [(at + bent,) for at in beside]
        runs = [np.array(list(run)).T for _, run in itertools.groupby(products, len)]
        with np.errstate(all="ignore"):
            if isinstance(matrix, np.ndarray) and not is_wide(len(products), self._per_row(width)):
                return self._dense(matrix, width, runs, len(products))
            return self._sparse(matrix, width, runs)

    def _per_row(self, width: int) -> int:
        """About how many of a row's columns are not 0."""
        bent = [[parts for parts in t.factors if parts[-1] >= width] for t in self.terms]
        return sum(math.prod(map(len, factors)) for factors in bent)

    def _dense(self, matrix: Vector, width: int, runs: list[NDArray[Any]], count: int) -> Vector:
        result = np.empty((len(matrix), count), order="F")
        height = max(64, _BLOCK_CELLS // max(count, matrix.shape[1]))
        for rows in (slice(start, start + height) for start in range(0, len(matrix), height)):
            own, start = matrix[rows].T, 0
            bent = [bends(own[spline.column], spline.knots) for spline in self.splines]
            parts = np.concatenate([own[:width], *bent, own[width:]])
            for first, *others in runs:
                block = parts[first]
                for other in others:
                    block *= parts[other]
                result.T[start : (start := start + len(block)), rows] = block
        return result

    def _sparse(self, matrix: Matrix, width: int, runs: list[NDArray[Any]]) -> Matrix:
        from scipy import sparse

        own = sparse.csc_array(matrix)
        bent = [bends(own[:, [s.column]].toarray().ravel(), s.knots).T for s in self.splines]
        parts = sparse.hstack([own[:, :width], *map(sparse.csc_array, bent), own[:, width:]], "csc")
        blocks = []
        for first, *others in runs:
            blocks.append(parts[:, first])
            for other in others:
                blocks[-1] = blocks[-1].multiply(parts[:, other])
        return sparse.csr_array(sparse.hstack(blocks, format="csr"))


def expand(
    formula: Formula,
    schema: Schema,
    references: Collection[int],
    knots: Mapping[int, Sequence[float]],
    *,
    has_intercept: bool,
) -> Expansion:
    """`schema` has the formula's features. `knots` are by their index among those."""
    spans, splines, end = list(schema.spans()), [], schema.width
    parts = [tuple(range(span.start, span.stop)) for _, span in spans]
    for at, own in knots.items():
        splines.append(Spline(spans[at][1].start, tuple(own)))
        parts[at] += tuple(range(end, end := end + len(own) - 2))
    for column, _ in spans:
        if column.levels is not None and len(column.levels) < 2:
            raise PublicError(
                f"problem.formula: {quote(column.name)} has only one level in the rows that are "
                "fitted, so it can explain nothing. Take it out"
            )
    sets, terms, left_out = [set(term) for term in formula.terms], [], set[int]()
    spans_constant = has_intercept
    for index, members in enumerate(formula.terms):
        factors = []
        for at in members:
            # A factor needs all its levels unless the rest of its term is in the model already.
            rest = sets[index] - {at}
            is_contrast = not rest or any(rest <= earlier for earlier in sets[:index])
            if spans[at][0].levels is not None and not spans_constant:
                is_contrast, spans_constant = False, True
            omitted = {part for part in parts[at] if is_contrast and part in references}
            factors.append(tuple(part for part in parts[at] if part not in omitted))
            left_out |= omitted
        terms.append(Term(":".join(spans[at][0].name for at in members), tuple(factors)))
    expansion = Expansion(tuple(terms), tuple(splines), has_intercept, tuple(sorted(left_out)))
    check_width(expansion.width)
    return expansion


def most_columns(formula: Formula, schema: Schema) -> int:
    """A bound that needs neither the reference levels nor the knots."""
    pairs = zip(schema.columns or (), formula.features, strict=True)
    widths = [max(column.width, variable.columns) for column, variable in pairs]
    return min(
        sum(math.prod(widths[at] for at in term) for term in formula.terms), MAX_BUILT_COLUMNS
    )


def check_width(width: int) -> None:
    if width > MAX_BUILT_COLUMNS:
        raise PublicError(
            f"problem.formula makes more than {MAX_BUILT_COLUMNS:,} columns. Take out an "
            "interaction, or a factor with many levels"
        )
