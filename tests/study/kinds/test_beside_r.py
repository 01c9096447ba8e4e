"""Each kind's numbers are R's on the pooled rows, however those are divided."""

import functools

import numpy as np
import pytest

from tests.study.kinds.cohorts import BOOKS, cells, close, divided, done, rows_of, study_of
from tests.support import r

CASES = [("colon", "in turn"), ("lung", "unevenly"), ("lung", "whole"), ("pbc", "by age")]
each_case = pytest.mark.parametrize(("name", "how"), CASES)
EVENTS = {"colon": "status == 1", "lung": "status == 2", "pbc": "status == 2"}
GROUPS = {"colon": "rx", "lung": "sex", "pbc": "trt"}
NUMBERS = {"colon": ["age", "nodes"], "lung": ["loss", "cal"], "pbc": ["bili", "chol"]}
FACTORS = {"colon": "differ", "lung": "ecog", "pbc": "stage"}


def in_r(name, script, rows=None):
    factors = "".join(
        f"d${key} <- factor(d${key}, c({', '.join(map(repr, entry['levels']))}))\n"
        for key, entry in BOOKS[name].items()
        if "levels" in entry
    )
    return r.numbers(factors + script, rows_of(name) if rows is None else rows)


def ask(name, how, *requests):
    return done(study_of(divided(name, how), BOOKS[name]), *requests)


def as_floats(values):
    return np.array(list(values), float)


@each_case
def test_flow(name, how):
    steps = ["age >= 50", f"{NUMBERS[name][1]} > 3", "time > 100"]
    (answer,) = ask(name, how, {"kind": "flow", "where": steps})
    left = [len(rows_of(name).query(" and ".join(["age > 0", *steps[:n]]))) for n in range(4)]
    assert answer.table["step"].tolist() == ["all", *steps]
    assert answer.table["rows"].tolist() == left and answer.rows == left[-1]
    assert answer.table["excluded"].tolist() == [0, *-np.diff(left)]


@each_case
def test_describe(name, how):
    by, factor, numbers = GROUPS[name], FACTORS[name], NUMBERS[name]
    script = f"""d <- d[!is.na(d${by}), ]; parts <- c(list(d), split(d, d${by}))
    f <- function(x) c(sum(!is.na(x)), sum(is.na(x)), mean(x, na.rm=T), sd(x, na.rm=T),
        quantile(x, 1:3/4, na.rm=T))
    for (x in c{tuple(numbers)}) say(x, sapply(parts, function(p) f(p[[x]])))
    say("counts", sapply(parts, function(p) table(p${factor})))"""
    expected = in_r(name, script)
    (answer,) = ask(name, how, {"kind": "describe", "columns": [*numbers, factor], "by": by})
    found, groups = cells(answer), ["all", *map(str, BOOKS[name][by]["levels"])]
    statistics = ("n", "missing", "mean", "sd", "q25", "median", "q75")
    for column in numbers:
        assert [found[column, "", g, s] for g in groups for s in statistics] == close(
            expected[column]
        )
        plot, values = (
            answer.statistics["histograms"][column],
            rows_of(name).dropna(subset=by)[column],
        )
        assert (
            plot["counts"] == np.histogram(values.dropna(), [-1e9, *plot["edges"], 1e9])[0].tolist()
        )
    levels = list(map(str, BOOKS[name][factor]["levels"]))
    assert [found[factor, x, g, "count"] for g in groups for x in levels] == close(
        expected["counts"]
    )
    if len(groups) == 3:
        _, a, b = expected[numbers[0]].reshape(3, -1)
        _, p, q = (x[1:] / x.sum() for x in expected["counts"].reshape(3, -1))
        spread = (np.diag(p + q) - np.outer(p, p) - np.outer(q, q)) / 2
        smd = answer.statistics["smd"]
        assert smd[numbers[0]] == close(abs(a[2] - b[2]) / np.sqrt((a[3] ** 2 + b[3] ** 2) / 2))
        assert smd[factor] == close(np.sqrt((p - q) @ np.linalg.solve(spread, p - q)))


