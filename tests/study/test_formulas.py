"""Fits by formula, beside R and formulaic. The data is made up, or comes with R."""

import itertools
import random
from unittest.mock import patch

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import peerd
from peerd import InputError, Model
from peerd.models.fitting.rows import SiteRows
from tests.simulator.swarm import Crash, Swarm
from tests.support import r

SPLINE = """
rcs <- function(x, k) {
  if (length(k) == 1) k <- quantile(x, seq(c(.1, .05)[1 + (k > 3)], c(.9, .95)[1 + (k > 3)], length = k))
  n <- length(k); p <- function(x) pmax(x, 0)^3
  bend <- function(j) p(x - k[j]) - (p(x - k[n-1]) * (k[n] - k[j]) - p(x - k[n]) * (k[n-1] - k[j])) / (k[n] - k[n-1])
  cbind(x, sapply(1:(n - 2), bend) / (k[n] - k[1])^2)
}
exact <- list(epsilon = 1e-14, maxit = 100)
"""  # noqa: E501


def patients(seed=0, rows=400):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"age": rng.integers(30, 85, rows), "dose": rng.lognormal(1, 0.5, rows)})
    d["sex"], d["ward"] = rng.choice(["f", "m"], rows), rng.choice(["a", "b", "c"], rows)
    d["grade"], d["n"] = rng.integers(1, 5, rows), rng.integers(1, 4, rows)
    risk = (d.age - 55) / 20 + 0.5 * (d.sex == "m") + rng.normal(size=rows)
    d["y"], d["ill"] = 100 + 10 * risk, 1 * (risk > 0.3)
    d["years"] = rng.uniform(100, 3000, rows)
    return d.assign(visits=rng.poisson(d.years / 300 * np.exp(risk / 8)))


def divided(frame, by="ward", cuts=(0.2, 0.55)):
    """Sorted, so that each site lacks some levels."""
    frame = frame.sort_values(by, kind="stable")
    ends = [0, *(int(cut * len(frame)) for cut in cuts), len(frame)]
    return [frame[start:end] for start, end in itertools.pairwise(ends)]


def fit(shards, columns=None, keys=True, **problem):
    return Swarm(shards, problem, columns=columns or {}, keys=keys).run().result


def assert_as_in_r(model, call, frame, prelude=""):
    script = f'{SPLINE}{prelude}\nm <- {call}\nsay("b", coef(m)); say("se", sqrt(diag(vcov(m))))'
    right, table = r.numbers(script + '\nsay("ll", logLik(m))', frame), model.summary()
    assert_allclose(table["estimate"], right["b"], rtol=1e-6)
    assert_allclose(table["std_error"], right["se"], rtol=1e-6)
    assert_allclose(model.statistics.log_likelihood, right["ll"][0], rtol=1e-8)


