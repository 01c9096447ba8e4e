"""The handshake: who gets through it, and why a connection to a neighbour was not made."""

import asyncio
import contextlib
from collections.abc import Callable

import zmq
from zmq.utils import z85

from peerd.network.links import Trouble
from peerd.network.transport.keys import Keys
from peerd.network.transport.reactor import Reactor, Target
from peerd.network.transport.shortage import naming_shortage
from peerd.network.transport.tunnel import Tunnel

EVENTS = (
    zmq.EVENT_HANDSHAKE_SUCCEEDED
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)

# A ZMTP 3 greeting (RFC 23) up to its major version. The mechanism's name is at bytes 12 to 32.
_OPENING = b"\xff" + bytes(8) + b"\x7f\x03"
_PATIENCE_S = 5.0


def unlisted(me: int) -> Trouble:
    return Trouble(f"its peers.toml does not list peer {me}; give it the same file", ours=True)


async def explain(event: int, target: Target, keys: Keys | None) -> Trouble:
    """The reason for a failed handshake."""
    if event == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
        return Trouble("it rejects our key, which is not in its peers.toml", ours=True)
    theirs = await _mechanism(target)
    if theirs == b"CURVE" and keys is None:
        return Trouble("it requires a key, and our peers.toml has none", ours=True)
    if theirs == b"NULL" and keys is not None:
        return Trouble("it runs without keys, and our peers.toml has them", ours=False)
    if theirs == b"CURVE":
        return Trouble("it hangs up: does it hold the key in our peers.toml?", ours=False)
    return Trouble("it hangs up: is it a peer?", ours=False)


async def _mechanism(target: Target) -> bytes | None:
    """Ask without naming ours: on a mismatch, libzmq may hang up before it has named its own."""
    with contextlib.suppress(OSError, EOFError), naming_shortage():
        async with asyncio.timeout(_PATIENCE_S):
            if isinstance(target, Tunnel):
                reader, writer = await asyncio.open_unix_connection(target.path)
            else:
                reader, writer = await asyncio.open_connection(*target)
            with contextlib.closing(writer):
                writer.write(_OPENING)
                return (await reader.readexactly(32))[12:].rstrip(b"\0")
    return None


def admit_only(reactor: Reactor, keys: Keys, on_stranger: Callable[[str], None]) -> None:
    """Answer libzmq's authentication requests (RFC 27) from the allow-list."""
    owners = {z85.decode(key): b"%d" % peer for peer, key in keys.public.items()}
    handler = reactor.socket(zmq.REP)
    handler.bind("inproc://zeromq.zap.01")

    def answer() -> None:
        version, request, _, address, _, mechanism, *credentials = handler.recv_multipart()
        owner = owners.get(credentials[0], b"") if mechanism == b"CURVE" else b""
        handler.send_multipart([version, request, b"200" if owner else b"400", b"", owner, b""])
        if not owner and mechanism == b"CURVE":
            host = address.decode(errors="replace").removeprefix("::ffff:")
            on_stranger(
                f'a peer at {host} with the public key "{z85.encode(credentials[0]).decode()}"'
            )

    reactor.watch(handler, answer)
