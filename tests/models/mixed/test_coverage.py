"""A short form of `scripts/measure/mixed.py --coverage`."""

from tests.support.clustered import coverage


def test_intervals_cover_the_truth_95_times_in_100():
    assert 0.93 <= coverage("linear, intercept", range(200), sites=1).mean() <= 0.97
