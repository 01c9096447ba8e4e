"""`peerd init`."""

import argparse
import shlex
import tomllib
from pathlib import Path

from peerd.cli import settings
from peerd.cli.template import peers_toml
from peerd.config import Address, parse_config
from peerd.errors import InputError
from peerd.files import writing
from peerd.transport.keys import create_key


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="where to write peers.toml and keys/")
    add(
        "--hosts", required=True, metavar="HOST:PORT,...", help="the peers, who get the ids 1, 2, …"
    )
    add("--data", required=True, metavar="FILE", help="each peer's file, such as 'shard-{id}.csv'")
    add("--first-id", type=int, default=1, metavar="ID", help="number the peers from this id")
    settings.add_problem_arguments(parser)
    settings.add_solver_arguments(parser)


def main(args: argparse.Namespace) -> int:
    folder, problem = args.folder, {"data": args.data, **settings.problem_settings(args)}
    solver = settings.solver_settings(args)
    hosts = [host.strip() for host in args.hosts.split(",") if host.strip()]
    if not hosts:
        raise InputError("--hosts needs at least one HOST:PORT")
    for host in hosts:
        Address.parse(host, "--hosts")
    peers = [{"id": i, "address": host} for i, host in enumerate(hosts, args.first_id)]
    path = folder / "peers.toml"
    config = parse_config(tomllib.loads(peers_toml(problem, peers, solver)), path)
    keys = {i: Path("keys", f"peer-{i}.key") for i in config.peers}
    for taken in (path, *(folder / key for key in keys.values())):
        if taken.exists() or taken.is_symlink():
            raise InputError(f"{taken} exists already; nothing was written")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    for peer, key in zip(peers, keys.values(), strict=True):
        peer["public_key"] = create_key(folder / key)
    with writing(path), path.open("x", encoding="utf-8") as file:
        file.write(peers_toml(problem, peers, solver))

    print(f"Wrote {path} and {len(keys)} secret keys. Give each machine only its own key.")
    for i, address in config.addresses.items():
        data = shlex.quote(args.data.replace("{id}", str(i)))
        print(
            f"\nOn {address.host}, with the ports {address.port} and {address.port + 1} open:\n"
            f"  copy  peers.toml and {keys[i]} (still under keys/) to the folder with {data}\n"
            f"  run   peerd --id {i} --peers peers.toml"
        )
    return 0
