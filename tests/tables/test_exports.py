"""Text as R, Stata and SAS write it, and the advice that errors give."""

import csv
import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

FRAME = pd.DataFrame({"label": [0, 1, 1, 0, 1, 0], "age": [71, 58, 50, 65, 63, 40], "dose": 2.5})


def write_table(frame=FRAME, sep=" ", quote=True, decimal=".", extra=()):
    """What R's write.table saves: a header that does not count the row names."""
    mark = '"' if quote else ""
    lines = [[f"{mark}{name}{mark}" for name in (*frame.columns, *extra)]]
    for name, *cells in frame.itertuples():
        lines.append([f"{mark}{name}{mark}", *(str(c).replace(".", decimal) for c in cells)])
    return "".join(sep.join(line) + "\n" for line in lines)


COUNTED = FRAME.set_axis(range(1, 7))


@pytest.mark.parametrize(
    "text",
    [
        write_table(COUNTED),
        write_table(COUNTED, "\t"),
        write_table(COUNTED, ","),
        write_table(COUNTED, ";", decimal=","),
        write_table(COUNTED, decimal=","),
        write_table(COUNTED, quote=False),
        write_table(FRAME.set_axis([9, 4, 17, 2, 30, 5])),
        write_table(FRAME.set_axis([f"Car {letter}, blue" for letter in "abcdef"])),
    ],
)
def test_row_names_are_left_out(load, small_blocks, text):
    schema, X, y = load(text)
    assert schema.feature_names() == ["age", "dose"]
    assert_array_equal(np.column_stack([y, X]), FRAME)


def test_row_names_without_evidence_get_advice_that_is_right(load, refusal):
    text = write_table(FRAME.set_axis(list("uvwxyz")), quote=False)
    assert "add a name at the start of the header and list it in `drop`" in str(refusal(text))
    assert_array_equal(load("row " + text, drop=("row",))[1], FRAME[["age", "dose"]])


@pytest.mark.parametrize("order", [["label", "age", "dose"], ["age", "dose", "label"]])
def test_a_name_added_at_the_end_does_not_shift_the_columns(refusal, order):
    text = write_table(COUNTED[order], extra=["extra"])
    assert "row.names = FALSE" in str(refusal(text, classify=False))


def test_the_row_names_of_a_subset_are_never_the_target(refusal):
    text = write_table(FRAME.set_axis([2, 3, 8, 11, 12, 20]), "\t", extra=["extra"])
    assert "row.names = FALSE" in str(refusal(text, classify=False))


def test_quoted_identifiers_under_their_own_name_are_no_row_names(read):
    frame = COUNTED.rename(index=str).rename_axis("id")
    shard = read(frame.to_csv(sep=" ", quoting=csv.QUOTE_NONNUMERIC), drop=("id",))
    assert (shard.rows, shard.warnings) == (6, [])


@pytest.mark.parametrize("sep", [",", " ", "\t", ";"])
@pytest.mark.parametrize("quoting", [csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL])
def test_single_quotes(load, sep, quoting):
    frame = pd.DataFrame({"blood pressure": [1.5, 2], "ward": ["a, b", "it's"], "label": [0, 1]})
    text = frame.to_csv(index=False, sep=sep, quotechar="'", quoting=quoting)
    schema, X, _ = load(text, categorical=("ward",))
    assert schema.feature_names() == ["blood pressure", "ward=a, b", "ward=it's"]
    assert_array_equal(X, [[1.5, 1, 0], [2, 0, 1]])


def test_single_quotes_on_the_header_alone(load):
    text = "'a','note','label'\n1,\"x, y\",0\n2,O'Brien,1\n"
    assert load(text, drop=("note",))[0].feature_names() == ["a"]
    assert load(text, drop=("'note'",), target="'label'")[0].feature_names() == ["'a'"]


@pytest.mark.parametrize("mark", [".", " . ", ".a", ".z", ".R", "._"])
@pytest.mark.parametrize("sep", [",", ";"])
def test_dots_are_missing_numbers(read, mark, sep):
    text = "a,kind,label\n1.5,1,0\n?,2,1\n2,?,1\n3,2,?\n".replace("?", mark).replace(",", sep)
    shard = read(text, categorical=("kind",), missing="drop")
    assert (shard.rows, shard.dropped) == (1, {"a": 1, "kind": 1, "label": 1})


def test_among_words_a_dot_may_be_a_label(read, agree, prepared):
    text = "a,kind,label\n1,.,0\n2,.c,1\n3,py,1\n"
    shard = read(text, categorical=("kind",))
    assert agree(shard).columns[1].levels == (".", ".c", "py") and "'.'" in shard.warnings[0]
    assert_array_equal(prepared("a,kind\n1,.\n", agree(shard)), [[1, 1, 0, 0]])
    assert read(text + ".,py,0\n", categorical=("kind",), missing="drop").rows == 2


def test_the_advice_on_a_missing_mark_keeps_the_usual_ones(read, refusal):
    text = "a,kind,label\n1,u,0\nn.d.,u,1\n3,NA,1\n.,u,0\n4,v,1\n"
    error = refusal(text, categorical=("kind",))
    assert str(error).index("missing_values") < str(error).index("`categorical`")
    assert "n.d." not in error.shared
    marks = tuple(json.loads(re.search(r"missing_values = (\[.*\])", str(error))[1]))
    assert read(text, categorical=("kind",), missing="drop", missing_values=marks).rows == 2


@pytest.mark.parametrize(
    ("text", "settings", "warning"),
    [
        ("a,label\n1,NA\n-,u\n", {"missing": "mean", "missing_values": ("-",)}, "label 'NA'"),
        ("a,label\n1,high\n2,high.\n", {}, "'high' and 'high.'"),
        ("a,label\n1.125,0\n2,1\n", {"decimal": ","}, "separates thousands"),
        ("0,1\n5,0\n", {"header_row": 0, "target": "2"}, "numbers the columns"),
        (
            "a,label\nx,0\n" + "".join(f"{n},1\n" for n in range(30)),
            {"categorical": ("a",)},
            "only numbers and 'x'",
        ),
        ("# Column indices are one-based\n0 1:1\n", {"index_base": 0}, "start at 1"),
    ],
)
def test_a_setting_that_looks_wrong_for_the_file_gets_a_warning(read, text, settings, warning):
    assert warning in read(text, **settings).warnings[0]
