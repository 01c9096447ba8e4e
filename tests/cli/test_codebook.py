"""`peerd codebook`, and the draft behind it."""

import tomllib

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from peerd.cli.main import main
from peerd.tables.codebook.draft import draft
from peerd.tables.readers.frames import FrameSource

ROWS = 60
AGES = np.linspace(29, 77, ROWS).round()


def cycle(*values):
    return [values[row % len(values)] for row in range(ROWS)]


@pytest.fixture
def run(capfd, tmp_path):
    """The columns and the text of the draft for a path, a file's text, or columns as CSV."""

    def run(data, *flags):
        path = tmp_path / "site.csv"
        if isinstance(data, dict):
            pd.DataFrame(data).to_csv(path, index=False)
        elif isinstance(data, str):
            path.write_text(data)
        else:
            path = data
        assert main(["codebook", str(path), *flags]) == 0
        text, run.warnings = capfd.readouterr()
        assert "own eyes" in text.splitlines()[0]
        (columns,) = tomllib.loads(text).values()
        return columns, text

    return run


@pytest.mark.parametrize("format", ["csv", "parquet", "xlsx", "frame"])
def test_each_kind_of_column(run, tmp_path, format):
    frame = pd.DataFrame(
        {
            "patient_id": np.arange(ROWS) // 2 + 4711,
            "name": [f"Person {row}" for row in range(ROWS)],
            "age": AGES,
            "case": cycle(0, 1),
            "smokes": cycle(True, False),
            "charlson_index": cycle(1, 2, 4),
            "sex": cycle("male", "Female", "male", "MALE", None),
            "admitted": pd.date_range("2020-01-01", periods=ROWS),
            "nothing": np.nan,
        }
    )
    expected = {
        "patient_id": {"identifier": True},
        "name": {"identifier": True},
        "age": {"range": [20, 80]},
        "case": {"range": [0, 1]},
        "smokes": {"range": [0, 1]},
        "charlson_index": {"range": [0, 5]},
        "sex": {"levels": ["Female", "male"]},
        "admitted": {"date": True},
        "nothing": {},
    }
    if format == "frame":
        assert draft(FrameSource(frame)) == expected
        return
    path = tmp_path / f"rows.{format}"
    getattr(frame, f"to_{format}".replace("xlsx", "excel"))(path, index=False)
    columns, text = run(path)
    assert list(columns.items()) == list(expected.items())
    assert "levels = [1, 2, 4]" in text and "4711" not in text and "Person" not in text


@pytest.mark.parametrize(
    ("least", "most", "expected"),
    [
        (20, 80, [10, 90]),
        (0, 6.2, [0, 7]),
        (-2.6, 0, [-3, 0]),
        (0.012, 0.3, [0, 0.4]),
        (94, 200, [50, 250]),
        (7.31, 7.45, [7.3, 7.5]),
        (42, 42, [40, 50]),
        (-1.7e308, 1.7e308, [-1.7976931348623157e308, 1.7976931348623157e308]),
    ],
)
def test_a_range_is_round_and_nobodys_value(run, least, most, expected):
    assert run({"x": cycle(least, most)})[0] == {"x": {"range": expected}}


def test_gap_codes_and_stray_words_are_left_to_the_map(run):
    columns, text = run(
        {
            "age": [*AGES[:-3], 999, -9, "unknown"],
            "dead": cycle(0, 1, 0, 1, 9),
            "crp": [*AGES[:-1], "<5"],
            "children": cycle("0", "1", "2", "3+"),
        }
    )
    assert columns == {
        "age": {"range": [20, 80]},
        "dead": {"range": [0, 1]},
        "crp": {"range": [20, 80]},
        "children": {"levels": ["0", "1", "2", "3+"]},
    }
    assert '[map.age]\n#   missing = ["unknown", -9, 999]' in text and "missing = [9]" in text
    assert "Not numbers: '<5'" in text and "map.crp" not in text


def test_a_word_after_the_first_block_is_found(run, monkeypatch):
    monkeypatch.setattr("peerd.tables.readers.text_blocks.BLOCK_BYTES", 64)
    columns, text = run({"a": AGES, "b": [*AGES[:-1], "refused"]})
    assert columns["a"] == columns["b"] == {"range": [20, 80]} and '["refused"]' in text


