"""Mixed models on R's data sets, beside lme4 on the pooled rows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from peerd.models.model import Model
from tests.support import r
from tests.support.r_data import codebook, divided, one_off, pooled, rows_of, standing

TIGHT = "optimizer = 'bobyqa', optCtrl = list(rhoend = 1e-10, maxfun = 1e5)"
SAY = """
parts <- as.data.frame(VarCorr(m)); own <- is.na(parts$var2)
say('coef', fixef(m)); say('error', sqrt(diag(as.matrix(vcov(m)))))
say('variances', sort(parts$vcov[own])); say('correlations', c(2, sort(parts$sdcor[!own])))
say('likelihood', logLik(m)); say('aic', AIC(m))
"""


def by_lme4(frames, formula, model="linear", more=""):
    call = f"lmer({formula}, d, control = lmerControl({TIGHT}){more})"
    if model != "linear":
        family, control = model.replace("logistic", "binomial"), f"{TIGHT}, tolPwrss = 1e-13"
        call = f"glmer({formula}, d, {family}, control = glmerControl({control}){more})"
    return r.numbers(f"library(lme4); m <- suppressMessages({call}); {SAY}", pooled(frames))


def assert_like(result, right, rtol, errors):
    table, mixed = result.model.summary(), result.model.statistics.mixed
    assert result.rounds <= 25
    assert_allclose(table["estimate"], right["coef"], rtol=rtol)
    assert_allclose(table["std_error"], right["error"], rtol=errors)
    variances = sorted(mixed.variances.values())
    assert_allclose(variances, right["variances"], rtol=rtol, atol=1e-9 * max(variances))
    assert_allclose([2, *sorted(mixed.correlations.values())], right["correlations"], rtol=rtol)


@pytest.mark.parametrize(
    ("name", "by", "formula", "reml"),
    [
        ("lme4::sleepstudy", "Subject", "Reaction ~ Days + (1 + Days | Subject)", True),
        ("lme4::sleepstudy", "Subject", "Reaction ~ Days + (1 + Days | Subject)", False),
        ("lme4::sleepstudy", "Subject", "Reaction ~ (1 | Subject) + (0 + Days | Subject)", True),
        ("lme4::sleepstudy", "Subject", "Reaction ~ Days + (1 | site) + (1 | Subject)", True),
        ("lme4::Dyestuff", "Batch", "Yield ~ 1 + (1 | Batch)", True),
        ("lme4::Dyestuff2", "Batch", "Yield ~ 1 + (1 | Batch)", True),  # a variance of 0
        ("lme4::Pastes", "batch", "strength ~ 1 + (1 | batch/cask)", True),
        ("MASS::oats", "B", "Y ~ N + V + (1 | site) + (1 | B/V)", False),
        ("datasets::ChickWeight", "Chick", "weight ~ Time * factor(Diet) + (Time | Chick)", True),
        ("datasets::ChickWeight", "Chick", "weight ~ Time + (1 | site)", True),
        ("datasets::Orange", "Tree", "circumference ~ age + (age | Tree)", False),  # singular
        ("survival::pbcseq", "id", "log(bili) ~ day + age + (1 | id)", True),  # with single rows
    ],
)
def test_linear_models(name, by, formula, reml):
    frames = divided(rows_of(name), by)
    right = by_lme4(frames, formula, more=f", REML = {str(reml).upper()}")
    result = one_off(frames, formula, model="linear", **({} if reml else {"reml": False})).result
    assert_like(result, right, 1e-4, 1e-4)
    known = result.model.statistics
    assert_allclose([known.log_likelihood, known.aic], np.r_[right["likelihood"], right["aic"]])


@pytest.mark.parametrize(
    ("name", "by", "formula", "model", "points"),
    [
        ("MASS::bacteria", "ID", "I(y == 'y') ~ trt + week + (1 | ID)", "logistic", 25),
        ("MASS::bacteria", "ID", "I(y == 'y') ~ trt + week + (1 | ID)", "logistic", 1),
        ("MASS::epil", "subject", "y ~ lbase * trt + lage + V4 + (1 | subject)", "poisson", 25),
        ("MASS::epil", "subject", "y ~ lbase + period + (period | subject)", "poisson", None),
        ("survival::pbcseq", "id", "I(bili > 2) ~ albumin + (1 | id)", "logistic", 25),
        (
            "lme4::grouseticks",
            "LOCATION",
            "TICKS ~ factor(YEAR) + (1 | LOCATION/BROOD)",
            "poisson",
            None,
        ),
        (
            "datasets::ChickWeight",
            "Chick",
            "I(weight > 99) ~ I(Time > 9) + (1 | site)",
            "logistic",
            25,
        ),
        ("MASS::OME", "ID", "Correct ~ Loud + offset(log(Trials)) + (1 | ID)", "poisson", 25),
    ],
)
def test_generalised_models(name, by, formula, model, points):
    frames = divided(rows_of(name), by)
    right = by_lme4(frames, formula, model, f", nAGQ = {points or 1}")
    result = one_off(
        frames, formula, model=model, **({"quadrature": 1} if points == 1 else {})
    ).result
    assert_like(result, right, 2e-3, 0.02)
    if model == "logistic" or points != 25:  # where lme4 leaves out no constant
        assert_allclose(result.model.statistics.aic, right["aic"], rtol=1e-6)


def test_weights_are_lme4s_precisions_or_else_copies_of_rows():
    sleep = rows_of("lme4::sleepstudy").assign(w=lambda x: 1 + x.index % 3)
    frames, formula = divided(sleep, "Subject"), "Reaction ~ Days + (Days | Subject)"
    right = by_lme4(frames, formula, more=", weights = w")
    result = one_off(frames, formula, model="linear", weights="w", weight_kind="precision").result
    assert_like(result, right, 1e-4, 1e-4)
    assert_allclose(result.model.statistics.log_likelihood, right["likelihood"])
    copies = [frame.loc[frame.index.repeat(frame["w"])] for frame in frames]
    for model, text in (
        ("linear", formula),
        ("logistic", "I(Reaction > 300) ~ Days + (1 | Subject)"),
    ):
        weighted = one_off(frames, text, model=model, weights="w").result.model
        copied = one_off(copies, text, model=model).result.model
        assert_allclose(weighted.covariance, copied.covariance, rtol=1e-6)
        assert_allclose(weighted.statistics.aic, copied.statistics.aic, rtol=1e-10)


def test_the_table_and_the_populations_prediction_outlast_a_file(tmp_path):
    frames = divided(sleep := rows_of("lme4::sleepstudy"), "Subject")
    formula = "Reaction ~ Days + (Days | Subject)"
    script = f"""m <- lme4::lmer({formula}, d); say('mean', predict(m, re.form = NA))
    v <- lme4::VarCorr(m)$Subject; z <- cbind(1, d$Days); between <- mean(rowSums(z %*% v * z))
    say('icc', between / (between + sigma(m)^2))"""
    right = r.numbers(script, sleep)
    one_off(frames, formula, model="linear").result.model.save(tmp_path / "m.npz")
    figures = (table := (model := Model.load(tmp_path / "m.npz")).summary()).statistics
    assert_allclose(model.predict(sleep[["Days"]]), right["mean"], rtol=1e-9)
    assert_allclose(figures["intraclass correlation"], right["icc"], rtol=1e-4)
    assert_allclose(figures["variance (Subject:Days)"], 35.07, rtol=1e-3)
    assert_allclose(figures["correlation (Subject, Subject:Days)"], 0.0656, rtol=1e-2)
    assert (
        "clusters (Subject) 18" in table.footer() and "intervals are too narrow" in table.notes[-1]
    )


def test_a_variance_of_0_is_a_note():
    frames = divided(rows_of("lme4::Dyestuff2"), "Batch")
    result = one_off(frames, "Yield ~ (1 | Batch)", model="linear").result
    assert result.status == "converged" and result.model.statistics.mixed.variances["Batch"] == 0
    assert any("singular" in note for note in result.model.summary().notes)


def test_standing_sites_fit_and_compare_by_maximum_likelihood():
    frames = divided(sleep := rows_of("lme4::sleepstudy"), "Subject")
    texts = [f"Reaction ~ Days{x}" for x in ("", " + (1 | Subject)", " + (Days | Subject)")]
    slow = [f"I(Reaction > 320) ~ Days + ({x} | Subject)" for x in ("1", "Days")]
    script = f"""library(lme4); m <- lmer({texts[2]}, d); say('coef', fixef(m))
    a <- anova(m, lmer({texts[1]}, d), lm({texts[0]}, d))
    say('test', a$Chisq); say('aic', a$AIC); say('size', a$npar)
    say('slow', anova(glmer({slow[0]}, d, binomial), glmer({slow[1]}, d, binomial))$AIC)"""
    right = r.numbers(script, sleep)
    fit, linear, logistic, apart = standing(
        frames,
        codebook(sleep, "Subject"),
        {"formula": texts[2], "model": "linear"},
        {"kind": "compare", "formulas": texts, "model": "linear"},
        {"kind": "compare", "formulas": slow},
        {"kind": "compare", "formulas": [texts[1], "Reaction ~ (Days | site)"], "model": "linear"},
    )
    assert_allclose(fit.table["estimate"], right["coef"], rtol=1e-9)
    assert list(fit.statistics["variances"]) == ["Subject", "Subject:Days", "residual"]
    assert "Subject (18 clusters)" in fit.methods and "(REML)" in fit.methods
    assert_allclose(linear.table["statistic"][1:], right["test"][1:], rtol=1e-6)
    assert_allclose(linear.table["aic"], right["aic"], rtol=1e-8)
    assert_allclose(linear.table["parameters"], right["size"])
    assert any("boundary" in text for text in linear.warnings)
    assert_allclose(logistic.table["aic"], right["slow"], rtol=1e-3)
    assert any("not nested" in text for text in apart.warnings)
