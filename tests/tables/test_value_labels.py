import msgspec
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from peerd.core.errors import InputError
from peerd.tables import FileOptions, TableOptions, read_shard
from peerd.tables.roles import Roles

CODEBOOK = {1: "0", 2: "5", 3: "10"}


@pytest.fixture(params=["sav", "dta"])
def save(request, tmp_path):
    """A file whose column `name` has these codes and labels."""

    def save(codes, labels, name="g", **options):
        rows = np.arange(len(codes))
        frame = pd.DataFrame({"a": rows**2.0, "label": rows % 2} | {name: codes})
        write = getattr(pyreadstat, f"write_{request.param}")
        write(frame, tmp_path / "saved", variable_value_labels={name: labels}, **options)
        return (tmp_path / "saved").read_bytes()

    save.kind = request.param
    return save


@pytest.mark.parametrize(
    ("more", "codes", "numbers", "warned"),
    [
        ({}, [1, 3], [0, 10], False),
        ({4: "15+"}, [1, 3], [1, 3], True),
        ({4: "15+"}, [1, 4], [1, 4], True),
        ({9: "Unknown"}, [1, 3], [0, 10], False),
        ({9: "Unknown"}, [3, 9], [10, np.nan], False),
        ({}, [1, 3, 20], [0, 10, 20], True),
    ],
)
def test_the_codebook_decides_and_not_the_codes_at_a_site(
    read, agree, save, more, codes, numbers, warned
):
    shard = read(save(codes, CODEBOOK | more), missing="mean")
    assert [notice.kind for notice in shard.notices] == ["codes"] * warned
    assert_array_equal(shard.matrix(agree(shard))[0][:, 1], numbers)


def test_the_labels_of_missing_values_do_not_count(load, save):
    if save.kind == "sav":
        saved = save([2, 9], CODEBOOK | {9: "moved"}, missing_ranges={"g": [{"lo": 8, "hi": 9}]})
    else:
        saved = save([2, "a"], CODEBOOK | {"a": "moved"}, missing_user_values={"g": ["a"]})
    assert_array_equal(load(saved, missing="mean")[1][:, 1], [5, np.nan])
    saved = save([2, 9], CODEBOOK | {9: "moved"})
    assert_array_equal(load(saved, missing="mean", missing_values=("9",))[1][:, 1], [5, np.nan])


def test_an_earlier_model_gets_the_labels_it_was_fitted_to(load, prepared, save):
    saved = save([1, 3], CODEBOOK | {4: "15+"})
    schema = msgspec.structs.replace(load(saved)[0], revision=2)
    with pytest.warns(UserWarning, match="earlier peerd"):
        assert list(prepared(saved, schema)[:, 1]) == [0, 10]


@pytest.mark.parametrize("codes", [[0, 1], [1, 1]])
def test_labels_that_reverse_the_classes_are_warned_of(read, save, codes):
    saved = save(codes, {0: "Control", 1: "Case"}, "label")
    (notice,) = read(saved).notices
    assert notice.kind == "class_order" and "'Case' sorts first" in notice.text
    assert not read(saved, value_labels=False).notices
    assert not read(save(codes, {0: "No", 1: "Yes"}, "label")).notices


@pytest.mark.parametrize(
    ("labels", "events", "warned"),
    [
        ({0: "No event", 1: "Event"}, [0, 1], False),
        ({0: "Censored", 1: "Relapse"}, [0, 1], False),
        ({0: "zensiert", 1: "verstorben"}, [0, 1], True),
        ({0: "Dead", 1: "Alive"}, [1, 0], False),
        ({1: "Censored", 2: "Deceased"}, [0, 1], False),
        ({0: "Dead", 1: "Discharged"}, None, False),
        ({1: "Well", 2: "Relapse"}, None, False),
    ],
)
def test_an_event_with_value_labels(save, tmp_path, labels, events, warned):
    save(list(labels), labels)
    table, roles = TableOptions(target="label"), Roles(event="g")
    shard = read_shard(tmp_path / "saved", table, FileOptions(), classify=False, roles=roles)
    if events is None:
        with pytest.raises(InputError, match="value_labels = false"):
            shard.role_values()
    else:
        assert list(shard.role_values().event) == events and bool(shard.notices) == warned
