"""A whole study of R's colon data under the default rules, none of which may be held."""

from tests.simulator.standing import Standing
from tests.support import r

FLAGS = ("sex", "obstruct", "perfor", "adhere", "surg", "node4", "status")
COLUMNS = {name: {"range": [0, 1]} for name in FLAGS} | {
    "rx": {"levels": ["Obs", "Lev", "Lev+5FU"]},
    "age": {"range": [18, 110]},
    "nodes": {"range": [0, 60]},
    "differ": {"levels": [1, 2, 3]},
    "extent": {"levels": [1, 2, 3, 4]},
    "time": {"range": [0, 5000]},
}
DEATH = "Surv(time, status) ~ "
ADJUSTED = "rx + age + sex + obstruct + perfor + adhere + extent + surg"
FULL = ADJUSTED + " + differ + nodes"
BANDS = "case when age < 50 then 'under 50' when age < 65 then '50 to 64' else '65 or more' end"
BURDEN = "case when nodes <= 1 then 'low' when nodes <= 4 then 'middle' else 'high' end"
PROPENSITY = "1 / (1 + exp(1.2 - 0.005 * age + 0.2 * sex))"
INVERSE = f"case when surg = 1 then 1 / ({PROPENSITY}) else 1 / (1 - {PROPENSITY}) end"


def fit(formula, model=None, where=(), derive=None, **settings):
    settings |= {"model": model} if model else {}
    return {"formula": formula, "where": where, "derive": derive or {}, **settings}


ANALYSES = [
    *(fit(DEATH + term) for term in ("rx", "age", "sex", "perfor", "nodes", "differ", "extent")),
    fit("age ~ rx", "linear"),
    fit("nodes ~ rx", "linear"),
    fit("sex ~ rx"),
    fit(DEATH + ADJUSTED),
    fit(DEATH + FULL),
    fit(DEATH + FULL, missing="mean", where="differ is not null"),
    fit(DEATH + "rx", where=["nodes is not null", "differ is not null"]),
    fit(DEATH + "rx + spline(age, 4) + sex"),
    fit(DEATH + "rx + spline(nodes, 3)"),
    fit(DEATH + "rx + spline(age, [45, 60, 72])"),
    fit(DEATH + "rx + log(nodes + 1)"),
    fit(DEATH + "rx + age + I(age ^ 2)"),
    fit(DEATH + "rx * sex + age"),
    fit(DEATH + "rx * node4"),
    fit(DEATH + "rx * age"),
    fit(DEATH + "rx + age + strata(extent)"),
    fit(DEATH + "rx + band", derive={"band": BANDS}),
    fit(DEATH + "rx + burden", derive={"burden": BURDEN}),
    fit(DEATH + "treated + I(age / 10)", derive={"treated": "rx = 'Lev+5FU'"}),
    fit(DEATH + "rx + age + node4", where="sex = 0"),
    fit(DEATH + "rx + age + node4", where="sex = 1"),
    fit(DEATH + "rx + sex + nodes", where="age >= 65"),
    fit(DEATH + "rx + sex + nodes", where="age < 65"),
    fit(DEATH + "rx + age", where="rx != 'Lev'"),
    fit(DEATH + "rx + age", where="time > 365"),
    fit("Surv(least(time, 1826), status = 1 and time <= 1826) ~ rx + age + sex"),
    fit(DEATH + "surg", derive={"w": INVERSE}, weights="w", weight_kind="sampling"),
    fit(DEATH + FULL, l2=0.01),
    fit("status ~ rx"),
    fit("status ~ " + FULL),
    fit("status ~ " + FULL, l1="cv"),
    fit("status ~ rx * sex + spline(age, 3)"),
    fit("early ~ rx + age + node4", derive={"early": "status = 1 and time <= 730"}),
    fit("node4 ~ age + sex + differ + extent"),
    fit("obstruct ~ age + sex + perfor"),
    fit("status ~ rx + age + offset(log(time / 365.25))", "poisson"),
    fit("status ~ rx + sex", "poisson", standard_errors="robust"),
    fit("nodes ~ age + sex + differ", "poisson", standard_errors="robust"),
    fit("log(nodes + 1) ~ age + sex + differ + extent", "linear"),
    fit("least(nodes, 10) ~ age + sex", "linear"),
    fit("nodes ~ I(floor(age / 10))", "linear"),
    fit("age ~ sex * obstruct", "linear"),
    fit("nodes ~ age + sex + extent", "ridge", l2="cv"),
]


def study():
    rows = r.dataset("colon").query("etype == 2")[list(COLUMNS)]
    return Standing([rows[:150], rows[150:500], rows[500:]], COLUMNS)


def test_a_whole_study_is_released():
    answers = zip(ANALYSES, study().answers(*ANALYSES), strict=True)
    assert [(asked, got.message) for asked, got in answers if got.status != "done"] == []


def test_leaving_out_the_two_patients_without_nodes_is_held_since_it_gives_their_sum():
    _, fewer = study().answers(fit("age ~ nodes", "linear"), fit("age ~ log(nodes)", "linear"))
    assert fewer.status == "held" and "nearness: " in fewer.message
