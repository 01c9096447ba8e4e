"""`peerd check`. It binds no port and sends only echoes, so it is safe beside a running peer."""

import argparse
import asyncio
import resource

from peerd.cli import logs
from peerd.cli.daemon import add_peer_arguments, allow_many_files
from peerd.config import Address, Config, load_config
from peerd.errors import PeerLostError
from peerd.log import get_logger
from peerd.node.daemon import bind_address
from peerd.node.inputs import build_graph, build_source
from peerd.transport.keys import Keys, load_keys
from peerd.transport.links import Channel
from peerd.transport.probe import DESCRIPTORS, REACHABLE, probe

_TIMEOUT_S = 4.0
_AT_ONCE = 64  # each probe takes up to four threads


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_peer_arguments(parser)
    parser.add_argument("--offline", action="store_true", help="do not try the neighbours")


def main(args: argparse.Namespace) -> int:
    logs.configure(as_json=False)
    allow_many_files()
    log, config = get_logger(peer=args.id), load_config(args.peers)
    config.peer(args.id)
    neighbours = build_graph(config, log).neighbours[args.id]
    print(f"configuration: ok, {len(config.peers)} peers, {len(neighbours)} of them neighbours")
    source = build_source(config, args.id, args.data, log)
    source.load()
    print("data: ok" + ("" if source.rows is None else f", {source.rows:,} rows"))
    for line in source.report_lines():
        print(f"  {logs.printable(line)}")
    bind = bind_address(args.bind, config.addresses[args.id].port) if args.bind else None
    keys = load_keys(config, args.id, args.key, bind)
    print("key: ok" if keys else "key: none, so nothing is encrypted")
    if args.offline or asyncio.run(_try_neighbours(config, args.id, neighbours, keys)):
        return 0
    return PeerLostError.exit_code


async def _try_neighbours(
    config: Config, me: int, neighbours: tuple[int, ...], keys: Keys | None
) -> bool:
    targets = [
        (peer, config.addresses[peer], channel) for peer in neighbours for channel in Channel
    ]
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    room = _AT_ONCE if limit == resource.RLIM_INFINITY else limit // DESCRIPTORS - 1
    turns = asyncio.Semaphore(min(max(room, 1), _AT_ONCE))

    async def in_turn(peer: int, address: Address, channel: Channel) -> str:
        async with turns:
            return await probe(me, peer, address, channel, keys, _TIMEOUT_S)

    verdicts = await asyncio.gather(*(in_turn(*target) for target in targets))
    for (peer, (host, port), channel), verdict in zip(targets, verdicts, strict=True):
        where = Address(host, port + channel)
        print(f"peer {peer}, {channel.name.lower()} channel, {where}: {verdict}")
    return all(verdict == REACHABLE for verdict in verdicts)
