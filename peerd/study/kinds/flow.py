"""`flow`: the rows that are left after each step of `where`."""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from peerd.core.validation import convert
from peerd.study.asking import Asked, Narrowing, by_column, figure, pass_guards
from peerd.study.lanes import sums_of, together
from peerd.study.question import Bench, Outcome
from peerd.study.release.head_counts import Heads, census
from peerd.study.release.hiding import hidden_steps
from peerd.study.release.measures import Measures, measure_in
from peerd.study.release.subject import Subject
from peerd.study.selecting import Selection
from peerd.study.wording import counted
from peerd.tables.recipe import Recipe

_HIDDEN = "an empty cell is a count of few rows, or one from which that would follow"


class Flow(Asked):
    def __init__(self, settings: Mapping[str, Any], study: Recipe) -> None:
        asked = convert(settings, Narrowing)
        super().__init__(asked, asked.recipe(study), {})

    async def run(self, bench: Bench) -> tuple[Outcome, Measures]:
        compute, group = bench.host.compute, bench.group
        selection = await compute(lambda: self.selection(bench))
        subjects = await compute(lambda: _stages(selection))
        await pass_guards(selection, subjects[::-1], bench)
        counts, falls = await sums_of(await compute(lambda: _counts(subjects)), group)
        counts, hidden = np.rint(counts), hidden_steps(Heads.of(falls), bench.least)
        shown = [replace(one, tallies=[]) for one in itertools.compress(subjects, ~hidden)][::-1]
        jobs = [functools.partial(measure_in, subject, bench.keys) for subject in shown]
        measures, *earlier = await together(jobs, group, compute)
        steps = ["all", *(" ".join(text.split()) for text in self.recipe.where)]
        excluded = [0, *map(figure, -np.diff(counts), hidden[1:] | hidden[:-1])]
        rows = zip(steps, map(figure, counts, hidden), excluded, strict=True)
        outcome = Outcome(
            title="flow of rows",
            methods=(
                "Every site applied each criterion in turn, "
                f"which left {counted(counts[-1], 'row')}. A row was excluded if a criterion was "
                "false, or unknown for a missing value."
            ),
            rows=int(counts[-1]),
            warnings=[_HIDDEN] * bool(hidden.any()),
            table=by_column(("step", "rows", "excluded"), rows),
        )
        return outcome, measures.including(earlier)


def _counts(stages: list[Subject]) -> list[Any]:
    """The rows at each stage, and those that each filter takes away."""
    steps = np.full(len(stages[0].used), -1)
    for at, (before, after) in enumerate(itertools.pairwise(stages)):
        steps[before.used & ~after.used] = at
    return [[one.used.sum() for one in stages], census(stages[0].people, steps, len(stages) - 1)]


def _stages(selection: Selection) -> list[Subject]:
    parsed, computed = selection.parsed, selection.computed
    left, found = np.ones(selection.table.size, bool), list[Subject]()
    for count in range(len(parsed.filters) + 1):
        left = left & (computed.filters[count - 1] == 1) if count else left
        so_far = replace(
            selection,
            parsed=replace(parsed, filters=parsed.filters[:count]),
            computed=computed._replace(filters=computed.filters[:count], selected=left),
        )
        subject = so_far.subject(left)
        if found:
            lost = subject.people.count(found[-1].used & ~left)
            subject.tallies.append((parsed.recipe.where[count - 1], lost))
        found.append(subject)
    return found
