"""One peer's rows, between reading them and agreeing on their layout."""

import functools
import hashlib
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.tables.column_checks import labelled
from peerd.tables.description import Description, Extent, settle
from peerd.tables.gaps import Dropped, Names, gaps, is_weightless
from peerd.tables.notices import Notice
from peerd.tables.people import People
from peerd.tables.pooled_labels import Given, Labels, doubts
from peerd.tables.readers.batch import Batch, Coded, Matrix
from peerd.tables.readers.labels import by_value, canonical, column_key, twins
from peerd.tables.roles import Roles, RoleValues, linked_rows, refuse, role_values
from peerd.tables.schema import MISSING_LEVEL, Schema, align_indices, lay_out
from peerd.tables.small_cells import SmallCells

_DIGEST_ITEMS = 2**20
_MAX_DOUBTS = 5  # for each column


@dataclass(frozen=True)
class Header:
    """The names of a shard's columns."""

    order: tuple[str, ...]
    numeric: tuple[str, ...]
    categorical: tuple[str, ...]
    not_found: tuple[str, ...]  # names in `drop`


@dataclass(frozen=True)
class Indexing:
    """What a whole LIBSVM file shows of its columns."""

    highest: int
    uses_zero: bool
    stated_base: int | None
    comment_base: int | None


@dataclass(frozen=True)
class Spelling:
    """What a whole table shows of how its labels are to be matched."""

    case_sensitive: bool
    twins: tuple[tuple[str, ...], ...]  # for each column of labels, with the target last
    given: Given | None  # the type of classes that came from memory


@dataclass(frozen=True)
class Making:
    """What a recipe did at this site, for its guards and its own eyes."""

    excluded: int  # people with a row that the file has in full, and the recipe left out
    derived: Batch  # with those columns as its roles
    lines: Sequence[str]  # on the values in and outside the codebook
    people: People  # of the shard's rows


