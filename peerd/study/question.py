"""What an analyst asks of standing sites, what an analysis has to work with, and what it finds."""

import functools
import hashlib
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, TypeVar

import msgspec

from peerd.core.errors import InputError
from peerd.network.collectives.branches import side_by_side
from peerd.network.collectives.group import Group
from peerd.solver.minimise import Host
from peerd.study.guards import Guards
from peerd.study.release.measures import Measures
from peerd.study.release.nearness import RowKeys
from peerd.study.release.rules import Rules
from peerd.tables.loaded import Loaded
from peerd.tables.recipe import Recipe

T = TypeVar("T")

FORMAT = 1
Cell = str | int | float | bool | None


class Question(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    kind: str
    settings: dict[str, Any]
    study: str  # a digest of the codebook and the sites, which give the settings their meaning

    def encode(self) -> bytes:
        """Equal questions have equal bytes. The order of `derive` is part of its meaning."""
        settings = dict(sorted(self.settings.items()))
        try:
            return msgspec.json.encode(msgspec.structs.replace(self, settings=settings))
        except (TypeError, ValueError, OverflowError, RecursionError) as error:
            raise InputError(
                f"a request takes only text, numbers, lists and tables: {error}"
            ) from None


def digest_of(study: Recipe) -> str:
    return hashlib.sha256(msgspec.json.encode((study.columns, study.sites))).hexdigest()[:16]


def request_id(analyst: int, body: bytes) -> str:
    return hashlib.sha256(b"%d %b" % (analyst, body)).hexdigest()[:16]


class Outcome(msgspec.Struct, frozen=True, kw_only=True):
    """All that the analyst gets. It has the same bytes at every site."""

    format: int = FORMAT
    status: Literal["done", "failed"] = "done"
    exit_code: int = 0
    message: str = ""
    kind: str = ""
    title: str = ""
    methods: str = ""  # sentences for a paper
    rows: float | None = None
    warnings: list[str] = []
    statistics: dict[str, Any] = {}
    table: dict[str, list[Cell]] = {}  # None is a hidden value
    model: bytes | None = None  # an .npz


@dataclass(frozen=True)
class Bench:
    """What a site lends one analysis."""

    table: Loaded
    keys: RowKeys
    guards: Guards
    rules: Sequence[Rules]  # of every site
    host: Host
    group: Group
    secret: bytes  # 32 fresh random bytes
    cells: float  # how many numbers its parts may hold at once

    @property
    def least(self) -> int:
        """The fewest people that a released count may be of."""
        return max(rules.min_count for rules in self.rules)

    def side_by_side(
        self, jobs: Sequence[Callable[["Bench"], Awaitable[T]]], width: int
    ) -> AbstractAsyncContextManager[Iterator[Awaitable[T]]]:
        """As many at once as there is room for, if each holds `width` numbers for a row."""

        def on(job: Callable[[Bench], Awaitable[T]], group: Group) -> Awaitable[T]:
            return job(replace(self, group=group))

        most = max(1, int(self.cells / (self.table.size * width + 1)))
        return side_by_side(self.group, [functools.partial(on, job) for job in jobs], most)


class Analysis(Protocol):
    """A question that has been checked against the codebook, without any row."""

    def __init__(self, settings: Mapping[str, Any], study: Recipe) -> None: ...

    settings: dict[str, Any]  # without what makes no difference
    columns: Sequence[str]  # of the codebook, that it reads
    width: int  # about how many numbers it holds for each row
    coefficients: int
    is_maskable: bool

    async def run(self, bench: Bench) -> tuple[Outcome, Measures]:
        """Every site runs this at once, and speaks to the others only through `bench.group`."""
