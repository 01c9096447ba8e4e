import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import OneHotEncoder

from peerd.core.errors import InputError
from peerd.tables import shard_from_arrays
from peerd.tables.notices import Notice

GAPS = "id,a,kind,label\np,1,u,0\nq,NA,v,1\nr,3,,1\ns,4,v,\nt,,,\nu,6,v,1\n"
GAP_SETTINGS = {"drop": ("id",), "categorical": ("kind",)}


def test_missing_is_an_error_by_default(refusal):
    message = str(refusal(GAPS, **GAP_SETTINGS))
    assert "row 3, column 'a'" in message and 'missing = "mean"' in message


def test_missing_drop_matches_pandas(read, agree):
    shard = read(GAPS, missing="drop", **GAP_SETTINGS)
    assert (shard.rows, shard.rows_dropped) == (2, 4)
    expected = pd.get_dummies(pd.read_csv(io.StringIO(GAPS)).dropna()[["a", "kind"]])
    assert_array_equal(shard.matrix(agree(shard))[0], expected.astype(float))


def test_missing_mean_leaves_numbers_to_fill_but_never_a_target(load):
    schema, X, y = load(GAPS, missing="mean", **GAP_SETTINGS)
    assert schema.feature_names() == ["a", "kind=(missing)", "kind=u", "kind=v"]
    assert_array_equal(X, [[1, 0, 1, 0], [np.nan, 0, 0, 1], [3, 1, 0, 0], [6, 0, 0, 1]])
    assert_array_equal(y, [0, 1, 1, 1])


def test_missing_values_replace_the_usual_marks(load):
    text = "a,label\n-999.0,NA\n-,EU\n2,EU\n"
    schema, X, _ = load(text, missing="mean", missing_values=("-", "-999"))
    assert schema.classes == ("EU", "NA")
    assert_array_equal(X[:, 0], [np.nan, np.nan, 2])


def test_features_choose_and_order_columns(load):
    schema, X, _ = load("a,b,note,label\n1,2,x,0\n3,4,y,1\n", features=("B", "a"))
    assert schema.feature_names() == ["b", "a"]
    assert_array_equal(X, [[2, 1], [4, 3]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"target": None}, "set `target`"),
        ({"features": ("a", "label")}, "cannot be one of the `features`"),
        ({"features": ("z",)}, "no column 'z'"),
        ({"categorical": ("z",)}, "no column 'z'"),
        ({"drop": ("z",)}, "no peer has such a column"),
    ],
)
def test_settings_that_do_not_fit_the_table(refusal, settings, message):
    assert message in str(refusal("a,label\n1,0\n2,1\n", **settings))


@pytest.mark.parametrize("levels", [5, 400])
def test_one_hot_matches_scikit_learn(load, levels):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"k": rng.integers(levels, size=900), "a": rng.normal(size=900)})
    text = frame.assign(label=frame["a"]).to_csv()
    _, X, _ = load(text, categorical=("k",), classify=False)
    assert sparse.issparse(X) == (levels == 400)
    expected = np.column_stack([OneHotEncoder().fit_transform(frame[["k"]]).toarray(), frame["a"]])
    assert_array_equal(sparse.csr_array(X).toarray(), expected)


def test_labels_of_one_file_that_differ_in_case_need_the_setting(load, refusal):
    text = "a,label\n1,Aa\n2,b\n3,AA\n"
    error = refusal(text)
    assert "row 4, column 'label'" in str(error) and "case_sensitive = false" in str(error)
    assert "AA" not in error.shared
    assert_array_equal(load(text, case_sensitive=True)[2], [1, 2, 0])
    assert_array_equal(load(text, case_sensitive=False)[2], [0, 1, 0])


@pytest.mark.parametrize("y", [load_diabetes().target, np.array([0.5, 1.0, 1.5])])
def test_a_continuous_target_is_refused_before_it_is_shared(y):
    with pytest.raises(InputError, match='model = "ridge"'):
        shard_from_arrays(np.ones((len(y), 1)), y, classify=True)


def test_many_classes_are_not_taken_for_a_continuous_target(load):
    assert shard_from_arrays(np.ones((80, 1)), np.arange(80) // 2, classify=True).rows == 80
    schema, _, _ = load("a,label\n1,0.50\n2,1\n", categorical=("label",))
    assert schema.classes == ("0.5", "1")


def test_a_text_target_for_ridge_suggests_logistic(refusal):
    assert 'model = "logistic"' in str(refusal("a,label\n1,yes\n", classify=False))


def test_parts_cover_the_rows_in_order_and_share_nothing(read, agree):
    whole = read("a,label\n" + "".join(f"{i},{i // 4}\n" for i in range(11)))
    parts = [whole.part(index, 3) for index in range(3)]
    assert parts[0].describe(1).classes.values == ("0",)
    schema = agree(*parts)
    Xs, ys = zip(*(part.matrix(schema) for part in parts), strict=True)
    X, y = whole.matrix(schema)
    assert_array_equal(np.vstack(Xs), X)
    assert_array_equal(np.concatenate(ys), y)
    assert not any(np.shares_memory(X, part) for part in Xs)


def test_more_parts_than_rows(read):
    with pytest.raises(InputError, match="2 rows, too few to split among 3"):
        read("a,label\n1,0\n2,1\n").part(0, 3)


def test_the_fingerprint_follows_the_contents(read):
    same = ["a,label\n1.5,0\n2,1\n", "a;label\r\n1,50;0\r\n\r\n2;1,0\r\n"]
    others = ["a,label\n1.5,1\n2,0\n", "a,label\n1.5,0\n3,1\n", "b,label\n1.5,0\n2,1\n"]
    others += ["0 1:1\n1 2:1\n", "0 1:1\n1 1:1 2:1\n", "0 2:1\n1 1:1\n"]
    assert len({read(text).fingerprint() for text in same}) == 1
    assert len({read(text).fingerprint() for text in same + others}) == 1 + len(others)


def test_missing_values_are_counted_by_column(read):
    shard = read(GAPS, missing="drop", **GAP_SETTINGS)
    assert (shard.dropped, shard.filled) == ({"a": 2, "kind": 2, "label": 2}, {})
    shard = read(GAPS, missing="mean", **GAP_SETTINGS)
    assert shard.dropped == {"a": 1, "kind": 1, "label": 2}
    assert shard.filled == {"a": 1, "kind": 1}


def test_each_part_has_its_own_counts_and_the_first_has_the_warnings(read):
    whole = read(GAPS, missing="mean", **GAP_SETTINGS)
    whole.notices.append(Notice("look", "unused"))
    first, second = whole.part(0, 2), whole.part(1, 2)
    assert (first.rows_dropped, first.dropped, first.filled) == (0, {}, {"a": 1})
    assert (second.rows_dropped, second.dropped, second.filled) == (2, whole.dropped, {"kind": 1})
    assert (first.warnings, second.warnings) == (["look"], [])
