import numpy as np
import pandas as pd
import pytest

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "name": [f"p{n}" for n in range(30)],
        "a": RNG.integers(20, 80, 30),
        "label": RNG.normal(40, 5, 30).round(1),
    }
)
SUM, MEAN = (",".join(f"{x:.7g}" for x in ROWS[["a", "label"]].agg(f)) for f in ("sum", "mean"))
TEXT = ROWS.to_csv(index=False)
RIDGE = {"drop": ("name",), "classify": False}


@pytest.mark.parametrize("in_blocks", [False, True])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{TEXT}Total,{SUM}\n", "row 32 holds the totals"),
        (f"{TEXT}\n,{SUM}\n\n", "row 33 holds the totals"),
        (f"{TEXT}Gesamt:,{ROWS.a.sum()},40\n", "row 32 holds the totals"),
        (f"{TEXT}Average,{MEAN}\n", "row 32 holds the means"),
        (f"{TEXT}Sum,{SUM}\nMean,{MEAN}\n", "row 32 holds the totals"),
        (TEXT.replace("\n", f"\nTotal,{SUM}\n", 1), "row 2 holds the totals of the rows below"),
    ],
    ids=["total", "no caption", "one column", "means", "both", "on top"],
)
def test_a_summary_row_is_refused(refusal, request, text, message, in_blocks):
    if in_blocks:
        request.getfixturevalue("small_blocks")
    assert message in str(refusal(text, **RIDGE))


def test_a_total_counts_the_rows_that_are_dropped(refusal):
    text = f"{TEXT}q,100,\n,{ROWS.a.sum() + 100},{ROWS.label.sum()}\n"
    assert "row 33 holds the totals" in str(refusal(text, missing="drop", **RIDGE))


def test_the_total_of_a_target_of_classes_is_no_class(refusal):
    frame = ROWS.assign(label=[0, 1] * 15)[["a", "label"]]
    assert "row 32 holds the totals" in str(
        refusal(f"{frame.to_csv(index=False)}{ROWS.a.sum()},15\n")
    )


def test_a_total_that_is_dropped_does_no_harm(read):
    shard = read(f"{TEXT}Total,{ROWS.a.sum()},\n", missing="drop", **RIDGE)
    assert (shard.rows, shard.warnings) == (30, [])


@pytest.mark.parametrize(
    "text",
    [
        f"{TEXT}Total,50,41\n",
        f"{TEXT},{MEAN}\n",
        "name,a,label\np,1,5\nq,2,3\nr,3,8\ns,4,2\nt,10,4\n",
    ],
    ids=["caption", "means", "chance"],
)
def test_a_doubtful_row_is_fitted_with_a_warning(read, text):
    (warning,) = read(text, **RIDGE).warnings
    assert f"row {text.count(chr(10))} " in warning


def test_honest_tables_are_never_refused(read):
    rng = np.random.default_rng(1)
    for _ in range(150):
        rows = rng.integers(2, 40)
        a = [rng.integers(-2, 3, rows), rng.poisson(0.3, rows), 2 ** np.arange(rows)][rows % 3]
        frame = pd.DataFrame({"a": a, "label": rng.integers(2, size=rows)})
        assert read(frame.to_csv(index=False)).rows == rows
    assert not read(TEXT.replace("p29", "Total").replace("p25", "Total"), **RIDGE).warnings


def test_a_caption_among_numbers_is_not_offered_as_a_mark_for_missing(refusal):
    message = str(refusal("a,label\n1,0\n2,1\nTotal,1\n"))
    assert "delete that row" in message and "missing_values" not in message
