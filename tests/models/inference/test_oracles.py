"""Estimates and standard errors beside statsmodels' and NIST's."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.metrics import roc_auc_score

from tests.simulator.swarm import Swarm
from tests.support.problems import about_the_fit, skewed

COVARIANCES = {"classical": "nonrobust", "robust": "HC0"}


def fit(shards, solver=None, keys=False, **problem):
    result = Swarm(shards, problem, solver or {}, keys=keys).run().result
    assert result.status == "converged"
    return result


def generated(width, classes, rows=1500):
    rng = np.random.default_rng(width)
    X = rng.normal(size=(rows, width)) @ (np.eye(width) + 0.3) * np.geomspace(1e-3, 1e3, width) + 5
    effects = rng.normal(size=(width, max(classes, 1))) / np.sqrt(width) / X.std(axis=0)[:, None]
    scores = (X - 5) @ effects
    if not classes:
        return X, scores[:, 0] + rng.normal(size=rows) * (1 + np.abs(scores[:, 0]))
    return X, (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)


def pooled(X, y, classes, errors):
    X = sm.add_constant(X)
    if not classes:
        return sm.OLS(y, X).fit(cov_type=COVARIANCES[errors], method="qr")
    model = sm.Logit if classes == 2 else sm.MNLogit
    return model(y, X).fit(cov_type=COVARIANCES[errors], tol=1e-10, maxiter=100, disp=False)


@pytest.mark.parametrize("errors", COVARIANCES)
@pytest.mark.parametrize("classes", [0, 2, 4])
@pytest.mark.parametrize(
    ("width", "layout", "keys"),
    [
        (4, np.array, False),
        (50, np.array, False),
        (50, np.array, True),
        (6, sparse.csr_array, True),
    ],
)
def test_the_table_is_statsmodels(classes, errors, width, layout, keys):
    X, y = generated(width, classes)
    shards = [(layout(part), target) for part, target in skewed(X, y)]
    result = fit(
        shards, keys=keys, model="logistic" if classes else "linear", standard_errors=errors
    )
    ours, theirs = result.model.summary(), pooled(X, y, classes, errors)
    assert not result.warnings
    interval = np.reshape(theirs.conf_int(), (-1, 2))
    assert_allclose(ours["estimate"], np.ravel(theirs.params.T), rtol=5e-7)
    assert_allclose(ours["std_error"], np.ravel(theirs.bse.T), rtol=5e-7)
    assert_allclose(ours["statistic"], np.ravel(theirs.tvalues.T), rtol=1e-6)
    assert_allclose(ours["p_value"], np.ravel(theirs.pvalues.T), rtol=1e-4, atol=1e-300)
    assert_allclose(np.c_[ours["conf_low"], ours["conf_high"]], interval, rtol=1e-4)
    scale = np.outer(ours["std_error"], ours["std_error"])
    assert_allclose(result.model.covariance / scale, theirs.cov_params() / scale, atol=1e-6)

    figures = ours.statistics
    assert figures["rows"] == len(y)
    assert_allclose([figures["log-likelihood"], figures["AIC"]], [theirs.llf, theirs.aic])
    assert_allclose(figures["deviance"], -2 * theirs.llf if classes else theirs.ssr)
    if not classes:
        assert_allclose(figures["R²"], theirs.rsquared)
    else:
        assert figures["accuracy"] == np.trace(theirs.pred_table()) / len(y)
    if classes == 2:
        assert figures["AUC"] == pytest.approx(roc_auc_score(y, theirs.predict()), abs=2e-4)


@pytest.mark.parametrize("method", ["lbfgs", "gd"])
def test_other_methods_get_standard_errors_too(method):
    X, y = generated(3, 2)
    solver = {"method": method, "tolerance": 1e-10}
    ours = fit(skewed(X, y), solver, standard_errors="robust").model.summary()
    assert_allclose(ours["std_error"], pooled(X, y, 2, "robust").bse, rtol=1e-7)


@pytest.mark.parametrize(
    ("reference", "held"), [({}, ("A", 1)), ({"WARD": "c", "k": 3.0}, ("C", 3))]
)
def test_reference_levels(reference, held):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"ward": rng.choice(list("ABC"), 300), "age": rng.normal(60, 9, 300)})
    frame["k"] = rng.choice([1, 3, 10], 300)
    frame["y"] = frame["age"] / 9 + (frame["ward"] == "B") + rng.logistic(size=300) > 7
    shards = [frame.sort_values("ward")[start : start + 100] for start in (0, 100, 200)]
    problem = {"target": "y", "categorical": ["ward", "k"], "reference": reference}
    result = fit(shards, standard_errors="classical", **problem)
    gone = [f"ward={held[0]}", f"k={held[1]}"]
    X = pd.get_dummies(frame, columns=["ward", "k"], prefix_sep="=").drop(columns=["y", *gone])
    theirs = sm.Logit(frame["y"], X.astype(float).assign(**{"(intercept)": 1})).fit(disp=False)
    ours = pd.DataFrame(result.model.summary()).set_index("term")
    assert sorted(ours.index) == sorted(theirs.params.index) and not about_the_fit(result)
    assert_allclose(ours["estimate"], theirs.params[ours.index], rtol=1e-7)
    assert_allclose(ours["std_error"], theirs.bse[ours.index], rtol=1e-7)
    assert_allclose(result.model.predict_proba(frame)[:, 1], theirs.predict(), rtol=1e-7)
    assert f"Reference levels: {', '.join(gone)}." in str(result.model.summary())


def digits(ours, certified):
    return -np.log10(np.abs(ours / np.array(certified) - 1).max() + 1e-16)


@pytest.mark.parametrize("last_bits", [False, True])
@pytest.mark.parametrize(("peers", "keys"), [(1, False), (4, False), (3, True), (4, True)])
class TestNist:
    """The certified values are those of NIST's Statistical Reference Datasets."""

    @pytest.fixture(autouse=True)
    def _swarm(self, peers, keys, last_bits):
        def fit(X, y):
            shards = skewed(X, y, np.arange(1, peers) / peers)
            result = Swarm(shards, {"model": "linear"}, keys=keys, last_bits=last_bits).run().result
            assert result.status == "converged" and result.rounds <= 4
            return result.model.summary(), about_the_fit(result.model.statistics)

        self.fit = fit

    def test_longley(self):
        data = sm.datasets.longley.load()
        ours, warnings = self.fit(data.exog.to_numpy(), data.endog.to_numpy())
        certified = [-3482258.63459582, 15.0618722713733, -0.358191792925910e-1, -2.02022980381683]
        certified += [-1.03322686717359, -0.511041056535807e-1, 1829.15146461355]
        assert digits(ours["estimate"], certified) > 9 and not warnings
        errors = [890420.383607373, 84.9149257747669, 0.334910077722432e-1, 0.488399681651699]
        assert digits(ours["std_error"][:4], errors) > 9

    def test_wampler1(self):
        X = np.vander(np.arange(21.0), 6, increasing=True)
        ours, warnings = self.fit(X[:, 1:], X.sum(axis=1))
        assert digits(ours["estimate"], np.ones(6)) > 7 and not warnings

    def test_filip(self):
        y, x = np.loadtxt(Path(__file__).with_name("filip.csv"), delimiter=",").T
        ours, (warning,) = self.fit(np.vander(x, 11, increasing=True)[:, 1:], y)
        certified = [-1467.48961422980, -2772.17959193342, -2316.37108160893, -1127.97394098372]
        certified += [-354.478233703349, -75.1242017393757, -10.8753180355343, -1.06221498588947]
        certified += [-0.670191154593408e-1, -0.246781078275479e-2, -0.402962525080404e-4]
        errors = [298.084530995537, 559.779865474950, 466.477572127796, 227.204274477751]
        assert digits(ours["estimate"], certified) > 5 and "condition number" in warning
        assert digits(ours["std_error"][:4], errors) > 5