def test_a_frequency_weight_is_that_many_rows_and_a_sampling_weight_has_no_scale():
    rows = divided("lung", "in turn").assign(w=lambda d: d.age % 4)
    book = BOOKS["lung"] | {"w": {}}
    asked = {"kind": "describe", "columns": ["loss", "ecog"], "by": "sex"}
    sampled = [
        asked | {"derive": {"v": f"w * {scale}"}, "weights": "v", "weight_kind": "sampling"}
        for scale in (1, 0.01)
    ]
    weighted, large, small = map(
        cells, done(study_of(rows, book), asked | {"weights": "w"}, *sampled)
    )
    (repeated,) = done(study_of(rows.loc[rows.index.repeat(rows.w)], book), asked)
    assert weighted == close(cells(repeated))
    used = rows.dropna(subset="loss").query("w > 0")
    variance = np.cov(used.loss, aweights=used.w, ddof=0) * len(used) / (len(used) - 1)
    assert small["loss", "", "all", "sd"] == close(variance**0.5)
    for key in (key for key in large if key[3] in ("mean", "sd", "q25", "median", "q75")):
        assert small[key] == close(large[key])


@each_case
def test_survival(name, how):
    left, times = f"Surv(time, {EVENTS[name]})", [0, 90, 365, 400.5, 700]
    script = f"""times <- c{tuple(times)}; one <- survfit({left} ~ 1, d)
    each <- survfit({left} ~ {GROUPS[name]}, d)
    f <- function(name, m) with(summary(m, times), say(name, n.risk, n.event, surv, lower, upper))
    f("one", one); f("each", each)
    say("median", t(summary(each)$table[, 7:9]))
    s <- survdiff({left} ~ {GROUPS[name]}, d); say("test", s$chisq, length(s$n) - 1, s$pvalue)"""
    expected = in_r(name, script)
    asked = (
        {"kind": "survival", "formula": f"{left} ~ {x}", "times": times} for x in (1, GROUPS[name])
    )
    one, each = ask(name, how, *asked)
    for key, answer in (("one", one), ("each", each)):
        assert np.concatenate(list(answer.table.values())[2:]) == close(expected[key])
    medians = each.statistics["groups"].values()
    found = as_floats(x[key] for x in medians for key in ("median", "conf_low", "conf_high"))
    assert found == close(expected["median"])
    assert list(each.statistics["log_rank"].values()) == close(expected["test"])
    assert set(one.table["group"]) == {"all"} and "log_rank" not in one.statistics


@pytest.mark.parametrize(("name", "how"), CASES)
def test_proportional_hazards(name, how):
    formula = f"Surv(time, {EVENTS[name]}) ~ age * sex + {FACTORS[name]} + {NUMBERS[name][0]}"
    rows = (
        divided(name, how)
        .query("ecog != 3" if name == "lung" else "age > 0")
        .assign(w=lambda d: 1 + d.age % 3)
    )
    script = f"""d <- droplevels(d); f <- {formula} + strata(site)
    say("plain", t(cox.zph(coxph(f, d))$table))
    say("sampled", t(cox.zph(coxph(f, d, weights=w+0))$table))"""
    expected = in_r(name, script, rows)
    sampled = {"formula": formula, "weights": "w", "weight_kind": "sampling"}
    answers = done(study_of(rows, BOOKS[name] | {"w": {}}), formula, sampled)
    for key, answer in zip(("plain", "sampled"), answers, strict=True):
        tests = answer.statistics["proportional_hazards"]
        assert [x for test in tests.values() for x in test.values()] == close(expected[key])
        assert list(tests)[-2:] == ["age:sex", "GLOBAL"]


