"""The people behind the steps of survival curves, and the times at which those are enough."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerd.core.vectors import Vector
from peerd.study.lanes import Lane, sums_of
from peerd.study.release.head_counts import Heads, census
from peerd.study.release.hiding import is_small
from peerd.study.release.subject import Flags
from peerd.tables.people import People


@dataclass(frozen=True)
class Spans:
    """By group: up to each of some times from the one before, and after the last."""

    events: Heads
    exits: Heads

    @classmethod
    async def of(
        cls,
        at: NDArray[np.intp],
        reached: NDArray[np.intp],
        died: Flags,
        codes: NDArray[Any],
        groups: int,
        people: People,
        lane: Lane,
    ) -> "Spans":
        """The times are `at` these of the curves' marks, of which each row has `reached` some."""
        people, count = people.apart(codes), len(at) + 1
        # A row is still at risk at the time of its event.
        events, exits = (codes * count + np.searchsorted(x, reached) for x in (at + 1, at))
        own = [census(people, x, groups, count) for x in (np.where(died, events, -1), exits)]
        return cls(*map(Heads.of, await sums_of(own, lane)))

    def between(self, kept: list[int]) -> tuple[Vector, Vector]:
        """For these of the times: events, exits and those at risk. And the events after them."""
        starts = np.append(0, np.array(kept, np.intp) + 1)
        events, exits = self.events.runs(starts), self.exits.runs(starts)
        at_risk = self.exits.onwards()[:, starts[1:]]
        return np.array([events[:, :-1], exits[:, :-1], at_risk]), events[:, -1]

    def releasable(self, least: int) -> list[int]:
        """The events that are left must be none or enough too, so that their total can be told."""
        kept: list[int] = []
        for index in range(self.exits.rows.shape[1] - 1):
            steps, later = self.between([*kept, index])
            is_idle = index and not steps[:2, :, -1].any()
            if not (is_idle or is_small(steps, least).any() or is_small(later, least).any()):
                kept.append(index)
        return kept
