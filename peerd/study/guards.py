"""The guards of [privacy] and of a site's policy. Each is checked before its numbers leave."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from peerd.core.errors import PeerdError, PeerLostError, PublicError, error_for
from peerd.models.problem import ProblemConfig
from peerd.study.policy import NEAR_ONE, Policy
from peerd.study.row_sets import RowSets
from peerd.tables.notices import Notice
from peerd.tables.people import People
from peerd.tables.readers.labels import column_key, listing, quote
from peerd.tables.small_cells import Finding

_USUAL = {"min_rows": 10, "min_count": 3, "max_leverage": NEAR_ONE}
_MOST_WARNINGS = 5
_KINDS = {2: "its data or settings cannot be used", 4: "a numerical failure"}


class RefusedError(PublicError):
    """By one of a site's guards."""


@dataclass(frozen=True)
class Guards:
    peer: int
    policy: Policy
    is_discreet: bool = False  # the others hear only the kind of a failure

    def refusal(self, cause: str) -> PublicError:
        """The cause stays here: it may be the very count that is too small to tell."""
        shared = f"peer {self.peer}'s policy refused this run"
        return RefusedError(f"{shared}: {cause}", shared=shared)

    def outward(self, failure: PeerdError) -> PeerdError:
        """The failure as the others are to hear of it."""
        if not self.is_discreet or isinstance(failure, PublicError | PeerLostError):
            return failure
        kind = _KINDS.get(failure.exit_code, "a fault in peerd")
        return error_for(failure.exit_code, f"{kind}; its own log has the cause")

    def check_code(self, key: str, value: str | None) -> None:
        if value and ":" in value and not self.policy.allow_code:
            raise self.refusal(f"{key} = {value!r} would run code, and allow_code is false")

    def check_objective(self) -> None:
        keys = [key for key in self.policy.guards if key != "min_sites"]
        keys += ["columns"] * (self.policy.columns is not None)
        if keys:
            raise self.refusal(f"`{keys[0]}` is set, and can be checked only on a table's rows")

    def check_sites(self, count: int) -> None:
        if count < (least := self.policy.min_sites or 0):
            raise self.refusal(f"{count} sites add to the sums, and min_sites is {least}")

    def check_settings(self, problem: ProblemConfig, *, has_target: bool) -> None:
        """Before the file is opened, since even an error in reading a column tells of it."""
        dropped = set(map(column_key, problem.drop))
        features = problem.categorical if problem.features is None else problem.features
        names = [name for name in features if column_key(name) not in dropped]
        names += [problem.target] if problem.target and has_target else []
        self.check_names([*names, *problem.roles.names()])

    @functools.cached_property
    def _allowed(self) -> set[str]:
        return set(map(column_key, self.policy.columns or ()))

    def allows(self, name: str) -> bool:
        return self.policy.columns is None or column_key(name) in self._allowed

    def check_knots(self, variable: str, columns: int) -> list[Notice]:
        """A knot is a row's value, and one that is computed from several can hold them all."""
        cause = (
            f"a knot of {quote(variable)} is made of {columns} values of one row; list the knots"
        )
        findings = [Finding(variable, cause)] * (columns > 1 and self._limit("min_count") > 1)
        return self._judge("min_count", iter(findings))

    def check_names(self, used: Sequence[str] | None) -> None:
        if self.policy.columns is None:
            return
        if used is None:
            raise self.refusal("`columns` is set, and the data has no column names")
        if others := [name for name in dict.fromkeys(used) if not self.allows(name)]:
            raise self.refusal(f"the fit uses {listing(others)}, which `columns` does not list")

    def check_rows(self, rows: RowSets) -> list[Notice]:
        """A guard that is set refuses. In place of one that is not, the usual one warns."""
        policy = self.policy
        notices = self._judge("min_rows", rows.too_few_rows(int(self._limit("min_rows"))))
        if (least := int(self._limit("min_count"))) > 1:
            notices += (cells := self._judge("min_count", rows.too_few(least)))
        elif policy.max_leverage is None:
            return notices  # a site that accepts a cell of one row accepts its leverage of 1
        is_set = policy.max_leverage is not None
        if (most := self._limit("max_leverage")) < 1 and (is_set or not cells):
            notices += self._judge("max_leverage", rows.too_much_leverage(most, at_any_cost=is_set))
        return notices

    def check_counts(self, people: People | None, findings: Iterator[Finding]) -> None:
        """For an analysis without a model. A site that tells of nobody has None for its people."""
        if people is not None and (count := people.count()) < (self.policy.min_rows or 0):
            self._judge("min_rows", iter([Finding(None, f"it has {count} {people.noun}")]))
        if (self.policy.min_count or 1) > 1:
            self._judge("min_count", findings)

    def allows_counts(self, counts: NDArray[Any]) -> bool:
        """For a part of an answer that can be done without."""
        return not ((counts > 0) & (counts < (self.policy.min_count or 1))).any()

    def check_weights(self, weights: int, people: People) -> None:
        most = self.policy.max_weights_per_row
        if most is not None and weights > most * (count := people.count()):
            raise self.refusal(
                f"the model has {weights:,} weights for the {count:,} {people.noun} here, "
                f"and max_weights_per_row is {most:g}"
            )

    def _limit(self, key: str) -> float:
        limit: float | None = getattr(self.policy, key)
        return _USUAL[key] if limit is None else limit

    def _judge(self, key: str, findings: Iterator[Finding]) -> list[Notice]:
        limit, notices = f"{key} is {self._limit(key):g}", dict[str | None, Notice]()
        for column, cause in itertools.islice(findings, _MOST_WARNINGS):
            if getattr(self.policy, key) is not None:
                raise self.refusal(f"{cause}, and {limit}")
            text = (
                f"peer {self.peer} would fail the usual privacy guards: {cause}, and {limit}. Sums "
                "over so few rows can give them away. Set the guards under [privacy] to refuse "
                f"such data, or {key} = 1 to accept it"
            )
            notices.setdefault(column, Notice(text, "privacy", column))
        return list(notices.values())
