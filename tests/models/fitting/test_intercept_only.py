"""`features = []` fits the intercept alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import logit

import peerd
from peerd.cli.main import main
from tests.models.families.test_oracles import run, study

LINKS = {"linear": np.asarray, "ridge": np.asarray, "logistic": logit, "poisson": np.log}


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
@pytest.mark.parametrize("model", LINKS)
def test_it_is_the_mean_and_predicts_it(tmp_path, capsys, model, suffix):
    frame, path = study(model.replace("ridge", "linear"), 90), tmp_path / f"rows.{suffix}"
    getattr(frame, f"to_{suffix.replace('xlsx', 'excel')}")(path, index=False)
    fit = peerd.run_swarm([path, frame[:0:-1]], model=model, target="y", features=[], out=tmp_path)
    mean = np.append(frame["y"], frame["y"][1:]).mean()
    assert list(fit.model.summary()["term"]) == ["(intercept)"]
    assert_allclose(fit.model.intercept, LINKS[model](mean), rtol=1e-6)
    assert len(fit.model.predict(frame)) == len(fit.model.predict(np.ones((90, 2)))) == 90
    getattr(frame[["age"]], f"to_{suffix.replace('xlsx', 'excel')}")(path, index=False)
    assert main(["predict", str(tmp_path / "peer-1" / "model.npz"), str(path)]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 91


def test_arrays_site_effects_and_the_report(tmp_path):
    X, y = np.arange(40.0).reshape(20, 2), np.arange(20.0) ** 2
    shards = [(X, y), (sparse.csr_array(X), y + 5)]
    settings = {"model": "linear", "features": [], "out": tmp_path}
    assert_allclose(peerd.run_swarm(shards, site_effects=True, **settings).model.coef, [0, 5])
    table = peerd.run_swarm(shards, **settings).model.summary()
    assert_allclose(table["std_error"], np.append(y, y + 5).std(ddof=1) / np.sqrt(40))
    assert main(["report", str(tmp_path)]) == 0
    peerd.run_swarm(shards, **settings | {"model": "ridge"})
    assert main(["report", str(tmp_path)]) == 0


def test_cox_has_none():
    with pytest.raises(peerd.InputError, match="no intercept"):
        run(study("cox"), model="cox", event="died", features=[])
