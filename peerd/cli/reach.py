"""The part of `peerd check` that tries the links, and says whether a run would work."""

import asyncio
import resource
from collections.abc import Awaitable
from dataclasses import dataclass
from typing import TypeVar

from peerd.network.address import Address
from peerd.network.links import Channel
from peerd.network.topology import Graph, edge
from peerd.network.transport.echo import LARGE_BYTES
from peerd.network.transport.probe import DESCRIPTORS, REACHABLE, ask, probe
from peerd.network.transport.tcp_test import PortState
from peerd.node.config import Config
from peerd.node.site import Access

T = TypeVar("T")

_TIMEOUT_S = 4.0
_AT_ONCE = 64  # each probe takes up to four threads
_INWARDS: dict[int, str] = {
    PortState.OPEN: "open",
    PortState.REFUSED: "refused (no peer runs here yet, or a firewall rejects it)",
    PortState.SILENT: "no answer (a firewall drops it)",
    PortState.NO_ROUTE: "no route",
    PortState.PROXY: "its proxy makes no connection",
    PortState.NO_NAME: "our name does not resolve there",
}


@dataclass(frozen=True)
class Tried:
    """One neighbour with an address."""

    outwards: list[str]  # the verdicts, by channel
    inwards: list[int] | None  # what it finds at our ports, if it could be asked

    @property
    def works(self) -> bool:
        return self.outwards[Channel.RELIABLE] == REACHABLE

    @property
    def is_closed(self) -> bool:
        """No connection was made, which one from the other end would make up for."""
        return self.outwards[Channel.RELIABLE].startswith(("refused", "unreachable"))

    @property
    def shuts_us_out(self) -> bool:
        return not self.works and not self.is_closed


class Reach:
    def __init__(self, config: Config, graph: Graph, me: int, access: Access) -> None:
        self._addresses, self._graph, self._me, self._access = config.addresses, graph, me, access
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        room = _AT_ONCE if limit == resource.RLIM_INFINITY else limit // DESCRIPTORS - 1
        self._turns = asyncio.Semaphore(min(max(room, 1), _AT_ONCE))

    async def report(self) -> bool:
        """Print the findings. Return whether nothing here stands in a run's way."""
        neighbours = self._graph.neighbours[self._me]
        dialled = [peer for peer in neighbours if peer in self._addresses]
        tried = dict(zip(dialled, await asyncio.gather(*map(self._try, dialled)), strict=True))
        working = {peer for peer, found in tried.items() if found.works}
        heard = None if len(working) == len(neighbours) else await self._heard()
        callers = {
            peer for peer in heard or () if peer not in tried or not tried[peer].shuts_us_out
        }
        for peer in neighbours:
            if peer in tried:
                self._print_ports(peer, tried[peer])
            print(f"link to peer {peer}: {self._link(peer, tried.get(peer), peer in callers)}")
        failed = {peer: found for peer, found in tried.items() if peer not in working | callers}
        untested = [peer for peer in neighbours if peer not in tried and peer not in callers]
        is_clear, conclusion = self._conclude(failed, untested)
        print(conclusion)
        return is_clear

    async def _in_turn(self, job: Awaitable[T]) -> T:
        async with self._turns:
            return await job

    async def _try(self, peer: int) -> Tried:
        me, address, (_, keys, proxy) = self._me, self._addresses[peer], self._access

        async def back(after: asyncio.Task[str]) -> list[int] | None:
            if await after != REACHABLE or me not in self._addresses:
                return None
            return await self._in_turn(ask(me, peer, address, keys, _TIMEOUT_S, proxy))

        probes = [
            asyncio.create_task(self._in_turn(probe(me, peer, address, c, keys, _TIMEOUT_S, proxy)))
            for c in Channel
        ]
        return Tried(*await asyncio.gather(asyncio.gather(*probes), back(probes[0])))

    async def _heard(self) -> list[int] | None:
        """Whom our own peer hears, if it is running."""
        if (own := self._access.bind or self._addresses.get(self._me)) is None:
            return None
        if own.ip is None or own.ip.is_unspecified:  # it listens on every interface
            own = Address("127.0.0.1", own.port)
        return await ask(self._me, self._me, own, self._access.keys, 1.0)

    def _print_ports(self, peer: int, found: Tried) -> None:
        host, port = self._addresses[peer]
        for channel, verdict in zip(Channel, found.outwards, strict=True):
            where = Address(host, port + channel)
            print(f"peer {peer}, {channel.name.lower()} channel, {where}: {verdict}")
        for offset, state in enumerate((found.inwards or [])[: len(Channel)]):
            own = self._addresses[self._me].port + offset
            print(f"from peer {peer} to our port {own}: {_INWARDS.get(state, 'unknown')}")

    def _link(self, peer: int, found: Tried | None, has_called: bool) -> str:
        if found is not None and found.works:
            text = f"works, and {LARGE_BYTES // 1024} KiB pass each way"
            if found.inwards and found.inwards[Channel.RELIABLE] != PortState.OPEN:
                text += "\n  it does not reach us, and need not: our connection serves both"
            if found.outwards[Channel.CHEAP] != REACHABLE:
                text += "\n  its second port is not needed: gradients take the first"
            return text
        if has_called:
            return (
                "works, on a connection that it has opened. `peerd check` there tries large frames"
            )
        if found is None:
            return "not tested: it has no address, and is to dial us. Run `peerd check` there"
        if found.is_closed and self._me in self._addresses:
            return "we do not reach it, so it works only if it reaches us. Run `peerd check` there"
        return "does not work"

    def _conclude(self, failed: dict[int, Tried], untested: list[int]) -> tuple[bool, str]:
        proviso = f", if {_peers(untested)} can dial us" if untested else ""
        if not failed:
            return True, f"a run would work, as far as this machine's links go{proviso}"
        rest = self._graph.core(edge(self._me, peer) for peer in failed)
        is_spare = rest is not None and self._me in rest.neighbours
        is_spare &= not any(found.shuts_us_out for found in failed.values())
        if is_spare and self._graph.relays.issuperset(failed):
            return True, f"a run would work{proviso}, with no link to the relay {_peers([*failed])}"
        detour = ", or the other peers' links make up for it" if is_spare else ""
        return False, f"a run would not work until there is a link to {_peers([*failed])}{detour}"


def _peers(ids: list[int]) -> str:
    return f"peer{'s' * (len(ids) > 1)} {', '.join(map(str, ids))}"
