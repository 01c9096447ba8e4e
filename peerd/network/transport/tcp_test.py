"""Trying a port with plain TCP, since libzmq does not say why a connection failed."""

import asyncio
import contextlib
import enum
import os
from typing import NamedTuple

from peerd.network.address import Address
from peerd.network.links import Channel
from peerd.network.transport.proxy import Proxy, ProxyError
from peerd.network.transport.resolve import on_own_thread, resolve
from peerd.network.transport.shortage import naming_shortage


class PortState(enum.IntEnum):
    """From best to worst. The numbers travel in answers to `peerd check`."""

    OPEN = 0
    REFUSED = 1
    SILENT = 2
    NO_ROUTE = 3
    PROXY = 4
    NO_NAME = 5


class PortTest(NamedTuple):
    state: PortState
    verdict: str


async def try_port(target: Address, proxy: Proxy | None, timeout_s: float) -> PortTest:
    """`target` is numeric, unless there is a proxy to look it up."""
    try:
        with naming_shortage():
            if proxy is not None:
                await on_own_thread(lambda: proxy.connect(target, timeout_s).close())
            else:
                _, writer = await asyncio.wait_for(asyncio.open_connection(*target), timeout_s)
                writer.close()
    except ProxyError as error:
        return PortTest(PortState.PROXY, f"unreachable: {error}")
    except ConnectionRefusedError:
        return PortTest(PortState.REFUSED, "refused: nothing listens there; is the peer running?")
    except TimeoutError:
        return PortTest(PortState.SILENT, "unreachable: no answer; is a firewall in the way?")
    except OSError as error:  # asyncio replaces `strerror` with the address
        cause = os.strerror(error.errno) if error.errno else error
        return PortTest(PortState.NO_ROUTE, f"unreachable: {cause}")
    return PortTest(PortState.OPEN, "")


async def candidates(address: Address, proxy: Proxy | None, timeout_s: float) -> list[Address]:
    if proxy is not None:
        return [address]
    with contextlib.suppress(TimeoutError):
        return await asyncio.wait_for(resolve(address), timeout_s)
    return []


async def try_both_ports(
    address: Address, proxy: Proxy | None, timeout_s: float
) -> list[PortState]:
    """For each channel, the best that any of a name's addresses gives."""
    found = await candidates(address, proxy, timeout_s)

    async def best(channel: Channel) -> PortState:
        tests = (try_port(Address(host, port + channel), proxy, timeout_s) for host, port in found)
        return min((k.state for k in await asyncio.gather(*tests)), default=PortState.NO_NAME)

    return await asyncio.gather(*map(best, Channel))