@dataclass(eq=False)
class Shard:
    name: str
    _batch: Batch | None = field(repr=False)
    _columns: Header | Indexing | None = field(repr=False)
    names: Names = field(repr=False)
    _left_out: Dropped = field(repr=False)
    _spelling: Spelling = field(repr=False)
    notices: list[Notice]  # `matrix` may add to them
    _roles: Roles = field(repr=False)
    making: Making | None = field(default=None, repr=False)
    rows: int = field(init=False)
    weightless: int = field(init=False, default=0)  # people with a row that `drop_weightless` took
    rows_dropped: int = field(init=False)  # for a missing value
    # By column, where not zero: the dropped rows that lack its value, and the kept ones that do.
    dropped: dict[str, int] = field(init=False)
    filled: dict[str, int] = field(init=False)

    def __post_init__(self) -> None:
        self.rows = len(self.batch)
        self.rows_dropped, self.dropped = self._left_out.total(), self._left_out.counts()
        self.filled = {name: len(rows) for name, rows in gaps(self.batch, self.names).items()}

    @property
    def warnings(self) -> list[str]:
        return [notice.text for notice in self.notices]

    @property
    def batch(self) -> Batch:
        if self._batch is None:
            raise RuntimeError("this shard has already given its rows to matrix()")
        return self._batch

    @property
    def people(self) -> People:
        return People(self.rows) if self.making is None else self.making.people

    def _labelled(self) -> list[Coded]:
        return [column for _, column in labelled(self.batch, self.names)]

    def check_target(self, outside: Callable[[Vector], tuple[Any, str] | None]) -> None:
        """Refuse the targets that `outside` names, and roles that are out of their range."""
        batch = self.batch
        if isinstance(batch.target, np.ndarray) and (found := outside(batch.target)):
            refuse(batch, self.name, self.names.target, batch.target, *found)
        if (start := self.role_values().start) is not None:
            assert self._roles.start is not None and isinstance(batch.target, np.ndarray)
            problem = f"is not before the row's {self.names.target!r}, as a start must be"
            refuse(batch, self.name, self._roles.start, start, start >= batch.target, problem)

    def doubt_frequencies(self) -> None:
        weights, name = self.role_values().weights, self._roles.weights
        if weights is not None and not np.allclose(weights, np.rint(weights), 1e-9, 0):
            text = (
                f"{self.name}: the weights in {name!r} have fractions, and yet are counted as "
                "numbers of rows, so the standard errors may be far off. For survey or propensity "
                'weights set weight_kind = "sampling", and for inverse variances "precision"'
            )
            self.notices.append(Notice(text, "fractional", name))

    def drop_weightless(self) -> None:
        """A row of weight 0 is absent: it has no level, no class and no gap to tell of."""
        if (absent := is_weightless(self.batch, self._roles.weights)).any():
            self._batch, self.weightless = self.batch[~absent], self.people.count(absent)
            self.making = self.making and replace(self.making, people=self.people[~absent])
            self.__post_init__()

    def widened(self, batch: Batch, names: Names) -> "Shard":
        """The same rows with further columns."""
        shard = replace(self, _batch=batch, names=names)
        shard.weightless = self.weightless
        return shard

    @functools.cached_property
    def small_cells(self) -> SmallCells:
        return SmallCells(self.batch, self.names, self.people, self._roles.clusters())

    def role_values(self) -> RoleValues:
        return role_values(self.batch, self._roles, self.name)

    def fingerprint(self) -> str:
        """A digest that changes when the values or the names do."""
        batch = self.batch
        numbers, coded = batch.numbers, []
        for column, kept in zip(self._labelled(), map(set, self._spelling.twins), strict=True):
            as_given = column is batch.target and self._spelling.given == "text"
            value = canonical if as_given else by_value
            coded.append(column.renamed([x if x in kept else value(x) for x in column.levels]))
        names: Any = self._columns.order if isinstance(self._columns, Header) else None
        if isinstance(self._columns, Indexing):
            names = asdict(self._columns)
            del names["comment_base"]  # stored checkpoints were made without it
        digest = hashlib.sha256(
            msgspec.json.encode([numbers.shape, names, [column.levels for column in coded]])
        )
        if isinstance(numbers, np.ndarray):
            arrays = [numbers.T if numbers.flags.f_contiguous else numbers]
        else:
            arrays = [numbers.data, numbers.indices, numbers.indptr]
        arrays += [column.codes for column in coded]
        if isinstance(batch.target, np.ndarray):
            arrays.append(batch.target)
        for _, values in sorted(batch.roles.items()):
            is_coded = isinstance(values, Coded)
            digest.update(msgspec.json.encode(values.levels if is_coded else None))
            arrays.append(values.codes if is_coded else values)
        pieces = [
            flat[start : start + _DIGEST_ITEMS]
            for flat in (array.ravel() for array in arrays)
            for start in range(0, len(flat), _DIGEST_ITEMS)
        ]
        with ThreadPoolExecutor(4) as pool:  # hashlib releases the interpreter's lock
            for piece in pool.map(hashlib.sha256, pieces):
                digest.update(piece.digest())
        return digest.hexdigest()[:32]

    def part(self, index: int, count: int) -> "Shard":
        """A copy of the `index`-th (from 0) of `count` runs of rows of nearly equal length.

        Rows that share a risk set or a cluster stay together.
        """
        if not 0 <= index < count:
            raise ValueError(f"there is no part {index} of {count}")
        if self.making is not None:  # which is of a site, and a part is none
            if not self.rows:
                settle(self.describe(0))  # for its error
            return replace(self, making=None).part(index, count)
        if (linked := linked_rows(self.batch, self._roles)) is not None:
            left_out = Dropped() if index else self._left_out
            notices = [] if index else list(self.notices)
            batch = self.batch[linked % count == index]
            return replace(self, _batch=batch, _left_out=left_out, notices=notices)
        if self.rows < count:
            raise InputError(
                f"{self.name} has {self.rows} rows, too few to split among {count} peers"
            )
        start, end = index * self.rows // count, (index + 1) * self.rows // count
        batch, numbers = self.batch[start:end], self.batch.row_numbers
        # A dropped row belongs to the part of the kept row before it.
        span = (numbers[start] if start else 0, numbers[end] if end < self.rows else np.inf)
        target = batch.target.copy() if isinstance(batch.target, np.ndarray) else batch.target
        return replace(
            self,
            _batch=replace(batch, numbers=batch.numbers.copy(), target=target),
            _left_out=self._left_out.between(*span),
            notices=[] if index else list(self.notices),
        )

    def describe(self, peer_id: int) -> Description:
        batch, columns = self.batch, self._columns
        labels = [
            Labels(
                tuple(column.levels + ([MISSING_LEVEL] if column.codes.min(initial=0) < 0 else [])),
                self._spelling.case_sensitive,
                tuple(sorted({*kept} & {*column.levels})),
                self._spelling.given if column is batch.target else None,
            )
            for column, kept in zip(self._labelled(), self._spelling.twins, strict=True)
        ]
        classes = labels.pop() if isinstance(batch.target, Coded) else None
        known: dict[str, Any]
        if isinstance(columns, Header):
            levels = dict(zip(map(column_key, columns.categorical), labels, strict=True))
            known = {"names": columns.order, "levels": levels, "not_found": columns.not_found}
        elif columns is None:
            known = {"array": Extent(batch.numbers.shape[1], peer_id)}
        elif columns.stated_base is not None or columns.comment_base == 1:
            kind = "stated_zero" if columns.stated_base == 0 else "stated_one"
            known = {kind: Extent(columns.highest, peer_id)}
        else:
            kind = "with_zero" if columns.uses_zero or columns.comment_base == 0 else "without_zero"
            known = {kind: Extent(columns.highest, peer_id)}
        is_empty = not self.rows and self.making is not None
        return Description(peer=peer_id, classes=classes, is_empty=is_empty, **known)

    def matrix(self, schema: Schema) -> tuple[Matrix, NDArray[Any]]:
        """Hand over X and y, which the caller may change in place. Call it once, and last.

        NaN in X is a number to be filled in. y holds values, or indices into `schema.classes`.
        """
        batch, columns = self.batch, self._columns
        self._doubt_labels(schema)
        self._batch = None
        vars(self).pop("small_cells", None)  # which holds the rows too
        numbers = batch.numbers
        if isinstance(columns, Header):
            order: Any = "F" if self.making else "C"  # a formula multiplies whole columns
            numbers = lay_out(batch, columns.numeric, columns.categorical, schema, order)
        elif isinstance(columns, Indexing):
            numbers = align_indices(numbers, self._base(columns, schema), schema.width)
        if isinstance(batch.target, Coded):
            return numbers, schema.class_indices(batch.target).astype(np.intp)
        assert batch.target is not None
        return numbers, batch.target

    def _doubt_labels(self, schema: Schema) -> None:
        known = {column_key(column.name): column.levels for column in schema.columns or ()}
        for name, column in labelled(self.batch, self.names):
            is_target = column is self.batch.target
            levels = schema.labels() if is_target else known[column_key(name)] or ()
            found = itertools.islice(doubts(column, levels, twins(levels)), _MAX_DOUBTS)
            self.notices += [
                Notice(f"{self.name}: column {name!r} {doubt}", "spelling", name) for doubt in found
            ]

    def _base(self, columns: Indexing, schema: Schema) -> int:
        agreed = schema.index_base or 0
        if columns.stated_base is not None:
            return columns.stated_base
        if columns.comment_base in (None, agreed):
            return agreed
        if schema.revision >= 2:
            return columns.comment_base or 0
        text = (
            f"{self.name} says that its indices start at {columns.comment_base}, but this run "
            f"began under an earlier peerd, which read them from {agreed}. Fit it again in a new "
            "output folder"
        )
        self.notices.append(Notice(text, "index_base"))
        return agreed
