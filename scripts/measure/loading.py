#!/usr/bin/env python3
"""Time and memory of loading a shard, beside the library that parses it. Linux only.

Each measurement runs in a fresh process, after its imports, on a file in the page cache.
"""

import argparse
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from peerd.tables import FileOptions, TableOptions, read_shard, settle

CSV_ROWS, CSV_COLUMNS = 1_000_000, 50
LIBSVM_ROWS, LIBSVM_COLUMNS, LIBSVM_ENTRIES = 200_000, 1_000_000, 50
# Parsing costs the same for repeated rows, and writing them is much quicker.
DISTINCT_ROWS = 10_000


def write_csv(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    columns = {f"c{i}": rng.normal(size=DISTINCT_ROWS).round(6) for i in range(CSV_COLUMNS)}
    table = pa.table(columns | {"label": rng.integers(0, 2, DISTINCT_ROWS)})
    body = pa.BufferOutputStream()
    pyarrow.csv.write_csv(table, body, pyarrow.csv.WriteOptions(include_header=False))
    repeat(path, ",".join(table.column_names) + "\n", body.getvalue().to_pybytes(), rows)


def write_libsvm(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    lines = []
    for _ in range(DISTINCT_ROWS):
        indices = np.sort(rng.choice(LIBSVM_COLUMNS, LIBSVM_ENTRIES, replace=False)) + 1
        pairs = (f"{i}:{v:.4f}" for i, v in zip(indices, rng.random(len(indices)), strict=True))
        lines.append(f"{rng.integers(2)} {' '.join(pairs)}\n")
    repeat(path, "", "".join(lines).encode(), rows)


def repeat(path: Path, header: str, body: bytes, rows: int) -> None:
    with path.open("wb") as file:
        file.write(header.encode())
        for _ in range(rows // DISTINCT_ROWS):
            file.write(body)


def memory_bytes(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def measure(path: Path, with_peerd: bool) -> tuple[float, int, int]:
    """Seconds, the growth of peak memory, and the size of the matrix."""
    # pyarrow imports pandas, where it is installed, the first time that it builds an array.
    pa.array([0.0]).cast(pa.string())
    if path.suffix != ".csv":
        from sklearn.datasets import load_svmlight_file
    before, start, size = memory_bytes("VmRSS"), time.perf_counter(), 0
    if with_peerd:
        shard = read_shard(path, TableOptions(target="label"), FileOptions(), classify=True)
        shard.fingerprint()
        X, _ = shard.matrix(settle(shard.describe(1)))
        arrays = [X] if isinstance(X, np.ndarray) else [X.data, X.indices, X.indptr]
        size = sum(array.nbytes for array in arrays)
    elif path.suffix == ".csv":
        pyarrow.csv.read_csv(path)
    else:
        load_svmlight_file(str(path))
    return time.perf_counter() - start, memory_bytes("VmHWM") - before, size


def in_fresh_process(path: Path, with_peerd: bool) -> tuple[float, int, int]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, path, with_peerd).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="the fastest of these counts")
    parser.add_argument("--only", choices=("csv", "libsvm"))
    args = parser.parse_args()
    print(f"{os.cpu_count()} cores, pyarrow {pa.__version__}\n")
    print("| file | rows | library | peerd | ratio | matrix | peak memory | ratio |")
    print("|---|---|---|---|---|---|---|---|")
    for kind, write, full in (("csv", write_csv, CSV_ROWS), ("libsvm", write_libsvm, LIBSVM_ROWS)):
        for rows in (full, full // 10) if args.only in (None, kind) else ():
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder) / f"shard.{kind}"
                write(path, rows)
                runs = [
                    (in_fresh_process(path, False), in_fresh_process(path, True))
                    for _ in range(args.repeats)
                ]
            library_s = min(library[0] for library, _ in runs)
            seconds, peak, size = min(ours for _, ours in runs)
            print(
                f"| {kind} | {rows:,} | {library_s:.2f} s | {seconds:.2f} s "
                f"| {seconds / library_s:.2f} | {size / 1e6:.0f} MB | {peak / 1e6:.0f} MB "
                f"| {peak / size:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
