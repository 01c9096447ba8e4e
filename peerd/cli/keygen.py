"""`peerd keygen`."""

import argparse
import sys
from pathlib import Path

from peerd.network.transport.keys import create_key


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--id", type=int, help="write keys/peer-ID.key, where that peer looks for it")
    add("--key", type=Path, metavar="FILE", help="write this file (default without --id: peer.key)")


def main(args: argparse.Namespace) -> int:
    path = args.key or Path("peer.key" if args.id is None else f"keys/peer-{args.id}.key")
    public = create_key(path)
    print(
        f"Wrote the secret key {path}, which stays on this machine.\n"
        "Put this line in your [[peer]] entry of everyone's peers.toml:",
        file=sys.stderr,
    )
    print(f'public_key = "{public}"')
    return 0
