"""Each family, kind of weight and kind of error, beside R on the pooled rows."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.models.families.test_oracles import run, study
from tests.support import r

KINDS = (None, "frequency", "sampling", "precision")
FITS = {
    "linear": "lm(y ~ age + dose + offset(o), d, weights = w)",
    "logistic": "glm(y ~ age + dose + offset(o), quasibinomial, d, w, control = exact)",
    "poisson": "glm(y ~ age + dose + offset(o), quasipoisson, d, w, control = exact)",
    "gamma": 'glm(y ~ age + dose + offset(o), Gamma("log"), d, w, control = exact)',
    "cox": "coxph(Surv(y, died) ~ age + dose + offset(o) + strata(site), d, w, robust = TRUE, "
    "control = coxph.control(eps = 1e-11))",
}
GLM = "summary(m, dispersion = 1)$cov.scaled", 'vcovHC(m, "HC0")'
COVARIANCES = {
    "linear": ("vcov(m)", GLM[1]),
    "logistic": GLM,
    "poisson": GLM,
    # The sandwich takes the observed information, which differs from R's only for this link.
    "gamma": (
        "vcov(m)",
        "crossprod(estfun(m) %*% solve(crossprod(X, X * d$w * d$y / fitted(m)))) * "
        "(sum(residuals(m, 'working')^2 * d$w^2) / sum(d$w))^2",
    ),
    "cox": ("m$naive.var", "m$var"),
}
WEIGHTS = {
    None: "d$w <- 1",
    "frequency": "d <- d[rep(seq_len(nrow(d)), d$n), ]; d$w <- 1",
    "sampling": "d <- d[d$n > 0, ]; d$w <- d$u / mean(d$u)",
    "precision": "d <- d[d$n > 0, ]; d$w <- d$u",
}


def weighted(model):
    frame = study(model, 300).assign(died=lambda frame: 1 * frame["died"])
    return frame.assign(u=np.random.default_rng(1).gamma(2, 3, len(frame)) * (frame["n"] > 0))


@functools.cache
def oracle(model):
    script = "all <- d; exact <- glm.control(1e-14, 100)\n"
    for kind, weights in WEIGHTS.items():
        script += f"d <- all; {weights}; m <- {FITS[model]}; X <- model.matrix(m)\n"
        script += f"say('{kind}', coef(m)); say('{kind}-likelihood', logLik(m)[1] + 0)\n"
        for errors, covariance in zip(("classical", "robust"), COVARIANCES[model], strict=True):
            script += f"say('{kind}-{errors}', sqrt(diag({covariance})))\n"
        script += f"say('{kind}-p', coef(summary(m))[, 4])\n"
    script = script.replace("logLik(m)[1] + 0", "max(logLik(m)[1], -Inf, na.rm = TRUE)")
    return r.numbers(script, weighted(model))


@pytest.mark.parametrize("errors", ["classical", "robust"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", FITS)
def test_estimates_and_errors(model, kind, errors):
    right, problem = oracle(model), {"model": model, "offset": "o", "standard_errors": errors}
    problem |= {"event": "died"} if model == "cox" else {}
    if kind is not None:
        problem |= {"weight_kind": kind, "weights": "n" if kind == "frequency" else "u"}
    fitted = run(weighted(model), **problem).result.model
    table = fitted.summary()
    assert_allclose(table["estimate"], right[str(kind)], rtol=1e-6)
    assert_allclose(table["std_error"], right[f"{kind}-{errors}"], rtol=1e-6)
    if model in ("linear", "cox"):
        assert_allclose(fitted.statistics.log_likelihood, right[f"{kind}-likelihood"], rtol=1e-9)
    if (model, errors) == ("linear", "classical"):
        assert_allclose(table["p_value"], right[f"{kind}-p"], rtol=1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("model", FITS)
def test_sampling_weights_have_no_scale_and_robust_errors_by_default(model, scale):
    right, frame = oracle(model), weighted(model)
    problem = {"model": model, "offset": "o", "weights": "u", "weight_kind": "sampling"}
    problem |= {"event": "died"} if model == "cox" else {}
    table = run(frame.assign(u=frame["u"] * scale), **problem).result.model.summary()
    assert_allclose(table["estimate"], right["sampling"], rtol=1e-6)
    assert_allclose(table["std_error"], right["sampling-robust"], rtol=1e-6)
    assert table.statistics["rows"] == (frame["n"] > 0).sum()


def test_propensity_weights_on_rotterdam():
    frame = r.dataset("rotterdam").assign(site=lambda frame: frame.index % 3)
    script = """
        p <- fitted(glm(hormon ~ age + meno + nodes + pgr, binomial, d))
        d$w <- ifelse(d$hormon == 1, 1 / p, 1 / (1 - p))
        m <- coxph(Surv(dtime, death) ~ hormon + strata(site), d, weights = w, robust = TRUE)
        say("w", d$w); say("fit", coef(m), sqrt(m$var), m$nevent, m$concordance[6])"""
    right = r.numbers(script, frame)
    problem = {"model": "cox", "target": "dtime", "event": "death", "features": ["hormon"]}
    frame = frame.assign(w=right["w"])
    table = run(frame, **problem, weights="w", weight_kind="sampling").result.model.summary()
    found = [
        *table["estimate"],
        *table["std_error"],
        *map(table.statistics.get, ("events", "concordance")),
    ]
    assert_allclose(found, right["fit"], rtol=1e-6)


def test_times_that_are_tied_but_for_rounding():
    frame = study("cox").assign(died=lambda frame: 1 * frame["died"])
    frame["y"] = (frame["age"] + frame["y"] / 10) - frame["age"]
    assert frame["y"].nunique() > frame["y"].round(6).nunique()
    script = "m <- coxph(Surv(y, died) ~ age + dose + strata(site), d)\n"
    right = r.numbers(script + "say('fit', coef(m), m$concordance[6])", frame)["fit"]
    fitted = run(frame, model="cox", event="died").result.model
    assert_allclose([*fitted.coef, fitted.statistics.scores["concordance"]], right, rtol=1e-6)
