"""[privacy], and a site's own policy, which can only make it stricter."""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from peerd.config.problem import Positive

Count = Annotated[int, Meta(ge=0)]


class PrivacyConfig(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    masked: bool | Literal["auto"] = "auto"
    min_rows: Count | None = None
    min_count: Count | None = None
    max_weights_per_row: Positive | None = None

    @property
    def guards(self) -> list[str]:
        """Those that are set."""
        keys = "min_rows", "min_count", "max_weights_per_row"
        return [key for key in keys if getattr(self, key) is not None]


class Policy(PrivacyConfig, frozen=True, kw_only=True, forbid_unknown_fields=True):
    masked: bool | Literal["auto"] = False  # which leaves it to peers.toml
    columns: tuple[str, ...] | None = None
    allow_code: bool = True

    def joined(self, shared: PrivacyConfig) -> "Policy":
        """The stricter of the two, key by key."""
        strictest = {"min_rows": max, "min_count": max, "max_weights_per_row": min}
        guards = {
            key: pick(
                (getattr(side, key) for side in (self, shared) if key in side.guards), default=None
            )
            for key, pick in strictest.items()
        }
        masked = max(self.masked, shared.masked, key=[False, "auto", True].index)
        return msgspec.structs.replace(self, masked=masked, **guards)