@each_case
def test_compare(name, how):
    first, second = NUMBERS[name]
    sides = ["age", f"age + {second}", f"age * {second} + {first} + {GROUPS[name]}"]
    lefts = {
        "logistic": f"I({EVENTS[name]})",
        "linear": "time",
        "cox": f"Surv(time, {EVENTS[name]})",
    }
    script = f"""d <- na.omit(d[c("age", "time", "status", "site", "{first}", "{second}",
        "{GROUPS[name]}")]); say("rows", nrow(d))
    fits <- list(logistic = function(f) glm(f, binomial, d), linear = function(f) lm(f, d),
        cox = function(f) coxph(update(f, . ~ . + strata(site)), d))
    f <- function(n, l) {{m <- lapply(paste(l, "~", c{tuple(sides)}),
        function(x) fits[[n]](as.formula(x))); say(n, sapply(m, logLik), sapply(m, AIC)); m}}
    """ + "\n".join(f'{model} <- f("{model}", "{left}")' for model, left in lefts.items())
    script += """
    a <- do.call(anova, c(logistic, test = "LRT")); say("test", unlist(a[-1, c(4, 3, 5)]))"""
    expected = in_r(name, script, divided(name, how))
    asked = (
        {"kind": "compare", "model": model, "formulas": [f"{left} ~ {x}" for x in sides]}
        for model, left in lefts.items()
    )
    answers = dict(zip(lefts, ask(name, how, *asked), strict=True))
    for model, answer in answers.items():
        table = answer.table
        assert [*table["log_likelihood"], *table["aic"]] == close(expected[model])
        assert table["statistic"] == close([np.nan, *2 * np.diff(expected[model][:3])])
        assert answer.rows == expected["rows"]
    table = answers["logistic"].table
    assert np.ravel([table[key][1:] for key in ("statistic", "df", "p_value")]) == close(
        expected["test"]
    )


def test_compare_gamma_models():
    script = """g <- function(f) glm(f, Gamma("log"), d, epsilon = 1e-15)
    say("p", anova(g(bili ~ age), g(bili ~ age + albumin), test = "LRT")[2, 5])"""
    asked = {
        "kind": "compare",
        "model": "gamma",
        "formulas": ["bili ~ age", "bili ~ age + albumin"],
    }
    (answer,) = ask("pbc", "in turn", asked)
    assert np.log(answer.table["p_value"][1]) == close(np.log(in_r("pbc", script)["p"][0]))


def test_models_that_are_not_nested_get_no_test_and_are_told_why():
    sides = ["age", "spline(age, 4)", "age", "loss + sex", "cal + sex"]
    asked = {"kind": "compare", "model": "linear", "formulas": [f"time ~ {x}" for x in sides]}
    (answer,) = ask("lung", "in turn", asked)
    assert answer.table["df"] == close([np.nan, 2, 2, np.nan, np.nan])
    assert answer.table["statistic"][1] == answer.table["statistic"][2]
    assert [text for text in answer.warnings if "not nested" in text] == [
        f"model {at + 1} has no test against model {at}: they are not nested, since only one "
        f"has the term '{term}'. Compare their AIC"
        for at, term in ((3, "age"), (4, "loss"))
    ]


@pytest.mark.parametrize(
    ("name", "how", "formula", "term"),
    [
        ("colon", "in turn", "status ~ rx + nodes", "nodes"),
        ("lung", "in turn", "Surv(time, status == 2) ~ sex + age", "sex"),
        ("pbc", "by age", "Surv(time, status == 2) ~ log(bili) + age", "log(bili)"),
    ],
)
def test_by_site(name, how, formula, term):
    r.needs("metafor")
    fitter = "coxph(f, p)" if "Surv" in formula else "glm(f, binomial, p, epsilon = 1e-14)"
    script = f"""f <- {formula}; fits <- lapply(split(d, d$site), function(p) {fitter})
    at <- which(startsWith(names(coef(fits[[1]])), "{term}"))
    y <- sapply(fits, function(m) coef(m)[at]); v <- sapply(fits, function(m) vcov(m)[at, at])
    m <- metafor::rma(y, v, control = list(threshold = 1e-14, tol = 1e-12))
    say("table", y, m$b, sqrt(v), m$se); say("weight", weights(m), 100)
    say("rest", m$tau2, m$I2, m$QE, m$ci.lb)"""
    expected = in_r(name, script, divided(name, how))
    (answer,) = ask(name, how, {"kind": "by_site", "formula": formula, "term": term})
    table, figures = answer.table, [answer.statistics[key] for key in ("tau2", "i2", "q")]
    assert [*table["estimate"], *table["std_error"]] == close(expected["table"])
    assert table["weight"] == close(expected["weight"]) and table["site"][-1] == "pooled"
    assert [*figures, table["conf_low"][-1]] == close(expected["rest"])


