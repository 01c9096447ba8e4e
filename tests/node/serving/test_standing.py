"""Standing sites in the simulator: what is answered, held and recorded. The data is made up."""

import asyncio
import sqlite3

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from peerd import InputError
from peerd.node.serving import office
from tests.simulator.links import Weather
from tests.simulator.standing import Standing
from tests.simulator.swarm import Swarm
from tests.study.test_formulas import divided, patients

COLUMNS = {name: {} for name in ("age", "dose", "n", "y", "years", "visits")}
COLUMNS |= {"sex": {"levels": ["f", "m"]}, "ward": {"levels": ["a", "b", "c"]}}
COLUMNS |= {"grade": {"levels": [1, 2, 3, 4]}, "ill": {"range": [0, 1]}}
ROWS = patients()
FORMULA = "ill ~ age + sex"
ENDLESS = {
    "formula": FORMULA,
    "method": "gd",
    "step": 1e-9,
    "tolerance": 0,
    "max_iterations": 10**9,
}
TINY = {"model": "linear", "formula": "y ~ 1", "where": f"dose >= {np.sort(ROWS.dose)[-6]}"}


def study(**settings):
    return Standing(divided(ROWS), COLUMNS, **settings)


def assert_right(answer, formula=FORMULA, rows=ROWS):
    assert answer.status == "done", answer.message
    right = smf.logit(formula, rows).fit(disp=0, tol=1e-12)
    assert answer.rows == len(rows)
    assert_allclose(np.sort(answer.table["estimate"]), np.sort(right.params), rtol=1e-6)


