"""`peerd summary`, `predict` and `report` on the models that studies run."""

import base64
import io
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import mean_poisson_deviance

import peerd
from peerd.cli.main import main
from peerd.report import estimates
from peerd.report.records import read_run
from tests.models.families.test_oracles import FEATURES, phreg, study


@pytest.fixture
def command(capfd):
    def command(*arguments, code=0):
        assert main(list(map(str, arguments))) == code
        return capfd.readouterr()

    return command


def fit(folder, frame, **settings):
    shards = [part for _, part in frame.groupby("site")]
    result = peerd.run_swarm(shards, out=folder, **{"target": "y", "features": FEATURES} | settings)
    frame.to_csv(folder / "rows.csv", index=False)
    return result, folder / "peer-2" / "model.npz"


def test_the_csv_has_every_digit_and_users_text_stays_text(tmp_path, command):
    frame = study("logistic").rename(columns={"age": "=age\x1b[2J"})
    frame["y"] = np.array(["@a", "b", "c"])[frame["y"] + (frame.index % 3 == 0)]
    result, path = fit(tmp_path, frame, features=["=age\x1b[2J"], standard_errors="robust")
    table = pd.read_csv(io.StringIO(command("summary", path, "--csv").out), dtype=str)
    names = "class term estimate std_error statistic p_value conf_low conf_high"
    assert list(table) == [*names.split(), "ratio", "ratio_low", "ratio_high"]
    ratios, estimates = (table.iloc[:, at].astype(float) for at in ([8, 9, 10], [2, 6, 7]))
    assert (ratios.to_numpy() == np.exp(estimates.to_numpy())).all()
    assert list(table["class"]) == list("bbcc") and table["term"][1].startswith("'=age")
    assert (
        list(map(float, table["std_error"])) == np.sqrt(result.model.covariance.diagonal()).tolist()
    )
    text = command("summary", path).out
    assert "each class against @a" in text and "robust" in text and "\x1b" not in text


def test_a_penalised_model_says_so_and_others_have_no_table(tmp_path, command):
    _, path = fit(tmp_path, study("logistic"))
    assert "The fit is penalised (l2 = 0.001667)" in command("summary", path).out
    assert command("summary", path, "--csv").out.splitlines()[1].split(",")[2:7] == ["NaN"] * 5
    assert np.load(path)["format"] == 1
    peerd.Model(np.ones(2), "custom").save(path)
    assert "no coefficient table" in command("summary", path, code=2).err


def test_predicting_counts_takes_the_exposure_and_the_site(tmp_path, command):
    frame, rows = study("poisson"), tmp_path / "rows.csv"
    result, path = fit(tmp_path, frame, model="poisson", exposure="years", site_effects=True)
    X = sm.add_constant(frame[FEATURES]).assign(b=frame["site"] == 2, c=frame["site"] == 3) * 1.0
    theirs = sm.GLM(frame["y"], X, sm.families.Poisson(), exposure=frame["years"]).fit()
    means = theirs.predict(X.assign(b=0.0, c=1.0), exposure=frame["years"])
    out, err = command("predict", path, rows, "--site", 3)
    assert_allclose(pd.read_csv(io.StringIO(out))["prediction"], means, rtol=1e-7)
    assert f"mean deviance {mean_poisson_deviance(frame['y'], means):.6g} on 600" in err
    assert "sites 1, 2, 3. Say which" in command("predict", path, rows, code=2).err
    frame.drop(columns="years").to_csv(rows, index=False)
    refusal = command("predict", path, rows, "--site", 3, code=2).err
    assert "no column 'years' (the `exposure`" in refusal

    model, plain = peerd.Model.load(path), frame[FEATURES].to_numpy()
    assert (
        model.features == [*FEATURES, "site=1", "site=2", "site=3"] and np.load(path)["format"] == 2
    )
    for X in (plain, sparse.csr_array(plain), rows):
        assert_allclose(model.predict(X, exposure=frame["years"], site=3), means, rtol=1e-7)
    twin = model.to_sklearn().predict(
        pd.DataFrame(np.c_[plain, [[0, 0, 1]] * 600], columns=model.features)
    )
    assert_allclose(twin, result.model.predict(plain, exposure=1, site=3))
    with pytest.raises(peerd.InputError, match="needs the `exposure` column 'years'"):
        model.predict(plain, site=3)
    with pytest.raises(peerd.InputError, match="has 5 values, not one for each row"):
        model.predict(plain, exposure=np.ones(5), site=3)
    with pytest.raises(peerd.InputError, match="fitted with no offset"):
        model.predict(plain, exposure=1, offset=1, site=3)


def pictures(folder):
    page = (folder / "report.html").read_text()
    return page, [base64.b64decode(svg).decode() for svg in re.findall(r'base64,([^"]+)', page)]


def test_each_site_keeps_its_baseline_and_the_report_draws_it(tmp_path, command):
    frame = study("cox").replace({"sex": {"f": "<b>$x^$ 女"}})
    _, path = fit(tmp_path, frame, model="cox", event="died", strata=["sex"])
    out, err = command("predict", path, tmp_path / "rows.csv")
    risks = np.exp(frame[FEATURES] @ phreg(frame, ["site", "sex"]).fit().params)
    assert_allclose(pd.read_csv(io.StringIO(out))["prediction"], risks, rtol=1e-6)
    assert re.fullmatch(r"concordance 0\.6\d+ on 600 rows\n", err)

    baseline = pd.read_csv(path.with_name("baseline.csv"))
    own = frame[(frame["site"] == 2) & (frame["sex"] == "m") & frame["died"]]
    assert list(baseline[baseline["stratum"] == "sex=m"]["time"]) == sorted(set(own["y"]))
    assert path.read_bytes() == (tmp_path / "peer-1" / "model.npz").read_bytes()
    command("report", tmp_path)
    page, (forest, survival, *_) = pictures(tmp_path)
    assert "hazard ratio" in page and "dose" in forest
    assert "peer 3, sex=&lt;b&gt;$x^$ 女" in survival

    fit(tmp_path, frame, model="linear")
    assert not path.with_name("baseline.csv").exists()


def test_the_forest_and_the_curve_show_the_models_numbers(tmp_path, command):
    summary = fit(tmp_path, study("logistic"), l2=0)[0].model.summary()
    (axes,) = estimates.forest(summary).axes
    assert_allclose(axes.lines[1].get_xdata(), np.exp(summary["estimate"][1:]))
    ends = np.array(axes.collections[0].get_segments())[:, :, 0]
    assert_allclose(np.log(ends), np.c_[summary["conf_low"], summary["conf_high"]][1:])
    fit(tmp_path, study("linear"), model="linear", l1="cv")
    statistics = read_run(tmp_path).model.statistics
    assert estimates.validation(statistics.curve).axes[0].lines[1].get_xdata() == statistics.l1
    command("report", tmp_path)
    assert "l1 chosen by 5-fold cross-validation" in pictures(tmp_path)[0]


def test_roles_from_an_npz_and_from_flags(site):
    frame = study("cox")
    np.savez(
        site.folder / "a.npz", X=frame[FEATURES], y=frame["y"], died=frame["died"], n=frame["n"]
    )
    flags = (
        "--model cox --event died --weights n --l1 cv --folds 3 --method newton --tolerance 1e-8"
    )
    output = site.peerd("swarm", "--data", "a.npz", "-n", 2, *flags.split()).finish()
    assert "penalty 20 of 20" in output and "method      newton" in output
    assert "l1 chosen by 3-fold" in output and "hazard ratio" in output