FITS = {
    "all at once": (
        {
            "formula": "ill ~ spline(age, 4) + sex * ward + log(dose) + heavy",
            "derive": {"load": "dose * n", "heavy": "load > 6"},
            "where": ["age >= 35", "grade in (1, 2, 4)"],
        },
        "glm(ill ~ rcs(age, 4) + sex * ward + log(dose) + I(dose * n > 6), binomial,"
        "subset(d, age >= 35 & grade != 3), control = exact)",
    ),
    "splines in interactions": (
        {
            "model": "linear",
            "formula": "y ~ sex * spline(log(dose), 3) + spline(age, [40, 55, 70])",
        },
        "lm(y ~ sex * rcs(log(dose), 3) + rcs(age, c(40, 55, 70)), d)",
    ),
    "the intercept alone": (
        {"formula": "y > 105 ~ 1"},
        "glm(y > 105 ~ 1, binomial, d, control = exact)",
    ),
    "through the origin": (
        {"model": "linear", "formula": "y ~ 0 + dose + age"},
        "lm(y ~ 0 + dose + age, d)",
    ),
    "a rate for each ward": (
        {
            "model": "poisson",
            "formula": "visits ~ ward - 1 + offset(log(years)) + offset(dose / 9)",
        },
        "glm(visits ~ ward - 1 + offset(log(years) + dose / 9), poisson, d, control = exact)",
    ),
    "odds with no intercept": (
        {"formula": "ill ~ 0 + C(grade) + C(grade):age"},
        "glm(ill ~ 0 + factor(grade) + factor(grade):age, binomial, d, control = exact)",
    ),
    "a reference": (
        {"model": "linear", "formula": "log(y) ~ ward * I(age^2)", "reference": {"ward": "c"}},
        "lm(log(y) ~ relevel(factor(ward), 'c') * I(age^2), d)",
    ),
    "frequency weights": (
        {"model": "linear", "formula": "y ~ spline(dose, 5)", "weights": "n"},
        "lm(y ~ rcs(dose, 5), d[rep(1:nrow(d), d$n), ])",
    ),
    "precision weights": (
        {
            "model": "linear",
            "formula": "y ~ spline(dose, 5)",
            "weights": "w",
            "weight_kind": "precision",
        }
        | {"derive": {"w": "1 / n"}},
        "lm(y ~ rcs(dose, 5), d, weights = 1 / n)",
    ),
    "a site is left empty": (
        {"model": "linear", "formula": "y ~ ward + sex:age", "where": "ward <> 'a'"},
        "lm(y ~ ward + sex:age, subset(d, ward != 'a'))",
    ),
    "derived text": (
        {"model": "linear", "formula": "y ~ band"}
        | {
            "derive": {
                "band": "case when age < 50 then 'young' when age < 70 then 'mid' else 'old' end"
            }
        },
        "lm(y ~ ifelse(age < 50, 'young', ifelse(age < 70, 'mid', 'old')), d)",
    ),
    "no formula": (
        {"model": "linear", "target": "y", "features": ["root", "ward"], "categorical": ["ward"]}
        | {"derive": {"root": "sqrt(dose)"}, "where": "sex = 'f'"},
        "lm(y ~ sqrt(dose) + ward, subset(d, sex == 'f'))",
    ),
}


@pytest.mark.parametrize("name", FITS)
def test_fits_are_rs(name):
    problem, call = FITS[name]
    model = fit(divided(d := patients()), **problem).model
    assert_as_in_r(model, call, d)


@pytest.mark.parametrize("method", ["newton", "lbfgs"])
def test_lungs_status_needs_no_recoding(method):
    lung = r.dataset("lung")
    problem = {"formula": "Surv(time, status = 2) ~ age + sex"}
    solver = {"method": method, "tolerance": 1e-9}
    model = Swarm([lung], problem, solver).run().result.model
    assert_as_in_r(model, "coxph(Surv(time, status == 2) ~ age + sex, d)", lung, "")
    assert model.summary().statistics["events"] == 165


