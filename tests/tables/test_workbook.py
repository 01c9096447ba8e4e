import io
from datetime import date, timedelta

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

HEADER = ["a", "code", "label"]
ROWS = [HEADER, [1.5, "0420", "no"], [2, 420, "yes"], ["3.25", 1.125, "no"]]
CODE = {"categorical": ("code",)}


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def test_the_table_is_found_among_sheets_titles_and_blank_rows(load):
    data = [["Export of 2024"], [], *([None, *row] for row in ROWS), [], [None, True, 420, "yes"]]
    notes = [["variable", "meaning"], ["label", "readmitted"], ["code", "ward"]]
    schema, X, y = load(workbook(notes=notes, empty=[], hidden=ROWS, data=data), **CODE)
    assert schema.feature_names() == ["a", "code=1.125", "code=0420", "code=420"]
    assert_array_equal(X, [[1.5, 0, 1, 0], [2, 0, 0, 1], [3.25, 1, 0, 0], [1, 0, 0, 1]])
    assert_array_equal(y, [0, 1, 0, 1])


def test_one_of_several_sheets_must_be_named(read, refusal):
    saved = workbook(first=ROWS, second=ROWS[:3])
    assert "'first', 'second'" in str(refusal(saved, **CODE))
    assert read(saved, sheet="Second", **CODE).rows == 2
    assert "has no sheet 'third'" in str(refusal(saved, sheet="third"))


def test_typed_cells_ignore_the_decimal_mark(load):
    rows = [["a", "code", "stay", "label"], [1.125, 1.125, timedelta(hours=30), 0]]
    rows += [["2,5", date(2024, 1, 2), timedelta(minutes=1), 1], ["#N/A", "1,125", None, 1]]
    schema, X, _ = load(workbook(data=rows), decimal=",", missing="mean", **CODE)
    assert schema.columns[1].levels == ("1.125", "2024-01-02")
    assert_array_equal(X, [[1.125, 1, 0, 108000], [2.5, 0, 1, 60], [np.nan, 1, 0, np.nan]])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["#DIV/0!", 0], "row 7, column 'a': '#DIV/0!' is not a number. It is a spreadsheet's"),
        ([date(2024, 5, 1), 0], "row 7, column 'a': the column mixes numbers with dates"),
        ([1, 0, "note"], "row 7 has a value in column 3"),
        ([10, "Total"], "row 7 holds the totals"),
    ],
)
def test_a_bad_row_is_named(refusal, row, message):
    rows = [["a", "label"], [1, 0], [2, 1], [], [3, 0], [4, 1], row]
    assert message in str(refusal(workbook(data=rows), missing="drop"))


def test_a_damaged_workbook(refusal):
    saved = workbook(data=ROWS)
    for raw in (saved[: len(saved) // 2], b"\xd0\xcf\x11\xe0" + bytes(600)):
        assert "damaged, cut short or not an Excel workbook" in str(refusal(raw))


def test_a_parser_that_dies_gives_an_error(refusal, tmp_path, monkeypatch):
    saved = workbook(data=ROWS)
    (tmp_path / "python_calamine.py").write_text("import os\nos._exit(139)\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert "damaged" in str(refusal(saved))
