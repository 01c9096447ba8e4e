import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

ROWS = [
    ["age", "income", "Größe", "label"],
    ["31", "1234.5", "-0.25", "sí"],
    ["45", "1200000", "1.75", "no"],
    ["28", "980.125", "3", "sí"],
]


def written(delimiter=",", end="\n", cell=str, rows=ROWS):
    return "".join(delimiter.join(map(cell, row)) + end for row in rows)


def grouped(thousands, decimal):
    def cell(text):
        if not text[-1].isdigit():
            return text
        return f'"{float(text):,}"'.translate({ord(","): thousands, ord("."): decimal})

    return cell


CLEAN = written()
FRAME = pd.read_csv(io.StringIO(CLEAN))
SAVED_WAYS = {
    "clean": CLEAN,
    "tsv": written("\t"),
    "bars": written("|"),
    "spaces": written("  "),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "two code pages": written(rows=ROWS[:2]).encode() + written(rows=ROWS[2:]).encode("cp1252"),
    "decomposed accents": CLEAN.replace("í", "i\u0301", 1),
    "crlf": written(end="\r\n"),
    "cr": written(end="\r"),
    "no last line end": CLEAN.rstrip(),
    "dos end mark": CLEAN + "\x1a",
    "decimal commas": written(";", cell=lambda text: text.replace(".", ",")),
    "quoted": written(cell='"{}"'.format),
    "quoted and padded": written(", ", cell='"{}"'.format),
    "padded": written(cell=" {}\u00a0".format),
    "grouped": written(cell=grouped(",", ".")),
    "grouped, German": written(";", cell=grouped(".", ",")),
    "grouped, French": written(cell=grouped("\u202f", ",")),
    "grouped, Swiss": written(";", cell=grouped("'", ".")),
    "grouped, Indian": CLEAN.replace("1200000", '"12,00,000"'),
    "minus sign": CLEAN.replace("-", "−"),
    "title": "Export, by label; 2024\n\n" + CLEAN,
    "title with empty cells": "label,,,\n,,,\n" + CLEAN,
    "excel's hint": "sep=;\n" + written(";"),
    "blank rows": written(end="\n\n,,,\n  \n"),
    "comment": CLEAN + "# the end\n",
    "trailing separator": written(end=",\n"),
    "trailing separator on the header": CLEAN.replace("\n", ",\n", 1),
    "trailing separator on the rows": written(end=",\n").replace(",\n", "\n", 1),
    "pandas' index": FRAME.to_csv(),
    "pandas' index, twice": pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
}


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize("way", SAVED_WAYS)
def test_every_way_of_saving_gives_the_clean_table(load, way, in_blocks, request):
    if in_blocks:
        request.getfixturevalue("small_blocks")
    schema, X, y = load(SAVED_WAYS[way])
    assert schema.feature_names() == ["age", "income", "Größe"]
    assert_array_equal(X, FRAME.iloc[:, :3])
    assert [schema.classes[k] for k in y] == list(FRAME["label"])


@pytest.mark.parametrize("seed", range(12))
def test_quotes_and_line_breaks_survive_any_block_boundary(load, small_blocks, seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(30, 2)) * 10.0 ** rng.integers(-8, 8, (30, 2))
    text = io.StringIO()
    writer = csv.writer(text, delimiter=",;\t"[seed % 3], lineterminator=["\n", "\r\n"][seed % 2])
    writer.writerow(["a", "note", "label"])
    for a, label in values.tolist():
        writer.writerow([a, "".join(rng.choice(list('é ,;"\n'), rng.integers(12))), label])
    raw = text.getvalue().encode("utf-16" if seed >= 6 else "utf-8")
    _, X, y = load(raw, drop=("note",), classify=False)
    assert_array_equal(np.column_stack([X, y]), values)


def test_a_quote_within_a_cell_is_a_character(load, small_blocks):
    rows = "".join(f'{i},5" disk,{i % 2}\n' for i in range(21))
    _, X, _ = load("a,note,label\n" + rows, drop=("note",))
    assert_array_equal(X[:, 0], range(21))


@pytest.mark.parametrize("third", ["c", '"c'])
def test_an_unclosed_quote_swallows_no_rows(refusal, third):
    error = refusal(f'a,label,note\n1,0,"a\n2,1,b\n3,0,{third}\n', drop=("note",))
    assert "row 2 opens a quote" in str(error)


