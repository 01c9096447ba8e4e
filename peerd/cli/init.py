"""`peerd init`."""

import argparse
import shlex
import tomllib
from pathlib import Path
from typing import Any

from peerd.cli import flags
from peerd.cli.template import peers_toml
from peerd.core.errors import InputError
from peerd.core.files import writing
from peerd.core.limits import MAX_PEERS, MAX_STANDING_PEERS
from peerd.network.address import Address
from peerd.network.transport.keys import create_key
from peerd.node.config import Config, parse_config


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="where to write peers.toml and keys/")
    add(
        "--hosts",
        required=True,
        metavar="HOST:PORT,...",
        help="the peers that listen, who get the first ids",
    )
    add("--relay", action="store_true", help="the hosts hold no data")
    add("--outbound", type=int, default=0, metavar="N", help="add N sites that only dial out")
    add("--analysts", type=int, default=0, metavar="N", help="add N analysts, for `peerd serve`")
    add("--data", metavar="FILE", help="each site's file, such as 'shard-{id}.csv'")
    add("--first-id", type=int, default=1, metavar="ID", help="number the peers from this id")
    flags.add_problem_arguments(parser)
    flags.add_solver_arguments(parser)


def main(args: argparse.Namespace) -> int:
    if args.data is None and not args.analysts:
        raise InputError("--data is needed, unless there are --analysts")
    if not 0 <= args.analysts <= MAX_STANDING_PEERS:
        raise InputError(f"--analysts must be from 0 to {MAX_STANDING_PEERS}")
    folder, data = args.folder, {} if args.data is None else {"data": args.data}
    problem = data | flags.problem_settings(args)
    solver = flags.solver_settings(args)
    hosts = [host.strip() for host in args.hosts.split(",") if host.strip()]
    if not hosts:
        raise InputError("--hosts needs at least one HOST:PORT")
    for host in hosts:
        Address.parse(host, "--hosts")
    if not 0 <= args.outbound <= MAX_PEERS - len(hosts):
        raise InputError(f"--outbound must be 0 or more, and all peers at most {MAX_PEERS}")
    if args.relay and not args.outbound:
        raise InputError("with --relay every host is a relay; add sites with data by --outbound N")
    entries: list[dict[str, Any]] = [
        {"address": host, "relay": True} if args.relay else {"address": host} for host in hosts
    ]
    entries += [{}] * args.outbound + [{"analyst": True}] * args.analysts
    peers = [{"id": i, **entry} for i, entry in enumerate(entries, args.first_id)]
    path = folder / "peers.toml"
    config = parse_config(
        tomllib.loads(peers_toml(problem, peers, solver, None, args.codebook)), path
    )
    keys = {i: Path("keys", f"peer-{i}.key") for i in (*config.peers, *config.analysts)}
    for taken in (path, *(folder / key for key in keys.values())):
        if taken.exists() or taken.is_symlink():
            raise InputError(f"{taken} exists already; nothing was written")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    for peer, key in zip(peers, keys.values(), strict=True):
        peer["public_key"] = create_key(folder / key)
    with writing(path), path.open("x", encoding="utf-8") as file:
        file.write(peers_toml(problem, peers, solver, None, args.codebook))

    print(f"Wrote {path} and {len(keys)} secret keys. Give each machine only its own key.")
    if args.analysts and not args.codebook:
        print("First add the codebook, [columns], to peers.toml. `peerd codebook FILE` drafts one.")
    for i, peer_config in config.peers.items():
        own = shlex.quote((args.data or "its data").replace("{id}", str(i)))
        home = "any folder" if peer_config.relay or not args.data else f"the folder with {own}"
        command = f"peerd{' serve' * bool(args.analysts)} --id {i} --peers peers.toml"
        command += "" if peer_config.relay or args.data else " --data FILE"
        print(
            f"\n{_place(config, i)}\n"
            f"  copy  peers.toml and {keys[i]} (still under keys/) to {home}\n"
            f"  run   {command}"
        )
    for i in config.analysts:
        print(
            f"\nFor analyst {i}:\n  copy  peers.toml and {keys[i]} (still under keys/) to "
            "any folder\n"
            f"  run   peerd ask plan.toml --id {i} --peers peers.toml"
        )
    if args.outbound:
        print(
            "\nWhere the only way out is a proxy, add --proxy http://HOST:PORT or socks5://HOST:PORT."
        )
    return 0


def _place(config: Config, peer: int) -> str:
    """Which machine, and what its firewall must allow."""
    if (address := config.addresses.get(peer)) is None:
        targets = ", ".join(map(str, config.addresses.values()))
        return f"At site {peer}:\n  open  no port; it only dials out, to {targets}"
    role = ", a relay with no data" if config.peer(peer).relay else ""
    return (
        f"On {address.host}{role}:\n  open  TCP port {address.port} for inbound connections "
        f"({address.port + 1} is optional)"
    )
