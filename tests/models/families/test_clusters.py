"""Cluster-robust errors, start times, the negative binomial and ordered classes, beside R."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from peerd.core.errors import InputError
from peerd.models.model import Model
from tests.support import r
from tests.support.r_data import codebook, divided, one_off, pooled, rows_of, standing

EXACT = "control = glm.control(1e-14, 100)"
ROBUST = "say('coef', coef(m)); say('error', sqrt(diag(vcovCL(m, d${}, 'HC0', cadjust = FALSE))))"
SATISFACTION = ["Low", "Medium", "High"]


def assert_like(table, right, rtol):
    assert_allclose(table["estimate"], right["coef"], rtol=rtol)
    assert_allclose(table["std_error"], right["error"], rtol=rtol)


@pytest.mark.parametrize(
    ("name", "by", "formula", "model", "call"),
    [
        ("lme4::sleepstudy", "Subject", "Reaction ~ Days", "linear", "lm({}, d)"),
        (
            "MASS::bacteria",
            "ID",
            "I(y == 'y') ~ trt + week",
            "logistic",
            "glm({}, binomial, d, {})",
        ),
        ("MASS::epil", "subject", "y ~ lbase * trt + lage", "poisson", "glm({}, poisson, d, {})"),
        (
            "datasets::ChickWeight",
            "Chick",
            "weight ~ Time",
            "gamma",
            "glm({}, Gamma('log'), d, {})",
        ),
        ("MASS::epil", "subject", "y ~ lbase + V4", "negative_binomial", "MASS::glm.nb({}, d, {})"),
    ],
)
def test_cluster_robust_errors(name, by, formula, model, call):
    frames = divided(rows_of(name), by)
    right = r.numbers(f"m <- {call.format(formula, EXACT)}; {ROBUST.format(by)}", pooled(frames))
    fitted = one_off(frames, formula, model=model, cluster=by).result.model
    assert_like(table := fitted.summary(), right, 1e-6)
    assert table.statistics["clusters"] == (count := rows_of(name)[by].nunique())
    assert any("too small" in text for text in fitted.statistics.warnings) == (count < 30)


def test_a_cluster_for_each_row_is_the_sandwich_of_rows_for_any_number_of_classes():
    frames = divided(rows_of("datasets::mtcars").assign(car=range(32)))
    by_row, by_car = (
        one_off(frames, "gear ~ mpg", **keys).result.model.covariance
        for keys in ({"standard_errors": "robust"}, {"cluster": "car"})
    )
    assert by_car.shape == (4, 4)
    assert_allclose(by_car, by_row, rtol=1e-9)


def test_one_value_at_two_sites_is_two_clusters():
    frames = divided(rows_of("lme4::sleepstudy"), "Subject")
    again = [frame.assign(Subject=pd.factorize(frame["Subject"])[0]) for frame in frames]
    first, second = (
        one_off(each, "Reaction ~ Days", model="linear", cluster="Subject").result.model
        for each in (frames, again)
    )
    assert second.statistics.clusters == 18
    assert_allclose(second.covariance, first.covariance, rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("survival::heart", "Surv(start, stop, event) ~ age + surgery + transplant"),
        ("survival::cgd", "Surv(tstart, tstop, status) ~ treat + age + steroids + strata(sex)"),
        ("survival::bladder2", "Surv(start, stop, event) ~ rx + number + size"),
    ],
)
def test_start_and_stop(name, formula):
    frames = divided(rows_of(name)[lambda x: x.columns.drop("random", errors="ignore")], "id")
    script = f"""m <- coxph({formula} + strata(site), d, cluster = id, eps = 1e-11)
    say('coef', coef(m)); say('error', sqrt(diag(m$naive.var))); say('robust', sqrt(diag(m$var)))
    say('fit', logLik(m), m$concordance['concordance'])
    say('zph', tail(cox.zph(m)$table[, 1], 1))"""
    right = r.numbers(script, pooled(frames))
    assert_like(table := one_off(frames, formula).result.model.summary(), right, 1e-6)
    figures = [table.statistics[key] for key in ("log-likelihood", "concordance")]
    assert_allclose(figures, right["fit"], rtol=1e-9)
    book = codebook(pooled(frames).drop(columns="site"), "id")
    (answer,) = standing(frames, book, {"formula": formula, "cluster": "id"})
    assert_like(answer.table, right | {"error": right["robust"]}, 1e-6)
    tests = answer.statistics["proportional_hazards"]
    assert_allclose(tests["GLOBAL"]["statistic"], right["zph"], rtol=1e-6)


def test_splitting_a_follow_up_changes_nothing():
    lung = rows_of("survival::lung").assign(start=0.0, died=lambda x: x["status"] == 2)
    frames = divided(lung)
    cut = [
        pd.concat([x.assign(time=x["time"] / 3, died=False), x.assign(start=x["time"] / 3)])
        for x in frames
    ]
    whole = one_off(frames, "Surv(time, died) ~ age + sex").result.model
    split = one_off(cut, "Surv(start, time, died) ~ age + sex").result.model
    assert_allclose(split.coef, whole.coef, rtol=1e-8)
    assert_allclose(split.covariance, whole.covariance, rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("MASS::quine", "Days ~ Eth + Sex * Age"),
        ("lme4::grouseticks", "TICKS ~ cHEIGHT + offset(log(YEAR))"),
    ],
)
def test_negative_binomial(name, formula):
    frames = divided(rows_of(name))
    script = f"""m <- MASS::glm.nb({formula}, d, {EXACT})
    say('coef', coef(m)); say('error', sqrt(diag(vcov(m))))
    say('fit', m$theta, logLik(m), AIC(m), deviance(m))"""
    right = r.numbers(script, pooled(frames))
    table = one_off(frames, formula, model="negative_binomial").result.model.summary()
    assert_like(table, right, 1e-6)
    figures = [table.statistics[key] for key in ("theta", "log-likelihood", "AIC", "deviance")]
    assert_allclose(figures, right["fit"], rtol=1e-6)
    requests = [{"formula": formula, "model": model} for model in ("negative_binomial", "poisson")]
    answer, poisson = standing(frames, codebook(rows_of(name)), *requests)
    assert_like(answer.table, right, 1e-6)
    assert_allclose(answer.statistics["theta"], right["fit"][0], rtol=1e-6)
    assert any('model = "negative_binomial"' in text for text in poisson.warnings)


def test_counts_that_vary_too_little_get_poissons_fit_and_a_note():
    rng = np.random.default_rng(0)
    frames = divided(pd.DataFrame({"x": rng.random(90), "y": rng.binomial(6, 0.6, 90)}))
    ours, plain = (
        one_off(frames, "y ~ x", model=model).result.model
        for model in ("negative_binomial", "poisson")
    )
    assert_allclose(ours.coef, plain.coef, rtol=1e-7)
    assert_allclose(ours.covariance, plain.covariance, rtol=1e-7)
    assert any("theta is infinite" in text for text in ours.statistics.warnings)


def test_ordinal(tmp_path):
    housing, formula = rows_of("MASS::housing"), "Sat ~ Infl + Type + Cont"
    frames = divided(housing)
    script = f"""d$Sat <- factor(d$Sat, c{tuple(SATISFACTION)})
    m <- MASS::polr({formula}, d, Freq, Hess = TRUE, control = list(reltol = 1e-15))
    say('coef', coef(m), m$zeta); say('error', sqrt(diag(vcov(m))))
    say('fit', logLik(m), AIC(m)); say('chances', t(fitted(m)))"""
    right = r.numbers(script, pooled(frames))
    problem = {"model": "ordinal", "weights": "Freq"}
    one_off(frames, formula, classes=SATISFACTION, **problem).result.model.save(tmp_path / "m.npz")
    table = (fitted := Model.load(tmp_path / "m.npz")).summary()
    assert_like(table, right, 1e-4)
    assert table["term"][-2:].tolist() == ["Low|Medium", "Medium|High"]
    assert_allclose([table.statistics[x] for x in ("log-likelihood", "AIC")], right["fit"])
    assert_allclose(fitted.predict_proba(pooled(frames)).ravel(), right["chances"], rtol=1e-5)
    (answer,) = standing(
        frames, codebook(housing, Sat=SATISFACTION), {"formula": formula} | problem
    )
    assert_like(answer.table, right, 1e-4)


def test_ordinal_with_clusters():
    frames = divided(rows_of("lme4::VerbAgg").head(948), "id")
    script = f"""m <- MASS::polr(factor(resp) ~ Anger + Gender, d, Hess = TRUE,
    control = list(reltol = 1e-15, ndeps = rep(1e-5, 4))); {ROBUST.format("id")}
    say('coef', coef(m), m$zeta)"""
    problem = {"model": "ordinal", "cluster": "id", "classes": ["no", "perhaps", "yes"]}
    table = one_off(frames, "resp ~ Anger + Gender", **problem).result.model.summary()
    assert_like(table, r.numbers(script, pooled(frames)), 1e-4)


def test_classes_of_text_need_an_order():
    swarm = one_off(divided(rows_of("MASS::housing")), "Sat ~ Infl", model="ordinal")
    for error in swarm.outcomes.values():
        assert isinstance(error, InputError) and "needs their order" in str(error)
