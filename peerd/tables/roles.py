"""Columns that are neither features nor the target: weights, offsets, events and groups."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from peerd.core.errors import InputError
from peerd.core.vectors import Vector
from peerd.tables.columns import Columns
from peerd.tables.readers.arrays import as_floats, coded
from peerd.tables.readers.batch import Batch, Coded, Selection, Source, cell_error, place
from peerd.tables.readers.labels import fold, meaning, quote
from peerd.tables.readers.options import setting

Beside = Mapping[str, ArrayLike]

_EVENTS = {
    **dict.fromkeys(
        ("1", "true", "t", "yes", "y", "dead", "died", "death", "deceased", "event"), 1
    ),
    **dict.fromkeys(("0", "false", "f", "no", "n", "alive", "living", "censored", "no event"), 0),
}


class Roles(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The columns' names."""

    weights: str | None = None
    offset: str | None = None
    exposure: str | None = None
    event: str | None = None
    strata: tuple[str, ...] = ()
    start: str | None = None  # the time after which a row is at risk
    cluster: str | None = None  # for the standard errors and the folds
    groups: tuple[str, ...] = ()  # of random effects

    def numeric(self) -> dict[str, str]:
        """The role of each name."""
        roles = ("weights", "offset", "exposure", "start")
        return {name: role for role in roles if (name := getattr(self, role))}

    def labelled(self) -> dict[str, str]:
        return ({self.event: "event"} if self.event else {}) | self.grouping()

    def grouping(self) -> dict[str, str]:
        """Those that only say which rows go together, as an identifier may."""
        return dict.fromkeys(self.clusters(), "cluster") | dict.fromkeys(self.strata, "strata")

    def clusters(self) -> list[str]:
        """Those of them whose groups have no sum or result of their own."""
        return [name for name in (self.cluster, *self.groups) if name and name not in self.strata]

    def names(self) -> list[str]:
        return [*self.numeric(), *self.labelled()]


NO_ROLES = Roles()


class RoleValues(NamedTuple):
    weights: Vector | None = None
    shift: Vector | None = None  # the offset plus the logarithm of the exposure
    event: NDArray[np.bool_] | None = None
    strata: NDArray[np.intp] | None = None
    stratum_names: Sequence[str] = ("",)
    start: Vector | None = None
    clusters: NDArray[np.intp] | None = None


def with_roles(
    source: Source, selection: Selection, roles: Roles, beside: Beside
) -> Iterator[Batch]:
    """The source's batches with their `roles`, from its own columns or else arrays `beside` it."""
    columns, places = Columns(source.name, source.columns or []), {}
    for name, role in (roles.numeric() | roles.labelled()).items():
        if name not in beside and source.columns is None:
            raise InputError(
                f"{source.name} has no column names, and the model needs the `{role}` column "
                f"{quote(name)}. Give it as an array of that name beside X"
            )
        if name not in beside:
            places[name] = columns.find(name, f"the `{role}`, which the model needs")
    numeric, labelled = (
        [n for n in kind if n in places] for kind in (roles.numeric(), roles.labelled())
    )
    wider = replace(selection, categorical=selection.categorical + [places[n] for n in labelled])
    if numeric:
        wider = replace(wider, numeric=[*(selection.numeric or ()), *(places[n] for n in numeric)])
    given = {n: _given(source, n, beside[n], roles) for n in roles.names() if n not in places}
    start = 0
    for batch in source.batches(wider):
        if not roles.names():
            yield batch
            continue
        width, count = batch.numbers.shape[1] - len(numeric), len(selection.categorical)
        numbers = batch.numbers[:, width:]
        numbers = numbers if isinstance(numbers, np.ndarray) else numbers.toarray()
        found: dict[str, Any] = dict(zip(numeric, numbers.T.copy(), strict=True))
        found |= zip(labelled, batch.categories[count:], strict=True)
        if roles.event in places and (book := source.codebooks.get(places[roles.event])):
            found[roles.event] = _by_code(source, places[roles.event], found[roles.event], book)
        for name, values in given.items():
            found[name] = _part(source, name, values, start, len(batch))
        start += len(batch)
        batch = replace(batch, categories=batch.categories[:count], roles=found)
        yield replace(batch, numbers=batch.numbers[:, :width]) if numeric else batch
    for name, values in given.items():
        _part(source, name, values, start, 0, is_last=True)


def event_of(label: str) -> int:
    """1 or 0, or −1 if the label does not say."""
    return _EVENTS.get(fold(meaning(label)), -1)


def _by_code(source: Source, index: int, events: Coded, book: Mapping[str, str]) -> Coded:
    """Value labels that say nothing give way to their codes, unless others contradict theirs."""
    clear = {label: code for label, code in book.items() if event_of(label) >= 0}
    if any(event_of(label) != event_of(code) for label, code in clear.items()):
        return events
    codes = {x: code for x, code in book.items() if x not in clear and event_of(code) >= 0}
    if not clear and {*map(event_of, codes.values())} == {1} and len(book) > 1:
        return events  # coded 1 and 2, where 1 is no more likely the event than 2
    if codes and not clear:
        read = ", ".join(f"{quote(label)} as {code}" for label, code in codes.items())
        source.warn(
            f"{source.column(index)} is read by its codes: {read}. Check that 1 is the event",
            "codes",
            source.named(index),
        )
    return events.renamed([codes.get(level, level) for level in events.levels])


