"""Cox's strata, and scores too wide for their exponentials."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import peerd
from peerd.cli.main import main
from tests.models.families.test_oracles import FEATURES, run, study

COX = {"model": "cox", "event": "died"}


def pooled(frame, features=FEATURES, strata=None):
    model = sm.PHReg(frame["y"], frame[features], frame["died"], strata=strata, ties="efron")
    return model.fit().params


@pytest.mark.parametrize("strata", [[], ["sex"]])
def test_one_file_gives_that_tables_fit(site, strata):
    frame = study("cox").sort_values("y")
    frame.to_csv(site.folder / "table.csv", index=False)
    flags = [f"--features={name}" for name in FEATURES] + [f"--strata={name}" for name in strata]
    flags += ["--data=table.csv", "--model=cox", "--target=y", "--event=died", "--out=out", "-n3"]
    output = site.peerd("swarm", *flags).finish()
    right = pooled(frame, strata=frame["sex"] if strata else None)
    assert_allclose(peerd.Model.load(site.path(3, "model.npz")).coef, right, rtol=1e-6)
    assert re.findall("Stratified by (.*)\\.", output) == strata
    assert main(["report", str(site.folder / "out")]) == 0


def test_the_table_and_the_report_name_the_strata(tmp_path):
    shards = [part for _, part in study("cox").groupby("site")]
    fit = peerd.run_swarm(
        shards, target="y", features=FEATURES, strata=["sex"], out=tmp_path, **COX
    )
    assert main(["report", str(tmp_path)]) == 0
    for text in (str(fit.model.summary()), (tmp_path / "report.html").read_text()):
        assert "Stratified by site and sex." in text


@pytest.mark.parametrize("change", [{"age": 5e4}, {"age": -5e4}, {"o": 2e3}])
def test_a_column_far_from_0_keeps_its_predictions_and_survival(change):
    frame = study("cox")
    moved = frame.assign(**{name: frame[name] + shift for name, shift in change.items()})
    near, far = (run(rows, offset="o", **COX).result for rows in (frame, moved))
    risks, moved_risks = near.model.predict(frame), far.model.predict(moved)
    assert_allclose(moved_risks / moved_risks[0], risks / risks[0], rtol=1e-6)
    hazards = [fit.baseline["cumulative_hazard"] for fit in (near, far)]
    assert_allclose(hazards[1] * moved_risks[0], hazards[0] * risks[0], rtol=1e-6)
    assert "relative to a row with the pooled means" in far.warnings[0] and not near.warnings
    with pytest.warns(UserWarning, match="beyond the range"):
        near.model.predict(moved)


@pytest.mark.parametrize("rows", [60, 3000])
@pytest.mark.parametrize("order", [np.negative, np.log])
def test_a_column_that_orders_every_event_is_named_soon(rows, order):
    frame = study("cox", rows).assign(y=np.random.default_rng(0).exponential(50, rows))
    fit = run(frame.assign(q=order(frame["y"])), features=["dose", "q"], **COX).result
    assert fit.status == "converged" and fit.rounds < 60
    assert any(re.match("separation: .*'q'", text) for text in fit.warnings)


def test_wide_scores_leave_the_errors_right():
    """Late rows have far lower scores, so each risk set is that of a stratum of its own."""
    frame = study("cox")
    problem = {"offset": "o", "standard_errors": "robust", **COX}
    apart = run(frame, strata=["sex"], **problem).result.model
    is_late = frame["sex"] == "m"
    moved = frame.assign(y=frame["y"] + 1000 * is_late, o=frame["o"] - 900 * is_late)
    assert_allclose(run(moved, **problem).result.model.covariance, apart.covariance, rtol=1e-6)


def test_predicts_concordance_counts_pairs_within_strata(tmp_path, capsys):
    frame = study("cox", 5000).assign(site=1).sort_values("sex", ascending=False)  # two batches
    frame["y"] *= np.where(frame["sex"] == "f", 1, 50)
    model = run(frame, strata=["sex"], **COX).result.model
    model.save(tmp_path / "model.npz")
    right = pairs = 0
    for _, part in frame.assign(risk=model.predict(frame)).groupby("sex"):
        y, died, risk = (part[name].to_numpy() for name in ("y", "died", "risk"))
        known = died[:, None] & ((y[:, None] < y) | ((y[:, None] == y) & ~died))
        right, pairs = right + (known & (risk[:, None] > risk)).sum(), pairs + known.sum()
    for rows, text in (
        (frame, f"concordance {right / pairs:.4f}"),
        (pd.DataFrame(frame).drop(columns="sex"), "lacks 'sex', so its score ignores"),
    ):
        rows.to_csv(tmp_path / "new.csv", index=False)
        assert main(["predict", str(tmp_path / "model.npz"), str(tmp_path / "new.csv")]) == 0
        assert text in capsys.readouterr().err
