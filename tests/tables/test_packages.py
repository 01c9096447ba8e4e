"""SPSS, Stata and SAS. table.sas7bdat is FRAME, written by ReadStat's command."""

import gzip
import os
from datetime import date
from pathlib import Path

import msgspec
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

FRAME = pd.DataFrame({"a": [1.125, np.nan, 3], "code": ["0420", "420", "é"], "label": [0.0, 1, 1]})
SETTINGS = {"categorical": ("code",), "missing": "mean"}


@pytest.fixture
def save(tmp_path):
    def save(kind, frame=FRAME, **options):
        path = tmp_path / "saved"
        if kind == "sas7bdat":
            path = Path(__file__).with_name("table.sas7bdat")
        elif kind.startswith("stata"):
            frame.to_stata(path, write_index=False, version=int(kind[5:]), **options)
        else:
            getattr(pyreadstat, f"write_{kind}")(frame, path, **options)
        return path.read_bytes()

    return save


@pytest.mark.parametrize("kind", ["sav", "stata114", "stata118", "xport", "sas7bdat"])
def test_a_table_is_that_of_its_csv_and_is_refused_if_cut(load, refusal, save, kind):
    found = load(save(kind), decimal=",", **SETTINGS)
    expected = load(FRAME.to_csv(index=False), **SETTINGS)
    assert found[0] == expected[0]
    assert_array_equal(np.column_stack(found[1:]), np.column_stack(expected[1:]))
    cut = save(kind)[: -100 if kind == "stata118" else -13]
    assert "damaged, cut short" in str(refusal(cut, **SETTINGS))


def test_value_labels_name_the_categories(read, agree, save):
    frame = pd.DataFrame({"a": [1.0, 2, 99, 1], "code": [1.0, 2, 3, 4], "label": [1.0, 2, 1, 2]})
    labels = {"a": {1: "low"}, "code": {1: "u", 2: "other", 3: "other"}, "label": {1: "y", 2: "n"}}
    saved = save("sav", frame, variable_value_labels=labels, missing_ranges={"a": [99]})
    shard = read(saved, **SETTINGS)
    schema = agree(shard)
    assert schema.columns[1].levels == ("4", "other (2)", "other (3)", "u")
    assert [schema.classes[k] for k in shard.matrix(schema)[1]] == list("ynyn")
    assert shard.filled == {"a": 1} and "'a' has value labels" in shard.warnings[0]
    assert agree(read(saved, value_labels=False, **SETTINGS)).classes == (1, 2)


def test_statas_types(load, save):
    frame = pd.DataFrame(
        {"a": pd.Categorical([10, 30]), "code": np.float32([0.1, 2]), "label": list("uv")}
    )
    frame["a"] = frame["a"].cat.rename_categories(str)
    schema, X, _ = load(save("stata118", frame), **SETTINGS)
    assert schema.columns[1].levels == ("0.1", "2") and list(X[:, 0]) == [10, 30]


def test_statas_special_missing_values(read, save):
    frame = pd.DataFrame({"a": [1.0, "a", "z"], "label": [0, 1, 1]})
    saved = save("dta", frame, missing_user_values={"a": ["a", "z"]})
    assert read(saved, missing="drop").dropped == {"a": 2}


@pytest.mark.parametrize("kind", ["sav", "dta", "xport"])
def test_dates_are_not_the_numbers_they_are_stored_as(load, refusal, save, kind):
    frame = pd.DataFrame({"code": [date(2024, 1, 2), date(1950, 3, 4)], "label": [0, 1]})
    assert load(save(kind, frame), **SETTINGS)[0].columns[0].levels == ("1950-03-04", "2024-01-02")
    assert "holds dates" in str(refusal(save(kind, frame)))


