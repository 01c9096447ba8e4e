"""Testing a neighbour's ports by a handshake alone, which its run never notices."""

import asyncio
import contextlib
import os

import zmq

from peerd.config import Address
from peerd.transport import handshake, reactor
from peerd.transport.keys import Keys
from peerd.transport.links import Channel
from peerd.transport.resolve import resolve

REACHABLE = "reachable"


async def probe(
    me: int, peer: int, address: Address, channel: Channel, keys: Keys | None, timeout_s: float
) -> str:
    """Return REACHABLE, or a verdict with its reason."""
    verdicts = []
    with contextlib.suppress(TimeoutError):
        for host, port in await asyncio.wait_for(resolve(address), timeout_s):
            target = Address(host, port + channel)
            verdict = await _knock(target, timeout_s) or await _shake_hands(
                me, peer, target, channel, keys, timeout_s
            )
            if verdict == REACHABLE:
                return verdict
            verdicts.append(verdict)
    # Of a name's addresses, the one that got furthest says most.
    return min(
        verdicts,
        key=lambda verdict: (verdict.startswith("unreachable"), verdict.startswith("refused")),
        default=f"unreachable: the name {address.host} does not resolve",
    )


async def _knock(target: Address, timeout_s: float) -> str | None:
    """Plain TCP first, since libzmq does not say why a connection failed."""
    try:
        _, writer = await asyncio.wait_for(asyncio.open_connection(*target), timeout_s)
    except ConnectionRefusedError:
        return "refused: nothing listens there; is the peer running?"
    except TimeoutError:
        return "unreachable: no answer; is a firewall in the way?"
    except OSError as error:  # asyncio replaces `strerror` with the address
        return f"unreachable: {os.strerror(error.errno) if error.errno else error}"
    writer.close()
    return None


async def _shake_hands(
    me: int, peer: int, target: Address, channel: Channel, keys: Keys | None, timeout_s: float
) -> str:
    events: asyncio.Queue[int] = asyncio.Queue()
    with contextlib.closing(reactor.Reactor(lambda _: None)) as sockets:
        socket = sockets.socket(zmq.SUB if channel is Channel.CHEAP else zmq.DEALER)
        sockets.monitor(socket, handshake.EVENTS, events.put_nowait)
        reactor.connect(socket, target, keys, me, peer)
        try:
            event = await asyncio.wait_for(events.get(), timeout_s)
        except TimeoutError:
            return "unreachable: the port is open, but no peer answers"
    if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
        return REACHABLE
    trouble = await handshake.explain(event, target, keys)
    return ("rejecting our key: " if trouble.ours else "failed: ") + trouble.reason
