import numpy as np
import pytest

from peerd.study.distinct import _Table


@pytest.mark.parametrize("count", [0, 1, 40, 30_000])
def test_the_sum_of_the_sites_tables_gives_all_their_numbers(count):
    draw = np.random.default_rng(count)
    pool = np.concatenate([np.arange(count), draw.lognormal(0, 50, count), -draw.random(count)])
    sites = [np.unique(draw.choice(pool, count)) for _ in range(3)]
    table = _Table(sum(map(len, sites)) // 3 + 16, 0)
    found = table.peeled(sum(table.of(own.view(np.uint64)) for own in sites))
    assert np.sort(found.view(float)).tolist() == np.unique(np.concatenate(sites)).tolist()


def test_a_table_that_is_too_small_says_so():
    table = _Table(16, 0)
    assert table.peeled(table.of(np.arange(100.0).view(np.uint64))) is None