def test_pandas_is_not_needed(read, save, tmp_path, monkeypatch):
    saved = save("sav")
    (tmp_path / "pandas.py").write_text(f"import os\nos._exit({os.EX_SOFTWARE})\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert read(saved, **SETTINGS).rows == 3


def test_a_gzipped_file_is_to_be_unpacked(refusal, save):
    assert "Unpack it" in str(refusal(gzip.compress(save("sav"))))


def shown_as(save, format, values, version=8):
    frame = pd.DataFrame({"code": values, "label": [0, 1]})
    return save("xport", frame, variable_format={"code": format}, file_format_version=version)


@pytest.mark.parametrize("version", [5, 8])
def test_a_sas_users_own_format_is_no_date(load, save, version):
    saved = shown_as(save, "DTHCAUS.", [0, 2], version)
    assert load(saved, **SETTINGS)[0].columns[0].levels == ("0", "2")
    assert list(load(saved)[1][:, 0]) == [0, 2]


@pytest.mark.parametrize(
    "format", ["MONTH2.", "QTR.", "DOWNAME.", "WEEKU.", "DEUDFWKX.", "DTDATE9.", "E8601LX."]
)
def test_sas_dates_in_rarer_formats(refusal, save, format):
    assert "holds dates" in str(refusal(shown_as(save, format, [23058, 23090])))


def test_months_that_are_only_shown_as_dates_stay_numbers(load, save):
    assert list(load(shown_as(save, "MONTH2.", [1, 12]))[1][:, 0]) == [1, 12]


def test_an_earlier_model_gets_sas_formats_as_it_was_fitted(load, prepared, save):
    for format, cells in (
        ("DTHCAUS.", "1960-01-01 06:24:18,0\n1960-01-01 06:24:50,1"),
        ("MONTH2.", "23058,0\n23090,1"),
    ):
        schema, X, _ = load(f"code,label\n{cells}\n", **SETTINGS)
        schema = msgspec.structs.replace(schema, revision=2)
        assert_array_equal(prepared(shown_as(save, format, [23058, 23090]), schema), X)


@pytest.mark.parametrize("version", [5, 8])
@pytest.mark.parametrize("skipped", [0, 240])  # files that were joined, and one library
def test_one_data_set_of_a_transport_file_is_read(read, refusal, save, version, skipped):
    def joined(**frames):
        first, second = (
            save("xport", frame, table_name=name, file_format_version=version)
            for name, frame in frames.items()
        )
        return first + second[skipped:]

    saved, alone = joined(ADSL=FRAME, OTHER=FRAME[:2]), read(save("xport"), **SETTINGS)
    assert "'ADSL', 'OTHER'" in str(refusal(saved, **SETTINGS))
    assert read(saved, sheet="adsl", **SETTINGS).fingerprint() == alone.fingerprint()
    assert read(joined(NOTES=FRAME[["a"]], ADSL=FRAME), **SETTINGS).rows == 3


def encoded_as(save, kind, encoding, word):
    """A file that states no encoding, with this word as text and as a value label."""
    raw = word.encode(encoding)
    mark = "Q" * len(raw)
    frame = pd.DataFrame({"code": [mark, "A"], "label": [1, 0]})
    if kind != "sav":
        return save(kind, frame, value_labels={"label": {0: "A", 1: mark}}).replace(
            mark.encode(), raw
        )
    saved = save(kind, frame, variable_value_labels={"label": {0: "A", 1: mark}})
    return saved.replace(b"\xe9\xfd\0\0", b"\2\0\0\0").replace(mark.encode(), raw)  # not 65001


@pytest.mark.parametrize("kind", ["stata114", "stata117", "sav"])
@pytest.mark.parametrize(
    ("word", "encoding", "named"),
    [
        ("Łódź", "cp1250", "cp1250"),
        ("Москва", "cp1251", "cp1251"),
        ("Łódź", "utf-8", None),
        ("Malmö", "cp1252", None),
        ("Malmö", "cp1252", "utf-8"),
        ("Umeå", "cp1252", "utf-16"),
    ],
)
def test_a_file_that_states_no_encoding(read, agree, save, kind, word, encoding, named):
    shard = read(encoded_as(save, kind, encoding, word), encoding=named, **SETTINGS)
    schema = agree(shard)
    assert schema.columns[0].levels == schema.classes == ("A", word) and not shard.notices


def test_garbled_text_is_warned_of_and_its_model_still_predicts(read, agree, prepared, save):
    saved = encoded_as(save, "stata117", "cp1250", "Łódź")
    shard = read(saved, **SETTINGS)
    assert [notice.kind for notice in shard.notices] == ["encoding"] * 2
    assert_array_equal(prepared(saved, agree(shard), encoding="cp1250"), [[0, 1], [1, 0]])
