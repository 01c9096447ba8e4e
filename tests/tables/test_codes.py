"""Labels that have one value and several spellings."""

import msgspec
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from peerd.tables import TableOptions, shard_from_arrays, shard_from_frame

CODE = {"categorical": ("code",), "classify": False}
TWINS = [
    ("0420", "420"),
    ("250.1", "250.10"),
    ("100", "1e2"),
    ("1", "1.0"),
    ("1E5", "1e5"),
    ("1 000", "1000"),
    ("0.12345678901234567890", "0.12345678901234567891"),
]


def table(*codes):
    return "code,label\n" + "".join(f"{code},{row % 2}\n" for row, code in enumerate(codes))


def landed(shard, schema):
    return [schema.columns[0].levels[at] for at in shard.matrix(schema)[0].argmax(axis=1)]


@pytest.mark.parametrize("pair", TWINS)
def test_what_one_file_keeps_apart_stays_apart_at_every_site(read, agree, small_blocks, pair):
    a, b = pair
    sites = [[a] * 40 + [b], [a], [b]]
    shards = [read(table(*codes), **CODE) for codes in sites]
    schema = agree(*shards)
    assert [landed(shard, schema) for shard in shards] == sites
    assert not shards[1].warnings and not shards[2].warnings


@pytest.mark.parametrize("pair", TWINS)
def test_twins_stay_apart_in_parts_in_new_rows_and_as_classes(read, agree, load, prepared, pair):
    whole = read(table(*pair), **CODE)
    parts = [whole.part(index, 2) for index in range(2)]
    schema = agree(*parts)
    assert [landed(part, schema) for part in parts] == [[code] for code in pair]
    for code in pair:
        assert schema.columns[0].levels[prepared(table(code), schema).argmax()] == code
    schema, _, y = load(table(*pair, "7"), target="code", categorical=("code",))
    assert [schema.classes[k] for k in y] == [*pair, "7"]


def test_other_labels_still_match_by_value(read, agree):
    shards = [read(table(*codes), **CODE) for codes in (["1", "07", "2"], ["1.0", "7", "+2"])]
    schema = agree(*shards)
    assert [landed(shard, schema) for shard in shards] == [["1", "7", "2"]] * 2
    assert not shards[0].warnings + shards[1].warnings


def test_twins_match_across_decimal_marks(read, agree):
    shards = read(table("2.5", "2.50"), **CODE), read("code;label\n2,50;0\n", **CODE)
    assert landed(shards[1], agree(*shards)) == ["2.50"]


@pytest.mark.parametrize(
    ("other", "level"),
    [
        (table("420.0"), "420"),
        (table("00420"), "00420"),
        (pd.DataFrame({"code": [420], "label": [0]}).to_parquet(), "420"),
    ],
    ids=["as a float", "a third spelling", "typed"],
)
def test_a_site_that_cannot_tell_its_twin_is_warned(read, agree, other, level):
    shards = read(table("0420", "420"), **CODE), read(other, **CODE)
    schema = agree(*shards)
    assert landed(shards[1], schema) == [level]
    landed(shards[0], schema)
    assert level == "00420" or "'0420', '420'" in shards[1].warnings[0]


def test_twins_that_a_model_takes_for_one_are_named(load, prepared):
    schema, _, _ = load(table("0420", "7"), **CODE)
    with pytest.warns(UserWarning, match="'0420', '420', which the fit takes for one"):
        assert_array_equal(prepared(table("0420", "420"), schema), [[0, 1], [0, 1]])


def test_a_binary_target_from_two_tools_has_two_classes(read, agree):
    shard = read("a,label\n1,0\n2,1\n3,1.0\n4,0.0\n")
    assert agree(shard).classes == (0, 1) and "'1.0'" in shard.warnings[0]


def test_fingerprints_of_release_0_1_0_hold(read):
    files = {
        "code,a,label\n01,1.5,TRUE\n2.50,2,false\n2024-01-01T00:00:00,3,true\n": (
            "5a5edb5c2e8d4ff3ef89672ac5bb4cea"
        ),
        "# Column indices are one-based\n+1 1:1\n-1 2:1\n": "4ca4f02814c05386a53d656728d8c5fa",
    }
    for text, fingerprint in files.items():
        settings = {"categorical": ("code",)} if "code" in text else {}
        assert read(text, **settings).fingerprint() == fingerprint
    assert (
        shard_from_arrays(np.eye(2), ["01", "1,000"], classify=True).fingerprint()
        == "57a99e068cca4ac57f75591480436621"
    )


@pytest.mark.parametrize("in_frame", [False, True])
@pytest.mark.parametrize(
    "y",
    [
        ["1", "2", "10"],
        ["01", "02"],
        ["True", "False"],
        ["true", "TRUE"],
        ["1.0", "2.5"],
        ["1", "01", "1.0"],
        [" <=50K", " >50K"],
        [2, 10],
        [True, False],
        [0.5, 1.0],
    ],
)
def test_classes_from_memory_come_back_as_given(agree, y, in_frame):
    settings = TableOptions(target="y", categorical=("y",) if 0.5 in y else ())
    if in_frame:
        shard = shard_from_frame(pd.DataFrame({"a": 1, "y": y}), settings, classify=True)
    else:
        shard = shard_from_arrays(np.ones((len(y), 1)), y, classify=True, table=settings)
    schema = agree(shard)
    schema = msgspec.json.decode(msgspec.json.encode(schema), type=type(schema))
    classes, indices = np.unique(y, return_inverse=True)
    assert repr(list(schema.classes)) == repr(classes.tolist())
    assert_array_equal(shard.matrix(schema)[1], indices)


def test_text_at_one_site_matches_numbers_at_another(agree):
    shards = [shard_from_arrays(np.eye(2), y, classify=True) for y in (["01", "2"], [2.0, 1.0])]
    schema = agree(*shards)
    assert schema.classes == (1, 2)
    assert [list(shard.matrix(schema)[1]) for shard in shards] == [[0, 1], [1, 0]]
