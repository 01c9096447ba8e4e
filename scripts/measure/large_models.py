"""Time and memory against the size of the model: `python scripts/measure/large_models.py`."""

import itertools
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import numpy as np
from benchmark.workloads import Workload, sparse_rows, write_shards

from peerd.network.codecs import DifferenceCodec, EvenSteps, Rotation
from peerd.network.codecs.rotation import NoRotation
from tests.support.processes import Site

MEMORY = 10
# Its data is two vectors, and its gradient next to free, so what is measured is peerd's own.
DIAGONAL = """
import numpy as np

class Diagonal:
    def __init__(self, peer, path, options):
        rng, self.dimension = np.random.default_rng(peer), options["n"]
        self.curvature = np.geomspace(1e-3, 1, self.dimension)
        self.linear = rng.normal(size=self.dimension)

    def value_and_gradient(self, x):
        gradient = self.curvature * x
        value = gradient @ x / 2 + self.linear @ x
        gradient += self.linear
        return value, gradient
"""


def codec(n: int, masked: bool) -> str:
    """What `lbfgs` does to a long vector, which it rotates only under masks."""
    rotation, rng = (Rotation if masked else NoRotation)(n, b"seed"), np.random.default_rng(0)
    sender, receiver = (DifferenceCodec(n, 4, lean=True, quantizer=EvenSteps) for _ in range(2))

    def once(vector: np.ndarray) -> list[float]:
        marks = [time.perf_counter()]
        rotated = rotation.forward(vector)
        marks.append(time.perf_counter())
        decoded = receiver.decode(sender.encode(rotated)[0])
        marks.append(time.perf_counter())
        rotated[:] = decoded  # as a sum does
        rotation.backward(rotated)
        marks.append(time.perf_counter())
        vector.astype(np.float16).astype(np.float64)
        forward, coding, backward, cast = np.diff([*marks, time.perf_counter()])
        return [coding, forward + coding + backward, cast]

    coding, whole, cast = np.median([once(rng.normal(size=n)) for _ in range(25)], 0) / n * 1e9
    return (
        f"codec, n = {n:,}: {coding:.0f} ns a coordinate; {whole:.0f} ns with "
        f"{'both rotations' if masked else 'its copies of the gradient'}, "
        f"{whole / cast:.1f} times a cast to float16 and back"
    )


def run(site: Site) -> int:
    """Run every peer; return the largest peak of resident memory."""
    peaks = []
    for process in [site.start(peer, "--fresh") for peer in site.ids]:
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        process.finish()
        peaks.append(usage.ru_maxrss * 1024)
    return max(peaks)


def diagonal(site: Site, peers: int, n: int) -> tuple[float, int]:
    """The seconds of a round once the history is full, and the peak memory."""
    (site.folder / "diagonal.py").write_text(DIAGONAL)
    solver = {"tolerance": 0, "max_iterations": 50, "memory": MEMORY, "checkpoint_interval": 1}
    site.configure(peers, {"model": "diagonal:Diagonal", "options": {"n": n}}, solver)
    peak = run(site)
    times = [line["seconds"] for line in site.rounds()[MEMORY:]]
    return statistics.median(b - a for a, b in itertools.pairwise(times)), peak


def sparse(site: Site, rows: int, columns: int) -> str:
    write_shards(
        Workload(lambda: sparse_rows(rows, columns, 2), 0, "svm"), 2, site.folder / str(rows)
    )
    each = {peer: {"data": f"{rows}/shard-{peer - 1}.svm"} for peer in (1, 2)}
    site.configure(2, {}, each=each)
    peak, result = run(site), site.result()
    spent = result["seconds"]
    return (
        f"sparse, {rows:,} × {columns:,} on 2 peers: {peak / 1e6:.0f} MB at the peak, "
        f"{spent['load']:.1f} s to load, {result['rounds']} rounds in {spent['solve']:.1f} s"
    )


def main() -> None:
    # A child's peak counts its parent's size at the fork, so the large arrays come last.
    with tempfile.TemporaryDirectory() as folder, Site(Path(folder)) as site:
        for peers in (2, 4):
            (_, idle), (short_s, _), (long_s, peak) = (
                diagonal(site, peers, n) for n in (100, 100_000, 1_000_000)
            )
            vectors = (peak - idle) / 8e6 - 2 - 2 * MEMORY
            print(
                f"{peers} peers: a round takes {short_s * 1e3:.1f} ms at n = 100,000 and "
                f"{long_s * 1e3:.0f} ms at 1,000,000 ({long_s / short_s:.1f} times); "
                f"{vectors:.1f} vectors of n beyond the data and the history",
                flush=True,
            )
        for tenths in (1, 10):
            print(sparse(site, 20_000 * tenths, 100_000 * tenths), flush=True)
    for n, masked in ((1_000_000, False), (1_000_000, True), (1_000_003, True), (2**20 + 1, True)):
        print(codec(n, masked))


if __name__ == "__main__":
    main()