LAYOUTS = {
    "a relay": {},
    "two relays": {"relays": 2},
    "a mesh": {"relays": 0},
    "a line": {"relays": 0, "network": {"topology": "line"}},
    "bad weather": {"weather": Weather(loss=0.1, duplication=0.05, reordering=0.1)},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_pooled_answer(layout):
    sites = study(**LAYOUTS[layout])
    first, second = sites.answers(
        FORMULA, {"formula": "ill ~ dose * ward", "method": "lbfgs", "tolerance": 1e-9}
    )
    assert_right(first)
    assert_right(second, "ill ~ dose * ward")
    assert sites.events(2, first.request) == ["asked", "released"]
    assert (sites.servers[1].links.bytes_sent[1] > 0) == (not sites.relays)


@pytest.mark.parametrize("count", [1, 2])
def test_fewer_sites_than_masks_need(count):
    assert_right(*Standing(divided(ROWS, cuts=[0.5][: count - 1]), COLUMNS).answers(FORMULA))


KINDS = [
    {"formula": "grade ~ age + sex"},
    {"model": "linear", "formula": "y ~ spline(age, 4) * sex", "weights": "n"},
    {"model": "ridge", "formula": "y ~ age + ward", "l2": "cv"},
    {
        "model": "poisson",
        "formula": "visits ~ age",
        "exposure": "years",
        "standard_errors": "robust",
    },
    {"model": "gamma", "formula": "dose ~ 0 + ward"},
    {"formula": "Surv(years, ill) ~ age + strata(sex)"},
    {"formula": "ill ~ age + dose + ward", "l1": "cv"},
    {"formula": FORMULA, "l1": 0.01, "l2": 0.01, "method": "lbfgs"},
    {"formula": FORMULA, "l2": 0.1, "method": "gd"},
    {
        "formula": FORMULA,
        "l2": 0.1,
        "method": "paper",
        "epsilon": 1e-6,
        "max_iterations": 50,
        "tolerance": 0,
    },
    {"target": "ill", "features": ["age", "ward"]},
]


def test_every_family_method_and_penalty_is_as_in_a_one_off_run():
    sites = study()
    for settings, answer in zip(KINDS, sites.run(lambda: sites.ask_all(KINDS)), strict=True):
        solver = {
            k: v
            for k, v in settings.items()
            if k in ("method", "epsilon", "max_iterations", "tolerance")
        }
        problem = {k: v for k, v in settings.items() if k not in solver}
        right = Swarm(divided(ROWS), problem, solver, columns=COLUMNS).run().outcomes[1].model
        assert answer.status == "done", (settings, answer.message)
        assert_allclose(answer.model.x, right.x, rtol=1e-4, atol=1e-5, err_msg=str(settings))
        assert answer.model.fill is None


def test_asking_again_runs_nothing_until_some_sites_data_changes():
    sites, more = study(), patients(5, 40)

    async def scenario():
        first, again = await sites.ask(FORMULA), await sites.ask(FORMULA)
        assert (again.request, again.model.x.tobytes()) == (first.request, first.model.x.tobytes())
        assert [line.rule for line in sites.states[1].lines()][-1] == "as before"
        sites.replace_data(3, ROWS.iloc[:0])
        refused = await sites.ask(FORMULA)
        assert (refused.status, refused.exit_code) == ("refused", 5)
        assert "site3 refused it: its data cannot be used" in refused.message
        sites.replace_data(3, more)
        return await sites.ask(FORMULA)

    assert_right(sites.run(scenario), rows=pd.concat([*divided(ROWS)[:2], more]))


def test_data_that_changes_during_the_first_reading_is_read_again():
    sites = Standing([ROWS[:100]], COLUMNS, job_s=1.0)

    async def scenario():
        await asyncio.sleep(0.5)
        sites.servers[1].reload()
        await sites.servers[1].is_up.wait()
        sites.shards[0] = ROWS
        return await sites.ask(FORMULA)

    assert sites.run(scenario).rows == len(ROWS)


def test_a_held_answer_needs_every_objecting_site_and_no_other():
    lax = {"release": {"min_rows": 5}}
    sites = study(policies={1: lax})

    async def scenario():
        held = await sites.ask(TINY)
        assert (held.status, held.rows, held.table) == ("held", None, {})
        assert "held by site2, site3: rows: too few" in held.message
        assert not office.undecided(sites.states[1])
        sites.decide(2, held.request)
        assert "held by site3:" in (await sites.ask(TINY)).message
        assert not any("released" in sites.events(site) for site in sites.sites)
        await sites.restart(1, 2, 3)
        waiting = asyncio.create_task(sites.ask(TINY, wait_s=100))
        await asyncio.sleep(20)
        sites.decide(3, held.request[:6])
        return await waiting

    answer = sites.run(scenario)
    assert_allclose(answer.table["estimate"], ROWS.nlargest(6, "dose").y.mean())
    assert [e for e in sites.events(2) if e != "asked"] == ["held", "approved", "released"]


def test_a_denial_stands_until_it_is_taken_back():
    sites = study()
    (held,) = sites.answers(TINY)
    sites.decide(2, held.request, approves=False)  # while no daemon runs
    for refused in sites.answers(TINY, TINY):
        assert refused.status == "refused" and "site2 refused it: a person" in refused.message
    sites.run(lambda: asyncio.sleep(1))
    assert not office.undecided(sites.states[1])
    sites.decide(2, held.request)
    assert sites.answers(TINY)[0].status == "held"
    with pytest.raises(InputError, match="is not the name of one waiting request"):
        sites.decide(2, "0123456789")


def test_under_approve_all_a_plan_is_one_decision_and_nothing_runs_before_it():
    sites, plan = study(policies={2: {"release": {"approve": "all"}}}), [FORMULA, "ill ~ age", TINY]

    async def scenario():
        waiting = await sites.ask_all(plan)
        assert {answer.status for answer in waiting} == {"held"}
        assert not sites.states[1].one("select count(*) from answers")
        sites.decide(2, waiting[1].request)
        return await sites.ask_all(plan)

    assert [answer.status for answer in sites.run(scenario)] == ["done", "done", "held"]


def test_after_twenty_holds_all_wait_and_a_plan_cannot_outrun_that():
    sites = study(analysts=2)
    probes = [{**TINY, "derive": {"k": f"y + {at}"}, "formula": "k ~ 1"} for at in range(25)]

    async def scenario():
        answers = await sites.ask_all(probes)
        assert sum("rows: too few" in answer.message for answer in answers) == 20
        assert sum("holds: so many" in answer.message for answer in answers) == 5
        assert "holds: so many" in (await sites.ask(FORMULA)).message
        assert_right(await sites.ask(FORMULA, sites.analyst_ids[1]))
        sites.started_s += 86_400
        assert_right(await sites.ask("ill ~ age"), "ill ~ age")

    sites.run(scenario)


@pytest.mark.parametrize(
    ("policy", "settings", "cause"),
    [
        ({"release": {"analysts": ["nobody"]}}, {}, "does not list this analyst"),
        ({"columns": ["ill", "age"]}, {}, "does not allow the column 'sex'"),
        ({"min_rows": 150}, {}, "one of its guards"),
        ({"masked": True}, {"method": "paper", "epsilon": 0.1}, "demands masks"),
        (
            {"limits": {"max_request_bytes": 200}},
            {"where": "age > 1" + " " * 200},
            "max_request_bytes",
        ),
        ({"limits": {"max_plan": 1}}, {}, "max_plan"),
        ({"limits": {"max_queue": 1}}, {}, "max_queue"),
        (
            {"limits": {"max_memory_mb": 1}},
            {"formula": "ill ~ ward * grade * spline(age, 7) * sex"},
            "max_memory_mb",
        ),
        ({"limits": {"max_seconds": 2}}, ENDLESS, "more than 2 s"),
    ],
)
def test_a_refusal_names_the_site_and_its_rule(policy, settings, cause):
    sites = study(policies={2: policy})
    answer, _ = sites.run(lambda: sites.ask_all([{"formula": FORMULA, **settings}, "ill ~ 1"]))
    assert answer.status == "refused" and answer.message.startswith("site2 refused it")
    assert cause in answer.message
    assert sites.events(2, answer.request) == ["asked", "refused"]


def test_a_request_fails_alone_and_names_no_row():
    sites = study()
    bad = [
        {"model": "poisson", "formula": "I(visits - 3 * (ward = 'c')) ~ age"},
        {"formula": FORMULA, "max_iterations": 1},
        {"formula": "ill ~ sex", "where": "sex = 'f'"},
    ]
    *failed, good = sites.run(lambda: sites.ask_all([*bad, FORMULA]))
    assert [(a.status, a.exit_code) for a in failed] == [
        ("failed", 2),
        ("failed", 4),
        ("failed", 2),
    ]
    assert "do not suit the model" in failed[0].message and "row " not in failed[0].message
    assert "only one level" in failed[2].message
    assert_right(good)


def test_long_requests_starve_no_short_one_and_cancelling_reaches_the_sites():
    sites = study(policy={"limits": {"max_running": 2}}, analysts=2)

    async def scenario():
        long = asyncio.create_task(sites.ask_all([ENDLESS | {"memory": at} for at in range(1, 6)]))
        await asyncio.sleep(1)
        assert sites.servers[1].status().requests == {"running": 2, "queued": 3}
        assert_right(await sites.ask(FORMULA, sites.analyst_ids[1]))
        assert_right(await sites.ask(FORMULA))
        long.cancel()
        await asyncio.gather(long, return_exceptions=True)
        await asyncio.sleep(0.1)
        assert [sites.servers[site].status().requests for site in sites.sites] == [{}] * 3

    sites.run(scenario)
    assert sites.events(3).count("cancelled") == 5


def test_an_absent_site_is_named_and_gets_the_request_after_the_analyst_has_left():
    sites = study()

    async def scenario():
        await sites.kill(2)
        answer = await sites.ask(FORMULA, wait_s=10)
        assert (answer.status, answer.exit_code) == ("failed", 3)
        assert "waiting for site2 (it does not answer)" in answer.message
        await sites.kill(sites.analyst)
        sites.start(2)
        await asyncio.sleep(20)
        assert all(sites.events(site) == ["asked", "released"] for site in sites.sites)
        sites.start(sites.analyst)
        return await sites.ask(FORMULA)

    assert_right(sites.run(scenario))


@pytest.mark.parametrize("after_s", [0, 0.03])
def test_a_full_disk_stops_releases_and_not_the_daemon(after_s, monkeypatch):
    sites = study()

    def full(changes):
        raise sqlite3.OperationalError("database or disk is full")

    async def scenario():
        await sites.ask("ill ~ 1")
        asked = asyncio.create_task(sites.ask(FORMULA, wait_s=10))
        await asyncio.sleep(after_s)
        with monkeypatch.context() as patch:
            patch.setattr(sites.states[2], "write", full)
            assert "site2 (it cannot write its record)" in (await asked).message
            assert sites.servers[2].status().phase == "full disk"
        return await sites.ask(FORMULA)

    assert_right(answer := sites.run(scenario))
    assert "released" in sites.events(2, answer.request)


def test_the_record_cannot_be_changed():
    sites = study()
    sites.answers(FORMULA)
    for statement in ("delete from record", "update record set event = ''"):
        with pytest.raises(sqlite3.IntegrityError, match="append-only"):
            sites.states[1].db.execute(statement)