def test_cox_takes_strata_dotted_names_and_gaps():
    lung = r.dataset("lung").assign(site=np.arange(228) * 3 // 228)
    formula = "Surv(time / 365, status = 2) ~ spline(wt.loss, 3) + ph.ecog + age:C(sex)"
    formula += " + strata(sex)"
    shards = [part.drop(columns="site") for _, part in lung.groupby("site")]
    model = fit(shards, formula=formula, missing="drop").model
    call = (
        "coxph(Surv(time, status == 2) ~ rcs(wt.loss, 3) + ph.ecog + age:factor(sex)"
        "+ strata(sex, site), d[complete.cases(d[c('wt.loss', 'ph.ecog')]), ])"
    )
    assert_as_in_r(model, call, lung)


def test_the_table_has_names_joint_tests_and_events():
    d = patients()
    table = fit(divided(d), formula="ill ~ ward * sex + log(dose) + spline(age, 3)").model.summary()
    names = (
        "ward=b ward=c sex=m log(dose) spline(age,3)[1] spline(age,3)[2] ward=b:sex=m ward=c:sex=m"
    )
    assert [term.replace(" ", "") for term in table["term"][1:]] == names.split()
    script = f"""{SPLINE}
    m <- glm(ill ~ ward * sex + log(dose) + rcs(age, 3), binomial, d, control = exact)
    wald <- function(at) coef(m)[at] %*% solve(vcov(m)[at, at], coef(m)[at])
    say("w", wald(2:3), wald(6:7), wald(8:9))
    say("f", unlist(drop1(lm(y ~ ward + age, d), test = "F")["ward", 5:6]))
    say("r2", summary(lm(y ~ 0 + age, d))$r.squared)"""
    right = r.numbers(script, d)
    assert list(table.tests) == ["ward", "spline(age, 3)", "ward:sex"]
    assert_allclose([test["statistic"] for test in table.tests.values()], right["w"], rtol=1e-6)
    assert_allclose(table.tests["ward"]["p_value"], np.exp(-right["w"][0] / 2), rtol=1e-6)
    assert f"events {d.ill.sum()}" in str(table) and "Joint Wald test of ward:sex" in str(table)
    test = fit(divided(d), model="linear", formula="y ~ ward + age").model.summary().tests["ward"]
    assert_allclose([test["statistic"], test["p_value"]], right["f"], rtol=1e-6)
    scores = fit(divided(d), model="linear", formula="y ~ 0 + age").model.statistics.scores
    assert_allclose(scores["R²"], right["r2"], rtol=1e-9)
    counts = fit(divided(d), model="poisson", formula="visits ~ 1").model.statistics.scores
    assert counts["events"] == d.visits.sum()


def random_formula(rng, depth=3):
    if not depth or rng.random() < 0.2:
        return rng.choice(["sex", "ward", "C(grade)", "age", "log(dose)"])
    if (operator := rng.choice("+++::**-^")) == "^":
        terms = " + ".join(rng.sample(["sex", "ward", "age", "log(dose)"], 3))
        return f"({terms})^{rng.randint(2, 3)}"
    return f"({random_formula(rng, depth - 1)} {operator} {random_formula(rng, depth - 1)})"


def design(shards, formula, columns):
    """The rows of all sites as they are built, with any intercept."""
    built, expand = [], SiteRows.expand

    def keeping(self, expansion):
        expand(self, expansion)
        built.append((self.target.copy(), self.matrix.copy()))

    problem = {"model": "linear", "formula": formula, "l2": 1.0}
    with patch.object(SiteRows, "expand", keeping):
        model = Swarm(shards, problem, {"max_iterations": 0}, columns=columns).run().result.model
    target, matrix = (np.concatenate(side) for side in zip(*built, strict=True))
    ones = np.ones((len(target), int(model.extras.expansion.has_intercept)))
    return np.hstack([ones, matrix])[np.argsort(target)], model


def test_random_designs_are_rs_model_matrix():
    d, cases = patients(rows=40).sort_values("y"), {}
    codebook = {name: {} for name in ("age", "dose", "y")} | {"grade": {"range": [0, 9]}}
    codebook |= {"sex": {"levels": ["f", "m"]}, "ward": {"levels": ["none", "a", "b", "c"]}}
    for seed in range(120):
        rng = random.Random(seed)
        formula = f"y ~ {random_formula(rng)}{rng.choice(['', '', ' - 1', ' + 0'])}"
        shards = divided(
            d,
            rng.choice(["ward", "sex", "grade"]),
            sorted(rng.sample(range(1, 10), 2) / np.float64(10)),
        )
        try:
            cases[f"m{seed}"] = formula, design(shards, formula, codebook if seed % 2 else {})[0]
        except InputError as error:
            assert "no term" in str(error)
    lines = (
        f'say("{k}", model.matrix({f.replace("C(", "factor(")}, d))' for k, (f, _) in cases.items()
    )
    right = {}
    lines = list(lines)
    for start in range(0, len(lines), 40):  # R takes only so long a command
        right |= r.numbers("\n".join(lines[start : start + 40]), d)
    assert len(cases) > 110
    for key, (formula, matrix) in cases.items():
        assert_allclose(matrix.ravel("F"), right[key], rtol=1e-13, err_msg=formula)


@pytest.mark.parametrize(
    "formula", ["ward * sex * age", "0 + ward + ward:age", "(sex + ward + dose)**2"]
)
def test_designs_are_formulaics(formula):
    d = patients(rows=60).sort_values("y")
    matrix, model = design(divided(d), f"y ~ {formula.replace('**', '^')}", {})
    right = formulaic.model_matrix(formula, d)
    right.columns = [
        c.replace("[T.", "=").replace("[", "=").replace("]", "") for c in right.columns
    ]
    names = ["Intercept"] * ("Intercept" in right) + model.features
    assert sorted(names) == sorted(right.columns)
    assert_allclose(matrix, right[names].to_numpy(float), rtol=1e-13)


def test_a_wide_design_is_sparse_and_right():
    d = patients(rows=4000).assign(clinic=lambda d: [f"c{i % 150:03}" for i in range(len(d))])
    result = fit(
        divided(d), keys=False, model="linear", formula="y ~ clinic * sex + spline(age, 3)"
    )
    assert_as_in_r(result.model, "lm(y ~ clinic * sex + rcs(age, 3), d)", d)


def test_gaps_are_filled_before_columns_are_built():
    d = patients()
    d.loc[::7, "dose"], d.loc[::11, "ward"] = np.nan, None
    model = fit(
        divided(d, "age"), model="linear", formula="y ~ log(dose) * sex + ward", missing="mean"
    ).model
    prelude = """d$l <- log(d$dose); d$l[is.na(d$l)] <- mean(d$l, na.rm = TRUE)
    d$ward <- factor(ifelse(d$ward == "", "(missing)", d$ward), c("a", "(missing)", "b", "c"))"""
    assert_as_in_r(model, "lm(y ~ l * sex + ward, d)", d, prelude)
    right = r.numbers(f'{prelude}\nsay("p", fitted(lm(y ~ l * sex + ward, d)))', d)["p"]
    assert_allclose(model.predict(d), right, rtol=1e-8)


def test_a_saved_model_predicts_from_raw_columns(tmp_path):
    d, new = patients(), patients(1, 30).assign(age=lambda d: d.age * 1.3)
    problem, call = FITS["all at once"]
    fit(divided(d), **problem).model.save(path := tmp_path / "model.npz")
    assert np.load(path)["format"] == 3
    script = f"""{SPLINE}
    k <- quantile(subset(d, old & age >= 35 & grade != 3)$age, c(.05, .35, .65, .95))
    m <- {call.replace("age, 4", "age, k").replace("d, age", "d, old & age")}
    say("p", predict(m, subset(d, !old), type = "response"))"""
    right = r.numbers(script, pd.concat([d.assign(old=1), new.assign(old=0)]))["p"]
    model, raw = Model.load(path), new[["dose", "n", "ward", "sex", "age"]]
    raw.to_csv(tmp_path / "new.csv", sep=";", decimal=",", index=False)
    for rows in (raw, tmp_path / "new.csv"):
        assert_allclose(model.predict_proba(rows)[:, 1], right, rtol=1e-6)
    assert_allclose(model.predict_proba(raw[3:4])[:, 1], right[3], rtol=1e-6)
    with pytest.raises(InputError, match="no column 'dose'"):
        model.predict(raw.drop(columns="dose"))


def test_only_a_recipe_that_computes_needs_the_new_format(tmp_path):
    problem = {"target": "ill", "features": ["age"], "where": "sex = 'f'"}
    fit(divided(patients()), **problem).model.save(tmp_path / "model.npz")
    assert np.load(tmp_path / "model.npz")["format"] == 1


def test_sites_have_names_in_formulas_filters_and_predictions():
    parts = dict(zip(["west", "east", "north"], divided(d := patients(), "age"), strict=True))
    d = pd.concat(part.assign(site=name) for name, part in parts.items())
    settings = {"model": "linear", "formula": "y ~ site * dose", "where": "site <> 'north'"}
    model = peerd.run_swarm(parts, **settings).model
    assert model.features == ["site=east", "dose", "site=east:dose"]
    call = "lm(y ~ factor(site, c('west', 'east')) * dose, subset(d, site != 'north'))"
    assert_as_in_r(model, call, d)
    east, right = parts["east"], model.predict(d[d.site == "east"])
    assert_allclose([model.predict(east, site="east"), model.predict(east, site=2)], [right] * 2)
    with pytest.raises(InputError, match="depends on the site"):
        model.predict(east)
    with pytest.raises(InputError, match="'nort' is not one of the levels"):
        peerd.run_swarm(parts, **settings | {"where": "site <> 'nort'"})
    effects = peerd.run_swarm(parts, model="linear", formula="y ~ dose", site_effects=True)
    assert list(effects.model.summary()["term"][2:]) == ["site=east", "site=north"]


def test_arrays_beside_a_frame_have_names():
    d = patients()
    shards = [(part[["age", "sex"]], part.y, {"w": part.n}) for part in divided(d)]
    model = fit(shards, model="linear", formula="outcome ~ age * sex", weights="w").model
    assert_as_in_r(model, "lm(y ~ age * sex, d[rep(1:nrow(d), d$n), ])", d)
    with pytest.raises(InputError, match="no named columns"):
        fit([(np.eye(3), [0, 1, 1])], formula="y ~ x0")


@pytest.mark.parametrize("seed", range(12))
def test_a_crash_at_any_moment_changes_nothing(seed):
    problem, shards = FITS["all at once"][0], [None, *divided(patients())]
    calm = Swarm(shards, problem, keys=True).run()
    frames = calm.wires.frames[peer := 1 + seed % 4]
    crash = Crash(peer, frames * (seed + 1) // 14, 3.0, seed % 3 > 0)
    swarm = Swarm(shards, problem, {"checkpoint_interval": 0.01}, keys=True, crashes=(crash,)).run()
    assert swarm.wires.fired["crash"]
    assert_allclose(swarm.result.model.x, calm.result.model.x, rtol=1e-6)


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        ({"formula": "ill ~ agee"}, "no column 'agee'; did you mean 'age'"),
        ({"formula": "ill ~ age", "where": 'sex == "m"'}, "single quotes"),
        ({"formula": "ill ~ age", "where": "age > 200"}, "the selection is empty"),
        ({"formula": "ill ~ age", "where": "age"}, "a filter is a condition"),
        ({"formula": "ill ~ age", "where": "sex > 1"}, "mixed types"),
        ({"formula": "ill ~ log(ward)"}, "mixed types"),
        ({"formula": "ward ~ age", "model": "linear"}, "'ward' is text, and a number is needed"),
        ({"formula": "ill ~ sex", "where": "sex = 'm'"}, "'sex' has only one level"),
        ({"formula": "ill ~ a", "derive": {"a": "b", "b": "age"}}, "'b' is derived later"),
        ({"formula": "ill ~ age", "derive": {"unused": "nobody"}}, "no column 'nobody'"),
        ({"formula": "ill ~ log(grade - 1)"}, "value is missing.*logarithm of 0"),
        ({"formula": "ill ~ spline(n, 5)"}, "knots of 'spline.n, 5.' are not all different"),
        ({"formula": "ill ~ spline(age, 9)"}, "from 3 to 7"),
        ({"formula": "ill ~ spline(age, [3, 2, 1])"}, "rising order"),
        ({"formula": "ill ~ age^2"}, r"write I\(x\^2\)"),
        ({"formula": "ill ~ ."}, "list the columns"),
        ({"formula": "ill ~ ill + age"}, "both sides"),
        ({"formula": "ill ~ poly(age, 2)"}, "'poly' cannot stand here"),
        ({"formula": "ill ~ age + (1 | ward)", "l2": 0.1}, "not supported together"),
        ({"formula": "Surv(ill) ~ age"}, r"write Surv\(time, event\), or Surv\(start"),
        ({"formula": "Surv(years, grade) ~ age"}, r"Surv\(time, status = 2\)"),
        ({"formula": "Surv(years, ill) ~ age", "model": "logistic"}, "is for model 'cox'"),
        ({"formula": "years ~ age", "model": "cox"}, r"needs Surv\(time, event\)"),
        ({"formula": "ill ~ age", "target": "y"}, "in place of problem.target"),
        ({"formula": "ill ~ 0"}, "no term"),
        ({"formula": "age + sex"}, "write the target"),
        ({"formula": "ill ~ " + "*".join("abcdefghijkl")}, "more than 1,000 terms"),
        ({"formula": "ill ~ " + "(" * 51 + "age" + ")" * 51}, "more than 50 deep"),
        ({"formula": "ill ~ C(age):C(dose):C(years)"}, "more than 10,000 columns"),
        ({"formula": "ill ~ age", "where": ["true"] * 201}, "at most 200"),
        ({"target": "ill", "where": "age > 40"}, "'sex' is text.*`categorical`"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_bad_input_names_its_cause(problem, cause):
    with pytest.raises(InputError, match=cause):
        fit(divided(patients()), keys=False, **problem)


def test_what_sql_passes_over_gets_a_warning():
    shards = divided(patients())
    shards[1] = shards[1].assign(sex=shards[1].sex.str.upper())
    settings = {"formula": "ill ~ log(grade - 1)", "where": "sex = 'm'", "missing": "drop"}
    text = "\n".join(peerd.run_swarm(shards, **settings).warnings)
    assert "has 'M', which is not 'm'" in text and "'log(grade - 1)' has no finite value" in text
    assert "peer 2: the data frame has no row that the fit can use" in text
