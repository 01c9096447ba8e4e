"""One table gives one matrix, whichever types its cells were saved in."""

import io
from datetime import date
from decimal import Decimal

import msgspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from peerd.tables import TableOptions, shard_from_frame

SPANS = pd.to_timedelta(["1 days 01:00:00", "-90s", "3 days"])
MOMENTS = pd.to_datetime(["2024-01-01 00:00:00", "2024-03-01 10:30:00"])


def parquet(column, **options):
    file = io.BytesIO()
    pq.write_table(pa.table({"a": column, "label": np.arange(len(column)) % 2}), file, **options)
    return file.getvalue()


def csv(column):
    return pd.DataFrame({"a": column, "label": np.arange(len(column)) % 2}).to_csv(index=False)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns", "csv"])
def test_durations_are_seconds(load, unit):
    saved = csv(SPANS) if unit == "csv" else parquet(pa.array(SPANS.as_unit(unit)))
    assert_array_equal(load(saved)[1][:, 0], SPANS.total_seconds())


def test_a_model_from_before_durations_had_a_unit_gets_them_as_stored(load, prepared):
    saved = parquet(pa.array([1000, 2000], pa.duration("ms")))
    schema = msgspec.structs.replace(load(saved)[0], revision=1)
    with pytest.warns(UserWarning, match="did not record their unit"):
        assert_array_equal(prepared(saved, schema), [[1000], [2000]])


LEVELS = {
    "float64": (pa.array([1.125, 2.0]), [1.125, 2]),
    "float32": (pa.array([0.1, 1.125], pa.float32()), [0.1, 1.125]),
    "float16": (pa.array(np.array([0.1, 2], np.float16)), [0.1, 2]),
    "decimal": (pa.array([Decimal("1.125"), Decimal("2.500")]), [1.125, 2.5]),
    "long": (pa.array([2**60, 2**60 + 1]), [2**60, 2**60 + 1]),
    "boolean": (pa.array([True, False]), ["TRUE", "FALSE"]),
    "dictionary": (pa.array([1.125, 3.0]).dictionary_encode(), [1.125, 3]),
    "NaN and null": (pa.array([1.5, np.nan, None]), [1.5, None, None]),
    "date": (pa.array([date(2024, 1, 1), date(2024, 1, 2)]), ["2024-01-01", "2024-01-02"]),
    "seconds": (pa.array(MOMENTS.as_unit("s")), MOMENTS),
    "nanoseconds": (pa.array(MOMENTS.as_unit("ns")), MOMENTS),
    "zoned": (pa.array(MOMENTS.tz_localize("+01:00")), MOMENTS.tz_localize("+01:00")),
    "durations": (pa.array(SPANS.as_unit("ms")), SPANS),
    "times": (pa.array([3600, 90], pa.time32("s")), ["01:00:00", "00:01:30"]),
}


@pytest.mark.parametrize("kind", LEVELS)
def test_typed_levels_are_those_of_the_csv(read, agree, kind):
    column, written = LEVELS[kind]
    settings = {"categorical": ("a",), "missing": "mean"}
    typed = read(parquet(column), decimal=",", missing_values=("-",), **settings)
    text = read(csv(written), **settings)
    schema = agree(typed, text)
    assert schema == agree(typed) == agree(text)
    assert_array_equal(typed.matrix(schema)[0], text.matrix(schema)[0])


def test_npz_levels_keep_their_type(load):
    for X, names in (
        (np.float32([[0.1], [2]]), ["0.1", "2"]),
        (2**60 + np.eye(2, 1, dtype=int), 0),
    ):
        file = io.BytesIO()
        np.savez(file, X=X, y=[0, 1], features=["a"])
        levels = load(file.getvalue(), categorical=("a",))[0].columns[0].levels
        assert list(levels) == (names or [str(2**60), str(2**60 + 1)])


def test_a_code_for_missing_is_found_in_float32(load):
    saved = parquet(pa.array([-99.9, 1], pa.float32()))
    assert_array_equal(load(saved, missing="mean", missing_values=("-99.9",))[1], [[np.nan], [1]])


def test_a_parquet_page_must_match_its_checksum(refusal):
    options = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    saved = parquet(pa.array([1.5, 2.5]), write_page_checksum=True, **options)
    assert "damaged" in str(refusal(saved.replace(np.float64(2.5).tobytes(), bytes(8))))


INDEXED = pd.DataFrame({"id": [7, 3, 9], "site": list("uvu"), "a": [1, 2, 3], "label": [0, 1, 0]})


@pytest.mark.parametrize("kind", ["parquet", "pandas", "arrow"])
@pytest.mark.parametrize(
    ("settings", "features", "warnings"),
    [
        ({}, ["a"], 2),
        ({"drop": ("id", "site")}, ["a"], 0),
        ({"features": ("id", "a")}, ["id", "a"], 0),
        ({"categorical": ("site",)}, ["a", "site=u", "site=v"], 1),
    ],
)
def test_a_named_index_is_used_only_if_asked_for(read, agree, kind, settings, features, warnings):
    frame = INDEXED.set_index(["id", "site"])
    if kind == "parquet":
        shard = read(frame.to_parquet(), **settings)
    else:
        frame = frame if kind == "pandas" else pa.table(frame)
        shard = shard_from_frame(frame, TableOptions(target="label", **settings), classify=True)
    assert (agree(shard).feature_names(), len(shard.warnings)) == (features, warnings)


def test_an_index_that_is_a_range_can_be_asked_for(load):
    saved = INDEXED[["a", "label"]].rename_axis("n").to_parquet()
    assert_array_equal(load(saved)[1], [[1], [2], [3]])
    assert_array_equal(load(saved, features=("n",))[1], [[0], [1], [2]])


def test_a_named_index_in_csv_gets_a_warning(read):
    frame = pd.DataFrame({"a": range(12), "label": [0, 1] * 6}).rename_axis("PatientID")
    (warning,) = read(frame.to_csv()).warnings
    assert "'PatientID'" in warning and "`drop`" in warning
