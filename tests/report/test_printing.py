import csv
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from peerd.api.answer import write_answer
from peerd.core.tabulation import Display, _width
from peerd.study.presenting import presented
from tests.report.paper import ARMS, answers


def test_every_kind_fits_80_columns_and_steers_no_terminal():
    for answer in answers().values():
        assert max(map(_width, str(answer).splitlines())) <= 80 and "\x1b" not in str(answer)
        assert ("<table" in answer._repr_html_()) == (answer.status == "done")
        assert not any(tag in answer._repr_html_() for tag in ("<b>", "<i>", "<u>", "<script"))
    assert f"`peerd approve {answers()['few'].request}`" in str(answers()["few"])
    assert "test of proportional hazards" in str(answers()["cox &amp; co"])


def test_table_one_leaves_a_hidden_cell_empty():
    shown = presented(answers()["table"])
    rows = {row[0]: row[1:] for row in shown.rows}
    assert shown.header[2:] == [f"{ARMS[0]} (n=525)", f"{ARMS[1]} (n=503)", "SMD"]
    assert rows["I"][:3] == ["335 (32.6%)", "181 (34.5%)", "154 (30.6%)"]
    assert rows["rare"][:2] == rows["II"][:2] == ["", ""]
    assert [row[0] for row in shown.rows].count("missing") == 1


def test_the_csv_has_empty_cells_whole_counts_and_no_formulas(tmp_path):
    write_answer(answers()["table"], tmp_path)
    with (tmp_path / "table.csv").open(encoding="utf-8") as file:
        values = {tuple(key): value for *key, value in csv.reader(file)}
    assert values["stage", "I", "'=placebo", "count"] == "181"
    assert values["stage", "rare", "all", "count"] == ""
    written = [float(value or math.nan) for value in list(values.values())[1:]]
    np.testing.assert_array_equal(written, answers()["table"].table["value"])


def test_a_kind_without_a_layout_prints_its_columns():
    assert presented(replace(answers()["flow"], kind="new")).header == ["step", "rows", "excluded"]


@pytest.mark.parametrize("groups", [2, 5, 30])
def test_many_groups_are_split_and_none_is_lost(groups):
    cells = [f"{at}.25 [1000.5, 2000.5]" for at in range(groups)]
    text = str(Display("t", ["", *(f"group {at}" for at in range(groups))], [["x " * 30, *cells]]))
    assert max(map(len, text.splitlines())) <= 80
    assert text.count(".25") == text.count("[1000.5, 2000.5]") == groups


@settings(max_examples=40, deadline=None)
@given(st.lists(st.text("a 女[]`\n", max_size=120), min_size=3, max_size=8), st.integers(1, 2))
def test_any_text_fits(cells, labels):
    shown = Display(cells[0], cells, [cells[::-1]], notes=cells, labels=labels, indented={0})
    assert max(map(_width, str(shown).split("\n"))) <= 80
