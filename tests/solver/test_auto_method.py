import pytest

from peerd.solver.auto_method import Profile, choose_method
from peerd.solver.settings import SolverConfig


@pytest.mark.parametrize(
    ("size", "rows", "round_trip_s", "faster"),
    [
        (100, 1000, 0.001, "newton"),
        (100, 250, 0.2, "newton"),
        (664, 1250, 0.001, "lbfgs"),
        (664, 312, 0.02, "lbfgs"),
        (664, 1250, 0.06, "lbfgs"),
        (664, 1250, 0.2, "newton"),
    ],
)
async def test_the_faster_method_on_the_benchmarks_problems(size, rows, round_trip_s, faster):
    async def timed():
        return round_trip_s

    profile = Profile(size, rows=rows, entries=rows * (size - 1))
    assert (await choose_method(SolverConfig(), profile, False, timed))[0] == faster
