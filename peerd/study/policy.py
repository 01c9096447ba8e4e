"""[privacy], and a site's own policy, which can only make it stricter."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from peerd.solver.settings import Positive
from peerd.study.release.rules import Rules
from peerd.tables import FileOptions
from peerd.tables.codebook.site_map import Rule
from peerd.tables.readers.database import Database

Count = Annotated[int, Meta(ge=0)]
Whole = Annotated[int, Meta(ge=1)]

NEAR_ONE = 0.99  # the `max_leverage` that a `min_count` implies
_STRICTEST = {"min_rows": max, "min_count": max, "max_weights_per_row": min}
_STRICTEST |= {"max_leverage": min, "min_sites": max}


class PrivacyConfig(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    masked: bool | Literal["auto"] = "auto"
    min_rows: Count | None = None
    min_count: Count | None = None
    max_weights_per_row: Positive | None = None
    max_leverage: Annotated[float, Meta(gt=0, le=1)] | None = None
    min_sites: Count | None = None

    @property
    def guards(self) -> list[str]:
        """Those that are set."""
        return [key for key in _STRICTEST if self.limit(key) is not None]

    def limit(self, key: str) -> float | None:
        value: float | None = getattr(self, key)
        is_implied = key == "max_leverage" and value is None and (self.min_count or 0) > 1
        return NEAR_ONE if is_implied else value


class Limits(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Of a standing site."""

    max_request_bytes: Whole = 50_000
    max_plan: Whole = 200
    max_queue: Whole = 500
    max_running: Annotated[int, Meta(ge=1, le=256)] = 32
    max_seconds: Positive = 600.0
    max_memory_mb: Whole = 4000


class Policy(PrivacyConfig, frozen=True, kw_only=True, forbid_unknown_fields=True):
    columns: tuple[str, ...] | None = None
    allow_code: bool = True
    data: str | Database | None = None
    file: FileOptions | None = None
    map: dict[str, Rule] = {}
    release: Rules = Rules()
    limits: Limits = Limits()

    @property
    def is_restrictive(self) -> bool:
        """A guard of 1 is there to accept what would get a warning."""
        return any(
            key == "max_weights_per_row" or self.limit(key) not in (0, 1) for key in self.guards
        )

    def joined(self, shared: PrivacyConfig) -> "Policy":
        """The stricter of the two, key by key."""
        guards = {
            key: pick(
                (side.limit(key) or 0 for side in (self, shared) if key in side.guards),
                default=None,
            )
            for key, pick in _STRICTEST.items()
        }
        masked = max(self.masked, shared.masked, key=[False, "auto", True].index)
        return msgspec.structs.replace(self, masked=masked, **guards)
