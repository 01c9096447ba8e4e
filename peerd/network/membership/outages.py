"""Which edges are silent, anywhere in the graph.

Each peer reports the neighbours that it does not hear, and beats spread the reports. That tells
a dead edge, which the tree can avoid, from a dead peer, which everyone must wait for unless it is
a relay.
"""

from collections.abc import Collection, Iterable

from peerd.core import limits
from peerd.network.topology import Edge, Graph, edge
from peerd.network.wire import Report


class Outages:
    def __init__(self, me: int, graph: Graph) -> None:
        self._me, self._graph = me, graph
        self._reports: dict[int, Report] = {}
        self._stale = False
        self._edges: frozenset[Edge] = frozenset()
        self._core: Graph | None = graph
        self._since = 0.0

    @property
    def reports(self) -> tuple[Report, ...]:
        return tuple(self._reports.values())

    def widen(self, graph: Graph) -> None:
        self._graph, self._core, self._edges, self._stale = graph, graph, frozenset(), True

    def observe(self, silent: list[int]) -> None:
        """Take this peer's own view. Naming itself means that there are too many to list."""
        listed = tuple(silent[: limits.MAX_REPORTED_SILENT])
        listed += (self._me,) * (len(silent) > len(listed))
        own = self._reports.get(self._me, Report(self._me, 0, ()))
        if listed != own.silent:
            self._store(Report(self._me, own.serial + 1, listed))

    def merge(self, reports: Iterable[Report]) -> None:
        for report in reports:
            known = self._reports.get(report.peer, Report(report.peer, 0, ()))
            if report > known and report.peer in self._graph.neighbours:
                if report.peer == self._me:  # from an earlier process: outbid it
                    report = Report(self._me, report.serial + 1, known.silent)
                self._store(report)

    def silent_peers(self, avoided: Collection[Edge]) -> set[int]:
        named = {p for r in self.reports for p in r.silent if edge(r.peer, p) not in avoided}
        return named & self._graph.neighbours.keys() - {self._me}

    def silent_edges(self, now: float) -> frozenset[Edge]:
        if self._stale:
            self._stale = False
            edges = frozenset(edge(r.peer, other) for r in self.reports for other in r.silent)
            if edges != self._edges:
                self._edges, self._since = edges, now
                core = self._graph.core(edges)
                unlisted = core and any(a == b and a in core.neighbours for a, b in edges)
                self._core = None if unlisted else core
        return self._edges

    def core(self, now: float) -> Graph | None:
        """What the silent edges leave for a run, if they leave enough."""
        self.silent_edges(now)
        return self._core

    def calm_s(self, now: float) -> float:
        """For how long the reports have said the same."""
        self.silent_edges(now)
        return now - self._since

    def _store(self, report: Report) -> None:
        self._reports[report.peer] = report
        self._stale = True
