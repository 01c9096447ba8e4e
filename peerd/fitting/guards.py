"""The guards of [privacy] and of a site's policy. Each is checked before its numbers leave."""

from dataclasses import dataclass

from peerd.config.privacy import Policy
from peerd.data import Shard
from peerd.errors import InputError
from peerd.readers.labels import column_key, listing, quote

_USUAL_ROWS, _USUAL_COUNT = 10, 3


@dataclass(frozen=True)
class Guards:
    peer: int
    policy: Policy

    def refusal(self, cause: str) -> InputError:
        """The cause stays here: it may be the very count that is too small to tell."""
        shared = f"peer {self.peer}'s policy refused this run"
        return InputError(f"{shared}: {cause}", shared=shared)

    def check_code(self, key: str, value: str | None) -> None:
        if value and ":" in value and not self.policy.allow_code:
            raise self.refusal(f"{key} = {value!r} would run code, and allow_code is false")

    def check_objective(self) -> None:
        keys = self.policy.guards + ["columns"] * (self.policy.columns is not None)
        if keys:
            raise self.refusal(f"`{keys[0]}` is set, and can be checked only on a table's rows")

    def check_shard(self, shard: Shard) -> list[str]:
        """With no guard set, return a warning where the usual ones would refuse."""
        policy = self.policy
        if policy.columns is not None:
            allowed, used = set(map(column_key, policy.columns)), shard.columns_used()
            if used is None:
                raise self.refusal("`columns` is set, and the data has no column names")
            if others := [name for name in used if column_key(name) not in allowed]:
                raise self.refusal(f"the fit uses {listing(others)}, which `columns` does not list")
        if policy.guards:
            if cause := _too_few(shard, policy.min_rows or 0, policy.min_count or 0):
                raise self.refusal(cause)
        elif cause := _too_few(shard, _USUAL_ROWS, _USUAL_COUNT):
            return [
                f"peer {self.peer} would fail the usual privacy guards: {cause}. Sums over so few "
                "rows can give them away. Set the guards under [privacy] to refuse such data, or "
                "min_count = 1 to accept it"
            ]
        return []

    def check_weights(self, weights: int, rows: int) -> None:
        most = self.policy.max_weights_per_row
        if most is not None and weights > most * rows:
            raise self.refusal(
                f"the model has {weights:,} weights for the {rows:,} rows here, "
                f"and max_weights_per_row is {most:g}"
            )


def _too_few(shard: Shard, min_rows: int, min_count: int) -> str | None:
    if (rows := shard.counted_rows()) < min_rows:
        return f"it has {rows} rows, and min_rows is {min_rows}"
    if min_count > 1 and (cell := shard.smallest_cell()) and cell.rows < min_count:
        return (
            f"{quote(cell.column)} is {quote(cell.value)} in only {cell.rows} of its rows, "
            f"and min_count is {min_count}"
        )
    return None
