import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from peerd.tables import TableOptions, shard_from_arrays, shard_from_frame

NULLABLE = pd.DataFrame(
    {
        "n": pd.array([1, None, 3], "Int64"),
        "f": pd.array([0.5, 1.5, None], "Float64"),
        "b": pd.array([None, True, False], "boolean"),
    }
)
FILLED = [[1, 0.5, np.nan], [np.nan, 1.5, 1], [3, np.nan, 0]]
WARDS = pd.DataFrame({"id": list("pqr"), "ward": ["u", "v", "u"], "a": [1, 2, 3], "y": [0, 1, 1]})


@pytest.mark.parametrize("names", [list("nfb"), [0, 1, 2]])
def test_nullable_columns_have_missing_values(agree, names):
    y = pd.array([True, False, True], "boolean")
    shard = shard_from_arrays(NULLABLE.set_axis(names, axis=1), y, classify=True, missing="mean")
    assert_array_equal(shard.matrix(agree(shard))[0], FILLED)


@pytest.mark.parametrize("classify", [True, False])
def test_a_nullable_target_has_missing_values(classify):
    y = pd.Series([True, None, False], dtype="boolean")
    shard = shard_from_arrays(np.eye(3), y, classify=classify, missing="drop")
    assert (shard.rows, shard.dropped) == (2, {"y": 1})


@pytest.mark.parametrize("convert", [lambda frame: frame, pa.table])
@pytest.mark.parametrize("apart", [True, False])
def test_a_frame_takes_the_settings_of_a_file(agree, convert, apart):
    table = TableOptions(target="y", drop=("id",), categorical=("ward",))
    if apart:
        X = convert(WARDS.drop(columns="y"))
        shard = shard_from_arrays(X, WARDS["y"], classify=True, table=table)
    else:
        shard = shard_from_frame(convert(WARDS), table, classify=True)
    schema = agree(shard)
    assert (schema.feature_names(), schema.classes) == (["ward=u", "ward=v", "a"], (0, 1))
    assert_array_equal(shard.matrix(schema)[0], [[1, 0, 1], [0, 1, 2], [1, 0, 3]])


@pytest.mark.parametrize("X", [np.eye(2), pd.DataFrame(np.eye(2), columns=["a", "b"])])
def test_settings_for_columns_that_x_lacks_are_ignored_with_a_warning(agree, X):
    table = TableOptions(features=("a", "ward"), drop=("id",), categorical=("ward",))
    shard = shard_from_arrays(X, [0, 1], classify=True, table=table)
    assert shard.fingerprint() == shard_from_arrays(X, [0, 1], classify=True).fingerprint()
    assert "ignored" in shard.warnings[0] and agree(shard).width == 2


def test_columns_of_mixed_cells_intervals_and_periods(agree):
    frame = pd.DataFrame(
        {
            "a": [1, "2.5", None],
            "mixed": ["u", 1.0, "1"],
            "band": pd.cut([1, 7, 8], [0, 5, 10]),
            "month": pd.PeriodIndex(["2024-01"] * 3, freq="M"),
            "y": [0, 1, 1],
        }
    )
    table = TableOptions(target="y", categorical=("mixed", "band", "month"), missing="mean")
    shard = shard_from_frame(frame, table, classify=True)
    schema = agree(shard)
    levels = [column.levels for column in schema.columns[1:]]
    assert levels == [("1", "u"), ("(0, 5]", "(5, 10]"), ("2024-01",)]
    assert_array_equal(shard.matrix(schema)[0][:, 0], [1, 2.5, np.nan])
