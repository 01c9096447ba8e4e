"""Which clusters a standing site takes, and when it holds a fit over them."""

import pytest

from peerd import InputError
from peerd.study.analyses import question_of
from tests.study.visits import ONE, VISITS, check_of, study

LINE = {"formula": "y ~ x", "model": "linear"}
COX = {"formula": "Surv(days, died) ~ x", "model": "cox"}


@pytest.mark.parametrize(
    "settings",
    [
        {"cluster": "g", "derive": {"g": ONE}},
        {"cluster": "n", "derive": {"n": ONE}},
        {"cluster": "x", "derive": {"x": ONE}},
        {"cluster": "site", "derive": {"site": ONE}},
        {"formula": "y ~ x + (1 | g)", "derive": {"g": ONE}},
    ],
)
def test_a_computed_cluster_is_refused(settings):
    with pytest.raises(InputError, match="is computed, and standing sites take only a column"):
        question_of("fit", LINE | settings, study().config.study)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"cluster": "ward"}, "done"),
        ({"cluster": "blood"}, "count"),
        ({"cluster": "patient", "where": "n between 15 and 24"}, "done"),
        (
            {"cluster": "patient", "where": "n between 15 and 24", "formula": "y ~ spline(x, 6)"},
            "count",
        ),
        ({"cluster": "site"}, "done"),
        ({"formula": "y ~ x + (1 | patient)"}, "done"),
        ({"formula": "y ~ x + (1 | site)"}, "done"),
        ({"cluster": "site", "where": "n < 44"}, "count"),
        ({"cluster": "site", "where": "n < 40"}, "by_site"),
    ],
)
def test_few_clusters_must_each_have_enough_people_and_sites_must_be_three(settings, expected):
    (answer,) = study().answers(LINE | settings)
    assert check_of(answer) == expected
    assert expected == "done" or f"{expected}: '{settings['cluster']}'" in answer.message


def test_a_site_without_events_is_no_cluster():
    rows = VISITS.assign(died=VISITS.died * (VISITS.n < 40))
    assert check_of(study(rows=rows).answers(COX | {"cluster": "site"})[0]) == "by_site"


def test_sites_that_show_their_own_results_may_be_two_clusters():
    sites = study(policy={"release": {"by_site": True}})
    assert check_of(sites.answers(LINE | {"cluster": "site", "where": "n < 40"})[0]) == "done"


def test_only_the_site_with_the_higher_count_objects():
    sites = study(policies={2: {"release": {"min_count": 21}}})
    (answer,) = sites.answers(LINE | {"cluster": "ward"})
    assert [bool(sites.states[at].entry(answer.request).objections) for at in sites.sites] == [
        0,
        1,
        0,
    ]
