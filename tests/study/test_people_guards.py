"""With an identifier, ten visits of one patient are one person to every guard."""

import numpy as np
import pytest

from peerd import InputError
from peerd.study.leverage import OwnDesign
from peerd.tables.people import People
from peerd.tables.readers.batch import Coded
from tests.simulator.swarm import Swarm
from tests.study.test_curious import listening
from tests.study.visits import MARK, ONE, PEOPLE, ROWS, VISITS, shards, study

COUNT = {"min_count": 3, "max_leverage": 1}
COX = "Surv(days, died) ~ x"
REFUSALS = {
    "min_rows": ({"min_rows": 21}, {}, "it has 20 people"),
    "max_weights_per_row": ({"max_weights_per_row": 0.05}, {}, "for the 20 people here"),
    "max_leverage": ({"max_leverage": 0.9}, {"formula": "y ~ x + near"}, "single out a person"),
    "a level": (COUNT, {"formula": "y ~ blood"}, "'rare' in only 1 of its people"),
    "a flag": (COUNT, {"formula": f"y ~ I(1.5 * ({ONE}))"}, "in only 1 of its people"),
    "a spread": (COUNT, {"formula": "y ~ rich"}, "spread in at most two of its people"),
    "a filter": (COUNT, {"where": f"not {ONE}"}, "leave out only 1 of its people"),
    "a weight": (COUNT, {"weights": "w", "derive": {"w": "1 - (n = 59)"}}, "0 in only 1 of its"),
    "a stratum": (COUNT, {"formula": f"{COX} + strata(patient)"}, "in only 1 of its people"),
    "a fold": (COUNT, {"l2": "cv", "folds": 8, "cluster": "patient"}, "has only 2 people"),
}


def ends(problem, privacy, columns):
    problem = {"formula": "y ~ x", **problem}
    problem |= {} if "Surv" in problem["formula"] else {"model": "linear"}
    if "cluster" in problem or "patient" in problem["formula"]:
        columns = {"patient": {"levels": list(VISITS.patient.unique())}} | columns
    return Swarm(shards()[1:], problem, privacy=privacy, columns=columns).run().outcomes


@pytest.mark.parametrize("name", REFUSALS)
def test_a_guard_refuses_people_where_it_accepts_as_many_rows(name):
    privacy, problem, cause = REFUSALS[name]
    assert ends(problem, privacy, ROWS)[2].status == "converged"
    with listening() as messages:
        refusal = ends(problem, privacy, PEOPLE)[2]
    with pytest.raises(InputError, match=cause):
        raise refusal
    assert MARK not in refusal.shared and not any(MARK.encode() in m.data for m in messages)


def test_an_unset_guard_only_warns_and_the_fit_is_the_same():
    rows, people = (ends({"where": f"not {ONE}"}, {"masked": "auto"}, x)[2] for x in (ROWS, PEOPLE))
    assert not rows.warnings and "only 1 of its people" in people.warnings[0]
    assert rows.model.x.tolist() == people.model.x.tolist()


@pytest.mark.parametrize("guard", [{"min_rows": 21}, {"min_count": 3}])
def test_tables_are_guarded_even_if_the_identifier_is_not_among_the_allowed_columns(guard):
    policy, request = guard | {"columns": ["blood"]}, {"kind": "describe", "columns": ["blood"]}
    found = [study(x, policies={3: policy}).answers(request)[0].status for x in (ROWS, PEOPLE)]
    assert found == ["done", "refused"]


def test_the_coarsest_identifier_counts_and_a_row_without_it_is_a_person():
    visit = Coded(list("abcde"), np.arange(5, dtype=np.int32))
    patient = Coded(["p", "q"], np.array([0, 0, 1, -1, -1], np.int32))
    assert People.of(5, [visit, patient], True).count() == 4


def test_a_persons_leverage_is_the_largest_eigenvalue_of_their_block_of_the_hat_matrix():
    draw = np.random.default_rng(0)
    numbers, weights = draw.normal(size=(40, 3)), draw.uniform(1, 3, 40)
    groups, codes = draw.integers(0, 2, 40), draw.integers(0, 8, 40)
    design = np.column_stack([numbers, groups, 1 - groups]) * np.sqrt(weights)[:, None]
    hat = design @ np.linalg.pinv(design)
    expected = max(np.linalg.eigvalsh(hat[codes == at][:, codes == at])[-1] for at in range(8))
    found = OwnDesign(numbers, [], weights, groups).largest_leverage(People(40, codes))
    assert found == pytest.approx(expected)