def test_a_site_whose_own_term_is_not_determined_or_means_something_else_is_shown_as_such():
    rows = divided("colon", "in turn")
    rows = rows.query("not (site == 'site1' and rx == 'Obs' or site == 'site2' and sex == 1)")
    asked = functools.partial(dict, kind="by_site", formula="status ~ rx + sex")
    study = study_of(rows, BOOKS["colon"])
    arm, sex = done(study, asked(term="rx=Lev+5FU"), asked(term="sex"))
    assert arm.table["note"].tolist() == ["not determined", "", "", ""]
    assert sex.table["note"].tolist() == ["", "not determined", "", ""]
    assert np.isnan(arm.table["estimate"]).tolist() == [True, False, False, False]
    assert arm.rows == (rows.site != "site1").sum()


SCORES = {
    "logistic": """g <- function(...) coef(glm(..., binomial, p, epsilon = 1e-14))
    c(concordance(y ~ lp, p)$concordance, mean((p$y - plogis(p$lp))^2), g(y ~ lp)[2],
        g(y ~ offset(lp)))""",
    "linear": """e <- p$y - p$lp
    c(1 - sum(e^2) / sum((p$y - mean(p$y))^2), sqrt(mean(e^2)), coef(lm(y ~ lp, p))[2], mean(e))""",
    "poisson": """g <- function(...) glm(..., poisson, p, epsilon = 1e-14)
    c(deviance(g(y ~ 0 + offset(lp))) / nrow(p), sqrt(mean((p$y - exp(p$lp))^2)),
        coef(g(y ~ lp))[2], coef(g(y ~ offset(lp))))""",
    "cox": """f <- y ~ lp + strata(site)
    c(concordance(f, p, reverse = TRUE)$concordance, coef(coxph(f, p)))""",
}


@pytest.mark.parametrize(
    ("name", "how", "model", "formula"),
    [
        ("colon", "in turn", "logistic", "status ~ rx + nodes + age"),
        ("colon", "by age", "poisson", "status ~ rx + nodes + offset(log(time))"),
        ("lung", "in turn", "cox", "Surv(time, status == 2) ~ sex + age + loss"),
        ("pbc", "in turn", "linear", "albumin ~ log(bili) + stage + chol"),
        ("pbc", "by age", "logistic", "hepato ~ log(bili) * sex"),
    ],
)
def test_validate(name, how, model, formula):
    family = {"logistic": "binomial", "linear": "gaussian"}.get(model, model)
    fitter = f"glm(f, {family}, t, epsilon = 1e-14)"
    fitter = "coxph(update(f, . ~ . + strata(site)), t)" if model == "cox" else fitter
    predictor = "model.matrix(f, p)[, -1] %*% coef(m)" if model == "cox" else "predict(m, p)"
    script = f"""f <- {formula}; d <- d[complete.cases(d[all.vars(f)]), ]
    d$y <- model.response(model.frame(f, d)); d$lp <- 0
    for (s in unique(d$site)) {{t <- d[d$site != s, ]; p <- d[d$site == s, ]; m <- {fitter}
    d$lp[d$site == s] <- {predictor}}}
    score <- function(p) {{{SCORES[model]}}}
    say("scores", sapply(c(split(d, d$site), list(d)), function(p) c(nrow(p), score(p))))"""
    expected = in_r(name, script, divided(name, how))["scores"]
    (answer,) = ask(name, how, {"kind": "validate", "formula": formula, "model": model})
    found = np.column_stack(list(answer.table.values())[1:-1])
    expected = expected.reshape(found.shape)
    if model == "logistic":  # the AUC of all sites together comes from bins
        assert found[-1, 1] == pytest.approx(expected[-1, 1], abs=1e-3)
        found[-1, 1] = expected[-1, 1]
    assert found == close(expected) and answer.table["site"][-1] == "all"
    if model != "cox":
        plot, target = answer.statistics["calibration"], formula.split()[0]
        used = rows_of(name).dropna(subset=[x for x in BOOKS[name] if x in formula])
        assert np.dot(plot["rows"], plot["observed"]) == close(used[target].sum())
        assert model == "poisson" or (np.diff(plot["predicted"]) > 0).all()
