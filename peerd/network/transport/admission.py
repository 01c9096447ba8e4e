"""Who gets through the handshake, and saying who did not."""

from collections.abc import Callable

import zmq
from zmq.utils import z85

from peerd.network.transport.keys import Keys
from peerd.network.transport.reactor import Reactor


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
