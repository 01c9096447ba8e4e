"""A frequency weight is that many rows, and a row of weight 0 is absent."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from peerd import InputError
from tests.models.families.test_oracles import run, study


@pytest.mark.parametrize("penalty", [{}, {"l1": "cv", "folds": 3}], ids=["plain", "cv"])
@pytest.mark.parametrize("model", ["logistic", "poisson", "cox"])
def test_weights_give_all_that_repeated_rows_give(model, penalty):
    frame = study(model, 200)
    problem = {"model": model, **penalty} | ({"event": "died"} if model == "cox" else {})
    weighted = run(frame, weights="n", **problem).result
    repeated = run(frame.loc[frame.index.repeat(frame["n"])], **problem).result
    assert_allclose(weighted.model.x, repeated.model.x, rtol=1e-5)
    assert weighted.accuracy == pytest.approx(repeated.accuracy)
    assert weighted.model.summary().statistics == pytest.approx(repeated.model.summary().statistics)
    if penalty:
        curves = [fit.model.statistics.curve.deviances for fit in (weighted, repeated)]
        assert_allclose(*curves, rtol=1e-6)


@pytest.mark.parametrize("missing", ["error", "drop", "mean"])
@pytest.mark.parametrize(
    ("model", "odd"),
    [
        ("logistic", {"y": 7}),
        ("poisson", {"y": -1}),
        ("poisson", {"y": np.nan}),
        ("linear", {"sex": "secret"}),
        ("linear", {"sex": None}),
        ("linear", {"age": np.nan}),
    ],
)
def test_nothing_is_left_of_a_row_of_weight_0(model, odd, missing):
    frame = study(model, 200).assign(n=lambda frame: frame["n"] + 1)
    more = pd.concat([frame[:1].assign(n=0, **odd), frame], ignore_index=True)
    problem = {"model": model, "features": ["age", "sex"], "categorical": ["sex"], "weights": "n"}
    without, within = (run(rows, missing=missing, **problem).result for rows in (frame, more))
    assert str(within.model.summary()) == str(without.model.summary())
    assert (within.data, within.warnings) == (without.data, without.warnings)


def test_fractions_are_no_frequencies():
    frame = study("linear")
    warned = run(frame, model="linear", weights="years").result.warnings
    assert any("'years'" in text and 'weight_kind = "sampling"' in text for text in warned)
    assert not run(frame, model="linear", weights="years", weight_kind="precision").result.warnings
    with pytest.raises(InputError, match=r"weight_kind goes with problem\.weights"):
        run(frame, weight_kind="sampling")
