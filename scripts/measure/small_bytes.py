"""All bytes of a default fit of scikit-learn's breast cancer data on three sites. Needs root.

They are counted on the loopback of a network namespace, with the headers of TCP and IP, from
before the first connection to after the last. The peers have loaded their modules, and start
together.
"""

import contextlib
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
from benchmark.standby import Standby
from benchmark.testbed import Link, Testbed
from round_trips import KINDS, write_run
from sklearn.datasets import load_breast_cancer

from peerd.network.transport.keys import create_key

SITES, RUNS = 3, 5


def main() -> None:
    X, y = load_breast_cancer(return_X_y=True)
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        public = [create_key(folder / f"keys/peer-{peer + 1}.key") for peer in range(SITES)]
        for peer, rows in enumerate(np.array_split(np.arange(len(y)), SITES), 1):
            np.savez(folder / f"shard-{peer}.npz", X=X[rows], y=y[rows])
        bed = stack.enter_context(Testbed(1, Link()))
        inside = bed.inside(bed.hosts[0])
        swarm = stack.enter_context(Standby([inside] * SITES))

        def carried() -> int:
            lines = subprocess.check_output([*inside, "cat", "/proc/net/dev"], text=True)
            return int(lines.split("lo:")[1].split()[0])

        for kind in KINDS:
            path = write_run(folder, [f"127.0.0.{at + 1}" for at in range(SITES)], public, kind)
            sent = []
            for _ in range(RUNS):
                before, (_, rounds) = carried(), swarm.run(path)
                sent.append((carried() - before) / 1e3)
            spread = f"{statistics.median(sent):.0f} kB ({min(sent):.0f}-{max(sent):.0f})"
            print(f"{kind}: {rounds} rounds, {spread}", flush=True)


if __name__ == "__main__":
    main()
