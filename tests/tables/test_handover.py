import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from peerd.core.errors import InputError
from peerd.models.problem import ProblemConfig
from peerd.tables import read_shard
from peerd.tables.readers.options import FileOptions
from peerd.tables.split_file import own_part

ROWS = [f"{'' if i == 7 else i / 3},{'éab'[i % 3]},{i % 4 + 1},{i % 2}" for i in range(30_000)]
FILES = {
    "table.csv": (
        "\n".join(["x,ward,n,y", *ROWS]),
        {"target": "y", "categorical": ("ward",), "weights": "n", "missing": "drop"},
    ),
    "rows.svm": ("".join(f"{i % 2} {i % 5 + 1}:{i}\n" for i in range(20)), {}),
}


def split(read, count=3):
    readers, writers = zip(*(os.pipe() for _ in range(count - 1)), strict=True)
    with ThreadPoolExecutor(count) as pool:
        ends = enumerate([writers, *zip(readers)])
        return [pool.submit(own_part, read, index, count, own) for index, own in ends]


def facts(shard):
    return shard.fingerprint(), shard.describe(1), shard.name, shard.dropped, shard.names.target


@pytest.mark.parametrize("name", FILES)
def test_the_file_is_read_once_and_each_peer_gets_its_own_part(tmp_path, name):
    (path := tmp_path / name).write_text(FILES[name][0], encoding="utf-8")
    problem, reads = ProblemConfig(**FILES[name][1]), []

    def read():
        reads.append(read_shard(path, problem, FileOptions(), classify=True, roles=problem.roles))
        return reads[-1]

    parts = [future.result() for future in split(read)]
    (whole,) = reads
    assert list(map(facts, parts)) == [facts(whole.part(index, 3)) for index in range(3)]


def test_every_peer_meets_the_first_ones_error():
    def read():
        raise InputError("row 3 is bad")

    assert [str(future.exception()) for future in split(read)] == ["row 3 is bad"] * 3
