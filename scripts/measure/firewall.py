"""A relay with one open port and three sites with none, against the same star with every port open.

Needs root. The two take turns, and each is timed from when all peers have loaded their modules
until the last one has closed its sockets.
"""

import argparse
import contextlib
import statistics
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from benchmark.standby import Standby
from benchmark.testbed import Link, Testbed

from peerd.cli.template import toml_table
from peerd.network.transport.keys import create_key

OPEN, WALLED = 7100, 7200
# Of the relay's ports for the walled runs, the second is closed.
RULES = f"type filter hook input priority 0; tcp dport {WALLED + 1} drop;"
FILTER = f"table inet f {{ chain i {{ {RULES} }}; }}\n"


def write_files(folder: Path, addresses: list[str], method: str) -> dict[str, Path]:
    paths = {"open": folder / f"{method}-open.toml", "walled": folder / f"{method}-walled.toml"}
    for kind, path in paths.items():
        text = toml_table("[problem]", {"data": "shard-{id}.csv", "target": "y"})
        text += toml_table("[solver]", {"method": method})
        text += toml_table("[network]", {"topology": "star"})
        for peer, host in enumerate(addresses, 1):
            entry = {"id": peer, "relay": peer == 1}
            entry["public_key"] = (folder / f"public-{peer}").read_text()
            if kind == "open" or peer == 1:
                entry["address"] = f"{host}:{OPEN if kind == 'open' else WALLED}"
            text += toml_table("[[peer]]", entry)
        path.write_text(text)
    return paths


def write_sites(folder: Path, peers: int) -> None:
    rng = np.random.default_rng(0)
    mixing, weights = np.eye(30) + rng.normal(size=(30, 30)) / 4, rng.normal(size=30) / 3
    header = ",".join([*(f"x{i}" for i in range(30)), "y"])
    for peer in range(1, peers + 1):
        (folder / f"public-{peer}").write_text(create_key(folder / f"keys/peer-{peer}.key"))
        X = rng.normal(size=(1000, 30)) @ mixing
        rows = np.c_[X, X @ weights + rng.logistic(size=1000) > 0]
        np.savetxt(folder / f"shard-{peer}.csv", rows, "%g", ",", header=header, comments="")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--round-trip-ms", type=int, default=50)
    parser.add_argument("--pairs", type=int, default=5)
    args = parser.parse_args()
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        bed = stack.enter_context(Testbed(4, Link(round_trip_ms=args.round_trip_ms)))
        nft = [*bed.inside(bed.hosts[0]), "nft", "-f", "-"]
        subprocess.run(nft, input=FILTER, text=True, check=True)
        write_sites(folder, len(bed.hosts))
        peers = stack.enter_context(Standby(map(bed.inside, bed.hosts)))
        print(
            "| method | rounds | every port open | one port open | ratio |\n" + "| --- " * 5 + "|"
        )
        for method in ("newton", "lbfgs"):
            paths = write_files(folder, bed.addresses, method)
            _, rounds = peers.run(paths["open"])  # fills the caches, ARP's too
            pairs = [[peers.run(p)[0] for p in paths.values()] for _ in range(args.pairs)]
            plain, walled = map(statistics.median, zip(*pairs, strict=True))
            ratio = statistics.median(b / a for a, b in pairs)
            print(f"| `{method}` | {rounds} | {plain:.2f} s | {walled:.2f} s | {ratio:.2f} |")


if __name__ == "__main__":
    main()
