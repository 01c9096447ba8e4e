"""Guards hold for the rows that a filter selects, and the columns that a recipe builds."""

import numpy as np
import pytest

from peerd import InputError
from tests.simulator.swarm import Swarm
from tests.study.test_curious import listening
from tests.study.test_few_rows import GUARDS, NO_GUARD, patients

ONE = f"age = {float(patients(3).age[5])!r}"
OVER_60 = np.sort(patients(3).query("age > 60").age)
OLDEST = np.sort(patients(3).age)[-3:].tolist()


def run(problem, privacy):
    last = patients(3).assign(g=np.where(np.arange(200) % 2, "p", "q"))
    last["c"] = 1 * ((last.g == "p") | (last.index < 3))  # only two rows have both q and 1
    others = [patients(seed).assign(g=["p", "q"] * 100, c=[0, 0, 1, 1] * 50) for seed in (1, 2)]
    others = [frame.assign(age=frame.age + 30 * (frame.index < 50)) for frame in others]
    last.loc[last.index[-21::2], "c"] = 0
    return Swarm([*others, last], {"missing": "drop", **problem}, privacy=privacy).run()


LEAKS = {
    "a few rows selected": (
        {"formula": "y ~ bmi", "where": f"age >= {OLDEST[0]}"},
        "it has 3 rows",
    ),
    "none selected": ({"formula": "y ~ bmi", "where": f"age > {OLDEST[2]}"}, "it has 0 rows"),
    "all but one": ({"formula": "y ~ bmi", "where": f"not {ONE}"}, "leave out only 1"),
    "one made NULL": ({"formula": f"y ~ I(case when not {ONE} then bmi end)"}, "leave out only 1"),
    "a flag": ({"formula": f"y ~ I({ONE})"}, "is '1' in only 1"),
    "a faint step": (
        {"formula": "y ~ x", "derive": {"spike": ONE, "x": "bmi + spike / 1000"}},
        "'spike' is '1' in only 1",
    ),
    "a faint difference": ({"formula": f"y ~ bmi + I(bmi + ({ONE}) / 1e5)"}, "leverage is 1"),
    "a weight": (
        {"formula": "y ~ bmi", "weights": "w", "derive": {"w": f"1 + ({ONE})"}},
        "'w' is '2' in only 1",
    ),
    "a target": ({"formula": f"{ONE} ~ bmi"}, "in only 1"),
    "a cell": ({"formula": "y ~ g * C(c)"}, "'g:c' is 'q:1' in only 2"),
    "a cell of flags": ({"formula": "y ~ I(g = 'p'):c"}, "is '0:1' in only 2"),
    "a product": (
        {"formula": f"y ~ I(greatest(age - 60, 0)):I(greatest({OVER_60[1]} - age, 0))"},
        "in only 1",
    ),
    "knots around a row": (
        {"formula": f"y ~ spline(age, [40, {OLDEST[1]}, 150, 160])"},
        "'spline.* in only 1",
    ),
    "a knot that holds a row": (
        {"formula": "y ~ spline(round(age) * 1000 + bmi, 3)"},
        "made of 2 values of one row",
    ),
}


@pytest.mark.parametrize("name", LEAKS)
def test_a_guard_refuses_before_any_sum_and_without_one_there_is_a_warning(name):
    problem, cause = LEAKS[name]
    with listening() as messages:
        ends = run(problem, GUARDS).outcomes
    assert any("policy refused" in str(end) for end in ends.values())
    assert not any("pool_rows" in message.callers for message in messages)
    with pytest.raises(InputError, match=cause):
        raise ends[3]
    own = run(problem, NO_GUARD).outcomes[3]
    assert any("would fail the usual privacy guards" in text for text in own.warnings)


def test_a_splines_columns_are_checked_once_its_knots_are_known():
    young = patients(3).assign(age=np.append(np.linspace(10, 45, 199), 58))
    shards = [patients(1, 2000), patients(2, 2000), young]
    with listening() as messages:
        ends = Swarm(shards, {"formula": "y ~ spline(age, 5)"}, privacy=GUARDS).run().outcomes
    assert "in only 1 of its rows" in str(ends[3]) and "policy refused" in str(ends[1])
    assert not any("_pool_expanded" in m.callers and m.sender == 3 for m in messages)


def test_an_ordinary_formula_passes():
    problem = {"formula": "y ~ spline(age, 3) + a * b + g * log(dose) + old", "where": "bmi > 22"}
    result = run(problem | {"derive": {"old": "days > 500"}}, GUARDS).result
    assert result.status == "converged" and not [w for w in result.warnings if "privacy" in w]


def test_a_site_that_has_no_value_in_a_column_stands_by():
    shards = [patients(1), patients(2), patients(3).assign(dose=np.nan)]
    problem = {"formula": "y ~ log(dose)", "missing": "drop"}
    assert Swarm(shards, problem, privacy=GUARDS).run().result.model.statistics.rows == 400
    with pytest.raises(InputError, match="min_sites is 3"):
        _ = Swarm(shards, problem, privacy={"min_sites": 3}).run().result