@pytest.mark.parametrize(
    ("delimiter", "cell", "as_point", "as_comma"),
    [(",", '"1,234"', 1234, 1.234), (";", "1.234", 1.234, 1234), ("\t", "1.234", 1.234, 1234)],
)
def test_an_unclear_mark_needs_the_setting(load, refusal, delimiter, cell, as_point, as_comma):
    text = written(delimiter, rows=[["a", "label"], ["5", "0"], [cell, "1"]])
    error = refusal(text)
    assert "site.csv, row 3, column 'a'" in str(error)
    assert 'file = { decimal = "," }' in str(error)
    assert "234" not in error.shared
    assert load(text, decimal=".")[1][1, 0] == as_point
    assert load(text, decimal=",")[1][1, 0] == as_comma


def test_the_decimal_mark_may_show_late_but_may_not_change(load, refusal, small_blocks):
    text = "a;label\n" + "1;0\n" * 50 + "2,5;1\n" + "1;0\n" * 50 + "1.500;1\n"
    assert_array_equal(load(text)[1][[50, 101], 0], [2.5, 1500])
    assert "row 104, column 'a': '2.5'" in str(refusal(text + "2.5;1\n"))


@pytest.mark.parametrize("cell", ["secret", "12 kg", "$5", "5%", "1.2.3", "1 2", "0x1F", "1_0"])
def test_text_among_numbers_is_an_error_that_stays_on_this_peer(refusal, small_blocks, cell):
    error = refusal("Title\n\na,b,label\n" + "1,2.5,0\n\n" * 20 + f"1,{cell},1\n")
    assert f"row 44, column 'b': {cell!r}" in str(error)
    assert "`categorical`" in str(error) and "`drop`" in str(error)
    assert "row 44, column 'b'" in error.shared
    assert repr(cell) not in error.shared


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b,label\n1,2,0\n3,4,1\n5,6", "row 4 has 2 cells where the header has 3"),
        ("a,b,label\n1,2,0\n3,4,1\n5,6,5,1\n", "row 4 has 4 cells where the header has 3"),
        ("a,label\n1,5,0\n2,5,1\n", "row 2 has a value in column 3, which has no name"),
        ("a,label\n1,0\na,label\n2,1\n", "row 3, column 'a': 'a' repeats the header"),
        ("a,label\n1,0\n-inf,1\n", "row 3, column 'a': the value is infinite"),
        ("a,A ,label\n1,2,0\n", "columns 1 and 2 are both named"),
        ("a,lable\n1,0\n", "Did you mean 'lable'?"),
        ("1,2,0\n3,4,1\n", "header_row = 0"),
        ("1,2,0\na,b,label\n3,4,1\n", "header_row = 2"),
        ("a,label\n", "has no rows"),
        ("label\n0\n1\n", "no column left"),
        ("\ufeff \n", "is empty"),
        ("a,b,label\n1,2,0\n3,4,1\n5,6,0\n7,9,0\n16,21,1\n", "row 6 holds the totals"),
    ],
)
def test_a_malformed_table_is_refused_with_its_cause(refusal, text, message):
    assert message in str(refusal(text))


def test_a_first_row_of_data_is_not_shared_as_column_names(refusal):
    assert "Smith" not in refusal("Smith,71,0\nJones,64,1\n").shared


def test_header_row_and_delimiter_can_be_stated(load):
    schema, X, _ = load("7:8:0\n9:10:1\n", header_row=0, delimiter=":", target="3")
    assert schema.feature_names() == ["1", "2"]
    assert_array_equal(X, [[7, 8], [9, 10]])
    assert_array_equal(load("1,2,0\na,b,label\n3,4,1\n5,6,0\n", header_row=2)[1], [[3, 4], [5, 6]])


def test_numpys_commented_header_and_booleans(load):
    schema, X, _ = load("# label,a\n0.000000e+00,TRUE\n1.000000e+00,false\n")
    assert schema.classes == (0, 1)
    assert_array_equal(X, [[1], [0]])


@pytest.mark.parametrize("cell", [">90", "< 0.05", "≤5", ">=60 mL/min", "<LOD", "BLQ", "90+"])
def test_a_bound_is_not_to_be_stripped_or_dropped(refusal, cell):
    error = refusal(f"a,label\n1,0\n2,1\n{cell},0\n")
    assert "limit of detection" in str(error) and cell not in error.shared
    assert "plain digits" not in str(error) and "missing_values" not in str(error)


def test_yes_and_no_are_not_offered_as_missing(refusal):
    message = str(refusal("a,label\nYes,0\nNo,1\n"))
    assert "1 and 0" in message and "`categorical`" in message and "missing" not in message
