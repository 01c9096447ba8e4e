from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge

import peerd
from peerd.core.errors import InputError
from peerd.models.model import Model
from peerd.tables import FileOptions, TableOptions, settle, shard_from_arrays

# logit(yes) = 0.5·age − [city is Oslo] + [city is Rome] − 20, with a mean age of 40.
FORMAT_1 = Path(__file__).with_name("model-format-1.npz")
X = np.random.default_rng(0).normal(size=(60, 3))
TARGETS = {
    "ridge": X @ [1, 2, 3],
    "binary": np.where(X[:, 0] > 0, 1, -1),
    "multinomial": np.array(["c", "a", "b"])[X.argmax(axis=1)],
}


def fitted(case):
    kind = "ridge" if case == "ridge" else "logistic"
    reference = (Ridge() if kind == "ridge" else LogisticRegression()).fit(X, TARGETS[case])
    schema = settle(shard_from_arrays(X, TARGETS[case], classify=kind != "ridge").describe(1))
    coef, intercept = reference.coef_, np.asarray(reference.intercept_)
    return Model(coef.ravel(), kind, coef, intercept, schema, X.mean(axis=0)), reference


@pytest.mark.parametrize("case", TARGETS)
def test_a_saved_model_predicts_as_scikit_learn(tmp_path, case):
    model, reference = fitted(case)
    model.save(tmp_path / "model.npz")
    loaded = Model.load(tmp_path / "model.npz")
    for ours in (loaded, loaded.to_sklearn()):
        for rows in (X, sparse.csr_matrix(X), X.tolist()):
            if case == "ridge":
                assert_allclose(ours.predict(rows), reference.predict(X))
            else:
                assert_array_equal(ours.predict(rows), reference.predict(X))
                assert_allclose(ours.predict_proba(rows), reference.predict_proba(X))
    with np.load(tmp_path / "model.npz") as saved:
        assert saved["format"] == 1
        assert list(saved["features"]) == ["x0", "x1", "x2"]
        assert saved["coef"].shape == reference.coef_.shape
        assert list(saved.get("classes", ())) == list(getattr(reference, "classes_", ()))


def test_format_1_opens_and_prepares_rows_as_in_training(tmp_path):
    model = Model.load(FORMAT_1)
    assert model.features == ["age", "city=Oslo", "city=Rome"]
    frame = pd.DataFrame({"CITY": ["Rome", "oslo", "Bern"], "id": 0, "age": [41.5, None, 30]})
    frame.to_csv(tmp_path / "rows.csv", sep=":", decimal=",")
    expected = 1 / (1 + np.exp(-np.array([1.75, -1, -5])))
    for rows in (frame, pa.table(frame), tmp_path / "rows.csv"):
        assert_allclose(model.predict_proba(rows, file=FileOptions(delimiter=":"))[:, 1], expected)
    assert list(model.predict(frame)) == ["yes", "no", "no"]


def test_the_scikit_learn_twin_knows_named_columns():
    model = Model.load(FORMAT_1)
    twin, frame = model.to_sklearn(), pd.DataFrame([[41.5, 0, 1]], columns=model.features)
    assert twin.feature_names_in_.dtype == object and list(twin.predict(frame)) == ["yes"]
    with pytest.raises(ValueError, match="same order"):
        twin.predict(frame.iloc[:, ::-1])
    assert not hasattr(fitted("ridge")[0].to_sklearn(), "feature_names_in_")


@pytest.mark.parametrize("kind", [np.array, sparse.csr_array])
def test_missing_numbers_are_filled_only_if_they_were_in_training(kind):
    model, reference = fitted("ridge")
    rows = kind([[np.nan, 1.0, 2.0]])
    for missing in ("error", "drop"):
        with pytest.raises(InputError, match=r"row 1.*missing"):
            replace(model, table=TableOptions(missing=missing)).predict(rows)
    filling = replace(model, table=TableOptions(missing="mean"))
    assert_allclose(filling.predict(rows), reference.predict([[X[:, 0].mean(), 1, 2]]))
    assert np.isnan(rows[0, 0])


def test_extreme_rows_and_no_rows():
    model, _ = fitted("binary")
    assert_array_equal(model.predict_proba([[1e9, 0, 0]]), [[0, 1]])
    assert model.predict_proba(np.empty((0, 3))).shape == (0, 2)


def test_what_a_model_cannot_do(tmp_path):
    with pytest.raises(InputError, match="2 columns, but the model has 3"):
        fitted("ridge")[0].predict(X[:, :2])
    with pytest.raises(InputError, match="no probabilities"):
        fitted("ridge")[0].predict_proba(X)
    Model(np.arange(3.0), "quadratic").save(tmp_path / "model.npz")
    model = Model.load(tmp_path / "model.npz")
    assert_array_equal(model.x, [0, 1, 2])
    with pytest.raises(InputError, match="makes no predictions"):
        model.predict(X)


def test_only_the_table_settings_of_a_subclass_are_saved(tmp_path):
    class Problem(TableOptions, frozen=True, kw_only=True):
        data: str = "private.csv"

    replace(fitted("ridge")[0], table=Problem(target="y")).save(tmp_path / "model.npz")
    assert Model.load(tmp_path / "model.npz").table == TableOptions(target="y")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 4}, "has format 4"),
        ({"format": None}, "not a model saved by peerd"),
        ({"coef": np.ones((1, 9))}, "damaged"),
        ({"intercept": None}, "damaged"),
        ({"schema": "{"}, "damaged"),
        ({"kind": "forest"}, "damaged"),
        ({"x": np.array([{}])}, "never unpickles"),
    ],
)
def test_a_file_that_is_not_this_format_is_refused(tmp_path, change, message):
    with np.load(FORMAT_1) as saved:
        arrays = {name: value for name, value in {**saved, **change}.items() if value is not None}
    np.savez(tmp_path / "model.npz", **arrays)
    with pytest.raises(InputError, match=message):
        Model.load(tmp_path / "model.npz")


def test_a_cut_file_is_refused(tmp_path):
    whole = FORMAT_1.read_bytes()
    for size in range(0, len(whole), 97):
        (tmp_path / "model.npz").write_bytes(whole[:size])
        with pytest.raises(InputError, match="damaged"):
            Model.load(tmp_path / "model.npz")


def test_predict_warns_of_a_new_level_as_the_command_does():
    frame = pd.DataFrame({"k": list("abc") * 10, "y": np.arange(30.0) % 7})
    model = peerd.run_swarm([frame], model="linear", target="y", categorical=["k"]).model
    for _ in range(2):
        with pytest.warns(UserWarning, match="'k': 2 rows have a level that training never saw"):
            model.predict(pd.DataFrame({"k": ["zzz", "a", "zzz"]}))
