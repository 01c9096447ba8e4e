"""With an identifier, ten visits of one patient are one person to every release check."""

import msgspec
import numpy as np
import pandas as pd
import pytest

from peerd.network.overlay.sessions import _Session
from peerd.node.serving.state import SiteState
from peerd.study.release.head_counts import Heads, census
from peerd.study.release.nearness import RowSet
from peerd.tables.people import People
from tests.node.serving.test_secrecy import recording
from tests.study.kinds.cohorts import cells
from tests.study.visits import MARK, ONE, PEOPLE, ROWS, VISITS, check_of, shards, study

LINE = {"formula": "y ~ x", "model": "linear"}
CURVE = {"kind": "survival", "formula": "Surv(days, died) ~ 1"}
BLOOD = {"kind": "describe", "columns": ["blood"]}
FLOW = {"kind": "flow", "where": ["x < 100", f"not {ONE}", "n > 9"]}
HOLDS = {
    "the selection": ("rows", LINE | {"where": "n between 15 and 23"}),
    "a level": ("count", LINE | {"formula": "y ~ blood"}),
    "the events": ("count", {"formula": f"Surv(days, {ONE} or n = 1) ~ x"}),
    "a step of a curve": ("count", CURVE | {"times": [5, 50]}),
    "a column": ("dominance", LINE | {"formula": "y ~ rich"}),
    "a difference of columns": ("leverage", LINE | {"formula": "y ~ x + near"}),
}


def both(*requests):
    """The last answer, if rows are counted and if people are."""
    return [study(columns).answers(*requests)[-1] for columns in (ROWS, PEOPLE)]


@pytest.mark.parametrize("name", HOLDS)
def test_a_check_holds_people_where_it_releases_as_many_rows(name):
    check, request = HOLDS[name]
    assert list(map(check_of, both(request))) == ["done", check]


def test_a_table_hides_the_cell_of_one_person():
    rows, people = (cells(x)["blood", "rare", "all", "count"] for x in both(BLOOD))
    assert rows == 10 and np.isnan(people)


def test_a_flow_hides_the_step_of_one_person():
    rows, people = (answer.table["rows"] for answer in both(FLOW))
    assert rows.tolist() == [600, 600, 590, 490] and np.isnan(people[:2]).all()


def test_a_histogram_has_no_bin_of_few_people():
    (answer,) = study().answers({"kind": "describe", "columns": ["age"]})
    (plot,) = answer.statistics["histograms"].values()
    bins = np.searchsorted(plot["edges"], VISITS.age, "right")
    assert answer.rows == 600 and VISITS.n.groupby(bins).nunique().min() >= 5


def test_a_curve_passes_over_the_time_at_which_only_one_person_has_had_events():
    early = VISITS.assign(days=VISITS.days + 20 * (VISITS.n < 59))
    rows, people = (study(x, early).answers(CURVE)[0].table["events"] for x in (ROWS, PEOPLE))
    assert 10 in rows and 10 not in people and sum(rows) == sum(people)


def test_a_selection_is_near_one_that_has_another_person():
    assert list(map(check_of, both(LINE, LINE | {"where": f"not {ONE}"}))) == ["done", "nearness"]


def test_nearness_counts_the_people_whose_rows_differ_though_none_is_left_out():
    fewer = [LINE | {"where": f"n < {first} or x < 0"} for first in (56, 55)]
    assert list(map(check_of, study().answers(LINE, *fewer))) == ["done", "nearness", "done"]


@pytest.mark.parametrize("gains", [True, False])
def test_a_file_that_gains_or_loses_a_person_is_near_its_old_self(gains):
    sites, whole, found = study(), shards()[2], []
    for frame in [whole[:-10], whole][:: 1 if gains else -1]:
        sites.replace_data(3, frame)
        found += sites.answers(LINE)
    assert list(map(check_of, found)) == ["done", "nearness"]


def test_an_identifier_that_never_repeats_changes_no_answer():
    single = VISITS[::8].assign(patient=np.arange(75))
    requests = [
        BLOOD | {"by": "ward"},
        FLOW | {"where": ["n > 9"]},
        CURVE,
        LINE,
        LINE | {"formula": "y ~ blood"},
    ]
    rows, people = (study(x, single).answers(*requests) for x in (ROWS, PEOPLE))
    assert list(map(check_of, rows)) == list(map(check_of, people)) == ["done"] * 4 + ["count"]
    for ours, theirs in zip(rows[:4], people, strict=False):
        pd.testing.assert_frame_equal(pd.DataFrame(ours.table), pd.DataFrame(theirs.table))


def test_no_identifier_is_in_anything_that_a_site_sends():
    requests = [
        LINE | {"cluster": "patient"},
        {"formula": "Surv(days, died) ~ x + strata(patient)"},
        {"formula": "Surv(days, died) ~ x", "cluster": "patient", "where": ONE},
        LINE | {"weights": "near", "cluster": "patient"},
        LINE | {"formula": "y ~ x + (x | patient)"},
    ]
    with recording(_Session, "open") as opened:
        answers = study().answers(*requests)
    assert [answer.status for answer in answers] == ["done", "done", "held", "failed", "done"]
    assert len(opened) > 100 and not any(MARK.encode() in (data or b"") for *_, data in opened)
    assert not any(MARK in f"{vars(answer)}" for answer in answers)


def test_a_state_from_before_people_were_counted_still_holds_what_is_near(tmp_path):
    single = VISITS[::5].assign(patient=np.arange(120))
    sites = study(rows=single)
    sites.states[3] = SiteState(path := tmp_path / "state.sqlite")
    sites.answers(LINE)
    (sets,) = sites.states[3].db.execute("select * from uses").fetchall()
    old = msgspec.msgpack.encode([sets[7], sets[1:7], *sets[8:10], True])
    assert not msgspec.msgpack.decode(old, type=RowSet).is_of_people
    assert sites.states[3].one("select count(*) from versions") == 1  # and so no owners
    sites.states[3].close()
    sites.states[3] = SiteState(path)
    sites.replace_data(3, shards(single)[2].assign(patient=[*range(80, 119), 118])[1:])
    assert check_of(sites.answers(LINE)[0]) == "nearness"
    sites.states[3].close()


def test_a_union_of_cells_is_never_taken_for_more_people_than_it_has():
    draw = np.random.default_rng(0)
    for _ in range(100):
        codes, places, kept = (
            draw.integers(0, 9, 20),
            draw.integers(-1, 6, 20),
            draw.random(6) < 0.5,
        )
        heads = Heads.of(census(People(20, codes, True), places, 6))
        truth = len({*codes[np.append(kept, False)[places]]})
        assert min(truth, 1) <= heads[kept].union().people <= truth
        assert heads.union().people == len({*codes[places >= 0]})
