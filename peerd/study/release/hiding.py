"""Which counts of a table are hidden: the small ones, and enough others that none follows.

A zero is never hidden, so a reader knows that each hidden count is at least 1. The counts are of
rows, and are small if those are of few people.
"""

import numpy as np

from peerd.core.vectors import Vector
from peerd.study.release.head_counts import Heads
from peerd.study.release.subject import Flags


def is_small(counts: Vector, least: int) -> Flags:
    return (counts > 0.5) & (counts < least - 0.5)


def _tells(counts: Heads, hidden: Flags, least: int) -> bool:
    """Whether the total of the hidden ones is small itself, or gives each of them."""
    total = counts[hidden].union()
    return bool(total.rows and (total.people < least or hidden.sum() in (1, total.rows)))


def hidden_parts(counts: Heads, least: int, hidden: Flags | bool = False) -> Flags:
    """Of a total that is shown. Those that are `hidden` already stay so."""
    found = is_small(counts.people, least) | hidden
    for at in np.argsort(counts.rows, kind="stable"):
        if not _tells(counts, found, least):
            break
        found[at] |= counts.rows[at] > 0
    return found


def hidden_cells(counts: Heads, least: int) -> Flags:
    """Of levels by groups, with each level's total as a last column. The groups' totals are shown.

    Each hidden cell ends as a corner of a hidden rectangle, round which a row could be moved
    without changing anything that is shown.
    """
    table = Heads.joined(np.column_stack, [counts, counts.union(axis=1)])
    hidden, before = is_small(table.people, least), 0
    while before < (before := int(hidden.sum())):
        for level, group in np.argwhere(hidden).tolist():
            if not _close_rectangle(table.rows, hidden, level, group):
                return np.ones_like(hidden)
        for group in range(hidden.shape[1]):
            hidden[:, group] = hidden_parts(table[:, group], least, hidden[:, group])
        for level in np.flatnonzero(~hidden[:, -1]).tolist():
            hidden[level, :-1] = hidden_parts(counts[level], least, hidden[level, :-1])
            hidden[level, -1] = _tells(counts[level], hidden[level, :-1], least)
    return hidden


def _close_rectangle(table: Vector, hidden: Flags, level: int, group: int) -> bool:
    """Hide the one that costs least, by the counts that it takes away."""
    costs = np.where(hidden, 0.0, np.where(table > 0, table, np.inf))
    costs[:, -1] *= 2  # a total is missed more
    total = costs + costs[level] + costs[:, [group]]
    can_fall = table > 1
    across, along, own = can_fall[level], can_fall[:, [group]], can_fall[level, group]
    # A total moves with its cell, whereas another group's cell moves against it.
    with_total = (np.arange(table.shape[1]) == table.shape[1] - 1) | (group == table.shape[1] - 1)
    moves = np.where(
        with_total, (own & across) | (along & can_fall), (own & can_fall) | (along & across)
    )
    total[~moves] = total[level] = total[:, group] = np.inf
    other, beside = divmod(int(np.argmin(total)), table.shape[1])
    hidden[np.ix_([level, other], [group, beside])] = True
    return bool(total[other, beside] < np.inf)


def hidden_steps(falls: Heads, least: int) -> Flags:
    """Of counts with these falls between. The last is shown; all such differ by 0, or enough."""
    hidden = np.zeros((shown := len(falls.rows)) + 1, bool)
    for at in reversed(range(shown)):
        hidden[at] = 0 < falls[at:shown].union().people < least
        shown = shown if hidden[at] else at
    return hidden