@pytest.mark.parametrize("format", ["sav", "dta"])
def test_labels_of_spss_and_stata(run, tmp_path, format):
    frame = pd.DataFrame(
        {
            "pain": cycle(10, 1, 2),
            "age": [*AGES[:-1], 999],
            "arm": cycle(0, 1, 2),
            "unasked": np.nan,
            "seen": pd.date_range("2020-01-01", periods=ROWS).date,
        }
    )
    labels = {
        "pain": {1: "none", 2: "mild", 3: "bad", 10: "awful"},
        "age": {999: "unknown"},
        "arm": {0: "placebo", 1: "drug"},
        "unasked": {1: "yes", 2: "no"},
    }
    options = {"column_labels": {"age": 'Âge "at entry"'}, "variable_value_labels": labels}
    if format == "sav":
        frame.loc[0, "pain"], labels["pain"][9] = 9, "skipped"
        options["missing_ranges"] = {"pain": [9]}
    path = tmp_path / f"rows.{format}"
    getattr(pyreadstat, f"write_{format}")(frame, path, **options)
    columns, text = run(path)
    assert columns == {
        "pain": {"levels": ["none", "mild", "bad", "awful"]},
        "age": {"label": 'Âge "at entry"', "range": [20, 80]},
        "arm": {"levels": ["placebo", "drug", "2"]},
        "unasked": {"levels": ["yes", "no"]},
        "seen": {"date": True},
    }
    assert "missing = [999]" in text
    assert run(path, "--value-labels", "false")[0]["arm"] == {"range": [0, 3]}


def test_users_text_stays_text(run):
    name, levels = 'a.b "c"]\x1b[2J\x7f', ["\\", "\x9b#", '"]\n[x]', "é😀" * 60]
    columns, text = run({name: cycle(*levels), f"{name}2": [*AGES[:-1], "x\n[y]\x1b"]})
    assert set(columns) == {name, f"{name}2"}
    assert set(columns[name]["levels"]) == {level.replace("\n", " ") for level in levels}
    assert text.replace("\n", "").isprintable()


def test_a_column_that_cannot_be_used_gets_a_comment(run, tmp_path):
    pd.DataFrame({"age": AGES, "list": cycle([1], [2])}).to_parquet(tmp_path / "rows.parquet")
    columns, text = run(tmp_path / "rows.parquet")
    assert list(columns) == ["age"] and "neither numbers nor text" in text
    columns, text = run("x,X,day,age\n" + "1,2,03/04/2020,50\n" * 5)
    assert list(columns) == ["age"] and "Several columns" in text and "YYYY-MM-DD" in text


def test_the_decimal_mark_is_that_of_the_whole_file(run):
    rows = "1.234;a;{}\n2.500;a;7\n"
    assert run("cost;ward;dose\n" + rows.format("0,5"))[0]["cost"] == {"range": [1000, 3000]}
    columns, text = run("cost;ward;dose\n" + rows.format("5"))
    assert "cost" not in columns and "--decimal" in text


def test_file_flags_apply(run):
    data = {"grade": cycle("a", "A", "none")}
    flags = "--case-sensitive", "true", "--missing-values", "none"
    assert run(data, *flags)[0] == {"grade": {"levels": ["A", "a"]}}
    rows = "".join(f"{age},{age / 7:.1f}\n" for age in AGES)
    run(rows)
    assert "--header-row 0" in run.warnings
    assert list(run(rows, "--header-row", "0")[0]) == ["1", "2"]


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        ("1 1:0.5 3:1\n-1 2:4\n", "has no column names"),
        ("a,b,c\n" + "1,2,3\n" * 200 + "1,2,3,4\n", "row 202 has 4 cells"),
        ("", "is empty"),
    ],
)
def test_a_file_that_cannot_be_read_prints_no_draft(tmp_path, capfd, contents, cause):
    (tmp_path / "rows").write_text(contents)
    assert main(["codebook", str(tmp_path / "rows")]) == 2
    out, error = capfd.readouterr()
    assert not out and cause in error