def _given(source: Source, name: str, values: ArrayLike, roles: Roles) -> Coded | Vector:
    if name in roles.labelled():
        return coded(np.asarray(values).reshape(-1))
    numbers: Vector = as_floats(values, f"{source.name}: {quote(name)}", copy=True)
    return numbers.reshape(-1) if numbers.ndim else numbers


def _part(
    source: Source, name: str, values: Coded | Vector, start: int, rows: int, is_last: bool = False
) -> Coded | Vector:
    if isinstance(values, np.ndarray) and not values.ndim:
        return np.full(rows, float(values))
    length = len(values.codes if isinstance(values, Coded) else values)
    if length < start + rows or (is_last and length > start):
        raise InputError(f"{source.name}: {quote(name)} has {length} values, not one for each row")
    return values[start : start + rows]


def role_values(batch: Batch, roles: Roles, source: str) -> RoleValues:
    """Refuses values that are out of range. Missing ones stay NaN, or count as no event."""

    def numbers(name: str | None, refused: Any = None, problem: str = "") -> Vector | None:
        if name is None:
            return None
        values: Vector = batch.roles[name]
        refuse(batch, source, name, values, np.isinf(values), "is infinite")
        if refused is not None:
            refuse(batch, source, name, values, refused(values), problem)
        return values

    weights = numbers(roles.weights, lambda v: v < 0, "is negative, and a weight cannot be")
    exposure = numbers(roles.exposure, lambda v: v <= 0, "is not above 0, as an exposure must be")
    shift = numbers(roles.offset)
    if exposure is not None:
        shift = np.log(exposure) + (0.0 if shift is None else shift)
    events, start = _events(batch, roles.event, source), numbers(roles.start)
    clusters = joint_codes(batch, [roles.cluster]) if roles.cluster else None
    values = RoleValues(weights, shift, events, start=start, clusters=clusters)
    if not roles.strata:
        return values
    columns: list[Coded] = [batch.roles[name] for name in roles.strata]
    kinds, strata = np.unique([column.codes for column in columns], axis=1, return_inverse=True)
    names = [
        ", ".join(f"{n}={c.levels[k]}" for n, c, k in zip(roles.strata, columns, kind, strict=True))
        for kind in kinds.T
    ]
    return values._replace(strata=strata.reshape(-1), stratum_names=names)


def joint_codes(batch: Batch, names: Sequence[str]) -> NDArray[np.intp]:
    """From 0, for the combinations of these roles' labels that occur."""
    codes = np.zeros(len(batch), np.intp)
    for column in (batch.roles[name] for name in names):
        codes = np.unique(codes * (len(column.levels) + 1) + column.codes, return_inverse=True)[1]
    return codes


def linked_rows(batch: Batch, roles: Roles) -> NDArray[np.intp] | None:
    """A number for each row, which is the same for any two that share a risk set or a cluster."""
    ties = [joint_codes(batch, [name]) for name in (roles.cluster, *roles.groups) if name]
    ties += [joint_codes(batch, roles.strata)] if roles.event else []
    if len(ties) < 2:
        return ties[0] if ties else None
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    starts = np.cumsum([0, *(codes.max(initial=0) + 1 for codes in ties)])
    others = np.concatenate([codes + at for codes, at in zip(ties[1:], starts[1:], strict=False)])
    edges = np.ones(len(others), bool), (np.tile(ties[0], len(ties) - 1), others)
    graph = sparse.csr_array(edges, (starts[-1],) * 2)
    return np.asarray(connected_components(graph, directed=False)[1][ties[0]])


def _events(batch: Batch, name: str | None, source: str) -> NDArray[np.bool_] | None:
    if name is None:
        return None
    column: Coded = batch.roles[name]
    known = [event_of(level) for level in column.levels]
    events = column.recode(np.array(known, np.int32), missing=0)
    if (events < 0).any():
        row = int(np.argmin(events))
        raise cell_error(
            place(source, batch.row_numbers[row], name),
            quote(column.levels[column.codes[row]]),
            "does not say whether there was an event",
            "The `event` column must have two values: 1 for an event and 0 for a censored time. "
            "A formula can say which is the event, as in Surv(time, status = 2). "
            "If 1 and 0 are its codes in SPSS or Stata, and its labels mislead, set "
            + setting("value_labels", False),
        )
    return np.asarray(events > 0)


def refuse(
    batch: Batch, source: str, name: str, values: Vector, bad: NDArray[np.bool_], problem: str
) -> None:
    if bad.any():
        where = place(source, batch.row_numbers[row := int(np.argmax(bad))], name)
        raise cell_error(where, f"{values[row]:g}", problem, "Correct it, or leave out that row")
