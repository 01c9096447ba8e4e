"""A standing site's or relay's life, over any links."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

import msgspec

from peerd.core.errors import PeerdError
from peerd.core.log import Logger
from peerd.core.worker import Compute
from peerd.network.links import Links
from peerd.network.membership.confirmation import NO_PROBLEM
from peerd.network.membership.network import Network
from peerd.network.overlay.sealed_links import Roster, SealedLinks
from peerd.network.topology import TOPOLOGIES, Graph
from peerd.network.transport.keyring import Keyring
from peerd.network.transport.keys import Keys
from peerd.node.config import Config
from peerd.node.progress import Status
from peerd.node.serving.admission import Admission
from peerd.node.serving.agenda import Agenda
from peerd.node.serving.desk import Desk
from peerd.node.serving.holdings import Holdings
from peerd.node.serving.reception import Reception
from peerd.node.serving.runs import Runner
from peerd.node.serving.state import SiteState
from peerd.tables.loaded import Loaded

_TICK_S, _EXPIRY_TICKS, _AGAIN_S = 0.2, 18_000, 2.0
_FOR_EVER_S = 1e12


@dataclass(frozen=True)
class Means:
    """What a site has of its machine."""

    state: SiteState
    read: Callable[[], Loaded]
    stamp: Callable[[], object]
    worker: Callable[[], AbstractContextManager[Compute]]
    now: Callable[[], float] = time.time


class Server:
    """Without `means` it is a relay, and only forwards."""

    def __init__(
        self,
        config: Config,
        me: int,
        roster: Roster,
        links: Links,
        keys: Keys,
        means: Means | None,
        draw: Callable[[int], bytes],
        log: Logger,
    ) -> None:
        self.me, self._config, self._means, self._draw, self._log = me, config, means, draw, log
        self.links = SealedLinks(me, roster, links, keys, draw, log)
        self.desk: Desk | None = None
        self.is_up = asyncio.Event()
        self._keyring = Keyring(me, config.sites, keys, draw)
        self._network: Network | None = None
        self._holdings: Holdings | None = None

    async def run(self) -> None:
        """Until it is cancelled. It raises only if the data is bad from the start."""
        with contextlib.closing(self.links):
            if (means := self._means) is None:
                self.is_up.set()
                await asyncio.Future()
                return
            with means.worker() as reader:
                policy = self._config.policy
                rules = msgspec.json.encode(
                    [
                        policy.release,
                        [*map(policy.limit, policy.guards)],
                        policy.guards,
                        policy.columns,
                    ]
                )
                self._holdings = holdings = Holdings(
                    means.read, means.stamp, rules, means.state.salt, reader, self._log
                )
                await holdings.load()
                own = Admission(self._config, self.me), means.state, holdings
                self.desk = desk = Desk(*own, means.now, self._log)
                self._reception = Reception(desk, self.links, self._keyring)
                desk.absent = self._absent
                self.is_up.set()
                chores = (
                    holdings.watch(),
                    self._tick(desk),
                    self._meet(Runner(desk, means.worker, self._draw, self._log)),
                )
                async with asyncio.TaskGroup() as tasks:
                    for chore in chores:
                        tasks.create_task(chore)

    def reload(self) -> None:
        if self._holdings is not None:
            self._holdings.reload()

    def status(self) -> Status:
        network, desk, troubles = self._network, self.desk, self.links.troubles()
        dropped = self.links.rejects.dropped + (network.rejects.dropped if network else Counter())
        phase = (
            "relay"
            if self._means is None
            else "load"
            if desk is None or desk.is_stalled
            else "serve"
        )
        states = (
            ("running" if e.id in desk.running else e.state for e in desk.open.values())
            if desk
            else ()
        )
        return Status(
            peer=self.me,
            phase="bad data"
            if desk and desk.holdings.is_bad
            else "full disk"
            if desk and desk.is_full
            else phase,
            epoch=network.views.current.number if network else 0,
            round=0,
            iterations=0,
            syncs=0,
            loss=None,
            gradient_norm=None,
            bytes_sent=dict(zip(("reliable", "cheap"), self.links.bytes_sent, strict=True)),
            dropped_frames=dict(dropped),
            missing=[
                self._config.called(peer)
                + (f" ({troubles[peer].reason})" if peer in troubles else "")
                for peer in sorted({*self._missing(), *troubles})
            ],
            awaiting=[],
            requests=dict(Counter(states)),
        )

    def _missing(self) -> list[int]:
        silent = self._network.liveness.missing(()) if self._network else []
        return sorted({*silent, *self.links.unreachable()})

    def _absent(self) -> str:
        names = [self._config.called(site) for site in self._missing()[:10]]
        return f"it waits for {', '.join(names)}" if names else ""

    async def _tick(self, desk: Desk) -> None:
        while True:
            desk.expire()
            for _ in range(_EXPIRY_TICKS):
                desk.tick()
                await asyncio.sleep(_TICK_S)

    async def _meet(self, runner: Runner) -> None:
        """A fault among the sites ends this site's part in their network, and not its process."""
        sites = self._config.sites
        graph = Graph.connecting(sites, TOPOLOGIES["mesh"](sites))
        while True:
            self._network = network = Network(
                self.me,
                graph,
                self.links,
                addresses=self._config.addresses,
                incarnation=1 + int.from_bytes(self._draw(7)),
                timeout_s=_FOR_EVER_S,
                reroute=False,
                log=self._log,
            )
            network.confirmation.hold(NO_PROBLEM)

            async def epoch(network: Network = network) -> None:
                group, view = await network.assemble(), network.views.current
                self._log.info(f"all {group.size} sites have met")
                await Agenda(
                    runner,
                    self._reception,
                    self._keyring,
                    group,
                    lambda: network.views.current is view,
                ).run()

            try:
                with contextlib.closing(network):
                    await network.epochs.run(epoch)
            except Exception as error:
                cause = error.exceptions[0] if isinstance(error, ExceptionGroup) else error
                is_known = isinstance(cause, PeerdError | msgspec.DecodeError)
                self._log.error(
                    f"meeting the other sites anew: {cause}", exc_info=None if is_known else cause
                )
            self.links.listen(None)
            await asyncio.sleep(_AGAIN_S)
