"""Rounds and round trips of a default fit, beside exact Newton's rounds. Needs root.

A run's round trips are its seconds on a link of 200 ms less those on a link of none, over 0.2 s.
They include connecting, the greeting and the ending. Arguments are further tables, as LIBSVM files.
"""

import contextlib
import statistics
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
from benchmark.standby import Standby
from benchmark.testbed import Link, Testbed
from benchmark.workloads import small
from sklearn.datasets import load_breast_cancer, load_svmlight_file

from peerd.cli.template import toml_table
from peerd.network.transport.keys import create_key
from tests.support.transcription import newton_rounds

PEERS, ROUND_TRIP_MS, RUNS = 4, 200, 3
KINDS = "plain", "encrypted", "masked"


def write_run(folder: Path, addresses: list[str], public: list[str], kind: str) -> Path:
    text = toml_table("[problem]", {"data": "shard-{id}.npz"})
    text += toml_table("[network]", {"insecure": kind == "plain"})
    text += toml_table("[privacy]", {"masked": kind == "masked"})
    for peer, (host, key) in enumerate(zip(addresses, public, strict=True), 1):
        entry = {"id": peer, "address": f"{host}:7100"}
        text += toml_table("[[peer]]", entry | ({} if kind == "plain" else {"public_key": key}))
    (folder / "peers.toml").write_text(text)
    return folder / "peers.toml"


def main() -> None:
    tables = {"breast cancer": load_breast_cancer(return_X_y=True), "small": small()}
    for path in map(Path, sys.argv[1:]):
        X, y = load_svmlight_file(path)
        tables[path.name] = X.toarray(), (y == y.max()).astype(int)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        public = [create_key(folder / f"keys/peer-{peer + 1}.key") for peer in range(PEERS)]
        swarms = []
        for link in (Link(), Link(round_trip_ms=ROUND_TRIP_MS)):
            bed = stack.enter_context(Testbed(PEERS, link))
            swarms.append(stack.enter_context(Standby(map(bed.inside, bed.hosts))))
        print(f"| table | exact Newton | {' | '.join(KINDS)} |\n" + "| --- " * 5 + "|")
        for name, (X, y) in tables.items():
            for peer, rows in enumerate(np.array_split(np.argsort(y, kind="stable"), PEERS), 1):
                np.savez(folder / f"shard-{peer}.npz", X=X[rows], y=y[rows])
            cells = []
            for kind in KINDS:
                path = write_run(folder, bed.addresses, public, kind)
                pairs = [[swarm.run(path) for swarm in swarms] for _ in range(RUNS)]
                waited_s = statistics.median(far - near for (near, _), (far, _) in pairs)
                cells.append(f"{pairs[0][0][1]} / {1e3 * waited_s / ROUND_TRIP_MS:.1f}")
            print(f"| {name} | {newton_rounds(X, y)} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
