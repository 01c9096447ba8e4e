"""Results that are each one site's own: telling them, and what the release checks see of them."""

from collections.abc import Callable, Sequence

import numpy as np

from peerd.core.vectors import Vector
from peerd.network.collectives.group import Group
from peerd.network.topology import Graph
from peerd.study.lanes import sums_of
from peerd.study.question import Bench
from peerd.study.release.measures import Measures, measure
from peerd.study.release.rules import Objection
from peerd.study.release.subject import Grouping, Subject
from peerd.study.selecting import cells
from peerd.tables.recipe import SITE

NOT_DETERMINED, NOT_RELEASED = 1, 2
NOTES = ("", "not determined", "not released")


def alone(group: Group) -> Group:
    """This site by itself, whose sums go nowhere."""
    return Group(group.me, group.epoch, Graph({group.me: ()}), {})


def fails_alone(own: Measures, bench: Bench) -> bool:
    """Whether a site's result may be shown at all is judged for the whole answer."""
    return any(x.check != "by_site" for rules in bench.rules for x in own.objections(rules))


async def each_sites(
    state: int, own: Sequence[float], sites: Sequence[int], bench: Bench
) -> tuple[list[int], Vector]:
    """Every site's state and figures, from a sum in which each has a place to itself."""
    places = np.zeros((len(sites), 1 + len(own)))
    places[sites.index(bench.guards.peer)] = [state, *np.multiply(own, not state)]
    is_lost = ~(np.abs(places) < 1e100)
    found, lost = await sums_of([np.where(is_lost, 0, places), is_lost], bench.group)
    states = np.clip(np.rint(found[:, 0]), 0, NOT_RELEASED).astype(int).tolist()
    return states, np.where(lost > 0.5, np.nan, found)[:, 1:]


async def measure_sites(
    of: Callable[[Bench], Subject], sites: Sequence[int], takes_part: bool, bench: Bench
) -> Measures:
    """Of the sites that take part. Each one's rows are a set of their own for nearness."""

    def own_subject() -> Subject:
        subject = of(bench)
        for rows in (subject.used, subject.chosen):
            rows &= takes_part
        # What its filters leave out counts for nearness all the same, if the guards let it.
        subject.others &= bench.guards.allows_counts(np.array(subject.people.count(subject.others)))
        subject.tallies = [(about, count * takes_part) for about, count in subject.tallies]
        codes = np.full(len(subject.used), sites.index(bench.guards.peer))
        own = Grouping(SITE, codes, len(sites), "study", False)
        crossed = (cells([own, g], g.reach) for g in subject.groupings if g.reach != "none")
        subject.groupings += [own, *(g._replace(is_counted=False) for g in crossed if g)]
        subject.concerns.append(Objection("by_site", SITE))
        return subject

    subject = await bench.host.compute(own_subject)
    return await measure(subject, bench.keys, bench.group, bench.host.compute)
