"""Mixed models on made-up rows: what is refused, and what must not upset a fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from peerd.core.errors import InputError
from tests.simulator.swarm import Crash, Swarm
from tests.support.r_data import codebook, one_off, standing


def made_up(seed=0, deviation=1.0, clusters=36, size=6):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(clusters), size)
    x, effect = rng.normal(size=len(g)), deviation * rng.normal(size=clusters)[g]
    y = x / 2 + effect + rng.normal(size=len(g))
    frame = pd.DataFrame({"g": g, "x": x, "y": y, "row": range(len(g))})
    frame = frame.assign(visit=frame["row"] % size, high=1 * (y > 0), same=g + 100, one=1)
    return [frame[g % 3 == site] for site in range(3)]


@pytest.mark.parametrize(
    ("formula", "keys", "cause"),
    [
        ("y ~ x + (1 | g) + (1 | visit)", {}, "are crossed"),
        ("y ~ x + (1 | row)", {}, "no fewer random effects than there are rows"),
        ("y ~ x + (1 | g) + (1 | same)", {}, "have the same clusters"),
        ("y ~ x + (x + I(2 * x) | g)", {}, "are collinear"),
        ("y ~ x + (factor(g) | site)", {}, "more than 16 are not supported"),
        ("one ~ x + (1 | g)", {}, "constant"),
        ("visit ~ x + (1 | g)", {"model": "logistic"}, "with 6 classes"),
        ("visit ~ x + (1 | g)", {"model": "negative_binomial"}, "not supported for model"),
        ("y ~ x + (1 | g)", {"l2": 0.1}, "a penalty"),
        ("y ~ x + (1 | g)", {"cluster": "same"}, "problem.cluster"),
        ("y ~ x + (1 | g)", {"standard_errors": "robust"}, "robust"),
        ("y ~ x + (1 | g)", {"solver": {"method": "lbfgs"}}, "'lbfgs'"),
        ("y ~ x + (1 | g)", {"quadrature": 5}, "fitted exactly"),
        ("high ~ x + (1 | g)", {"model": "logistic", "reml": True}, "maximum likelihood"),
        ("high ~ x + (x | g)", {"model": "logistic", "quadrature": 5}, "for one random effect"),
        ("y ~ x", {"reml": False}, "needs a random effect"),
    ],
)
def test_what_is_not_supported_is_named(formula, keys, cause):
    with pytest.raises(InputError, match=cause):
        _ = one_off(made_up(), formula, **{"model": "linear"} | keys).result


@pytest.mark.parametrize("deviation", [0.5, 1000.0])
def test_a_balanced_design_has_the_analysis_of_variances_answer(deviation):
    rows = pd.concat(frames := made_up(deviation=deviation))
    within = rows.groupby("g")["y"].var().mean()
    between = rows.groupby("g")["y"].mean().var()
    result = one_off(frames, "y ~ (1 | g)", model="linear").result
    found = result.model.statistics.mixed.variances
    assert_allclose([found["g"], found["residual"]], [between - within / 6, within], rtol=1e-6)
    assert_allclose(result.model.covariance, between / 36, rtol=1e-6)
    assert result.status == "converged" and result.rounds <= 25


@pytest.mark.parametrize(("target", "model"), [("y", "linear"), ("high", "logistic")])
def test_labels_units_relays_and_crashes_change_nothing(target, model):
    frames, formula = made_up(), f"{target} ~ x + (x | g)"
    right = one_off(frames, formula, model=model).result.model.summary()
    moved = [x.assign(g=x["g"] // 3, x=x["x"] * 1e6 + 3e9, y=x["y"] + 1e7) for x in frames]
    problem, crashes = {"formula": formula, "model": model}, (Crash(2, 20, 1.0),)
    swarm = Swarm([*moved, None], problem, keys=True, crashes=crashes).run()
    table = swarm.result.model.summary()
    assert swarm.result.epoch > 0
    assert_allclose(table["statistic"][1], right["statistic"][1], rtol=1e-5)
    for key in ("intraclass correlation", "clusters (g)"):
        assert_allclose(table.statistics[key], right.statistics[key], rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "model", "warning"),
    [
        ("y ~ x + I(2 * x) + (1 | g)", "linear", "collinear columns"),
        ("high ~ x + I(2 * x) + (1 | g)", "logistic", "collinear columns"),
        ("high ~ x + I(y > 2) + (1 | g)", "logistic", "separation: 'I(y > 2)'"),
        ("I(g > 15) ~ x + (1 | g)", "logistic", "hardly varies within"),
        ("same ~ x + (1 | g)", "linear", "hardly varies within"),
    ],
)
def test_what_the_rows_do_not_determine_gets_a_warning(formula, model, warning):
    result = one_off(made_up(), formula, model=model).result
    assert any(warning in text for text in result.warnings), result.warnings
    assert result.rounds < 150


def test_a_site_without_rows_and_the_kinds_that_take_each_site_by_itself():
    frames = made_up()
    book, linear = codebook(frames[0], "g"), {"formula": "y ~ x + (1 | g)", "model": "linear"}
    some, by_site, validated = standing(
        frames,
        book,
        linear | {"where": "site != 'site2'"},
        linear | {"kind": "by_site", "term": "x"},
        linear | {"kind": "validate"},
    )
    both, last = (one_off(x, **linear).result.model for x in (frames[::2], frames[2:]))
    assert_allclose(some.table["std_error"], both.summary()["std_error"], rtol=1e-7)
    assert_allclose(by_site.table["estimate"][2], last.coef[0], rtol=1e-7)
    errors = both.predict(frames[1]) - frames[1]["y"]
    assert_allclose(validated.table["rmse"][1], np.sqrt(np.mean(errors**2)), rtol=1e-7)
    with pytest.raises(InputError, match="one cluster"):
        standing(
            frames, book, linear | {"kind": "by_site", "term": "x", "formula": "y ~ x + (1 | site)"}
        )
