import msgpack
import msgspec
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from peerd.core.errors import InputError
from peerd.tables import Description, Schema, merge, settle, shard_from_arrays


def over_the_wire(description):
    packed = msgpack.packb(msgspec.to_builtins(description))
    return msgspec.convert(msgpack.unpackb(packed), Description)


@pytest.fixture
def sites(read):
    settings = {"categorical": ("city",), "drop": ("note",)}
    parquet = pd.DataFrame({"label": [10.0], "city": ["Bern"], "Blood Pressure": [4.0]})
    files = [
        "Blood pressure,city,label\n1,Oslo,1\n",
        " LABEL ;City;blood  pressure;note\n1,0;OSLO ;2,5;x\n".encode("utf-16"),
        'city\tlabel\tBLOOD PRESSURE\nRome\t"2"\t3\n',
        parquet.to_parquet(),
    ]
    return [read(contents, **settings) for contents in files]


def test_sites_that_saved_differently_get_one_layout(sites, agree):
    schema = agree(*sites)
    assert schema.feature_names() == ["Blood pressure", "city=Bern", "city=OSLO", "city=Rome"]
    assert schema.classes == (1, 2, 10)
    Xs, ys = zip(*(site.matrix(schema) for site in sites), strict=True)
    assert_array_equal(np.vstack(Xs), [[1, 0, 1, 0], [2.5, 0, 1, 0], [3, 0, 0, 1], [4, 1, 0, 0]])
    assert_array_equal(np.concatenate(ys), [0, 0, 1, 2])
    assert msgspec.json.decode(msgspec.json.encode(schema), type=Schema) == schema


@pytest.mark.parametrize("tables", [True, False])
def test_any_order_and_grouping_of_merges_agrees(sites, read, tables):
    shards = sites if tables else [read(f"{i} {i}:1 {4 + 2 * (i % 2)}:1\n") for i in range(4)]
    rng = np.random.default_rng(0)
    results = []
    for _ in range(30):
        pending = [shard.describe(peer) for peer, shard in enumerate(shards, 1)]
        while len(pending) > 1:
            rng.shuffle(pending)
            pending.append(merge(over_the_wire(pending.pop()), pending.pop()))
        results += pending
    assert all(result == results[0] for result in results)
    assert settle(results[0]).width == (4 if tables else 7)


@pytest.mark.parametrize(
    "y", [[10, 9, -1], ["b", "a", "B"], [True, False, True], [2.0, 10.0, 1.0], [2**60, 2**60 + 1]]
)
def test_classes_are_sorted_as_by_scikit_learn(agree, y):
    shard = shard_from_arrays(np.ones((len(y), 1)), y, classify=True)
    schema = agree(shard)
    classes, indices = np.unique(y, return_inverse=True)
    assert list(schema.classes) == classes.tolist()
    assert_array_equal(shard.matrix(schema)[1], indices)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ("a,c,label\n1,2,0\n", "peer 1 has 'b', which peer 2 lacks; peer 2 has 'c', which peer 1"),
        ("0 1:1 2:1\n", "peer 1 have names and those of peer 2 have none"),
        ("a,b,label\n1,2,No\n1,2,Yes\n", "two ways to write the same two"),
    ],
)
def test_peers_that_differ(read, agree, other, message):
    with pytest.raises(InputError, match=message):
        agree(read("a,b,label\n1,2,0\n3,4,1\n"), read(other))


def test_arrays_must_be_equally_wide(read, agree):
    narrow, wide = (shard_from_arrays(np.ones((2, p)), [0, 1], classify=True) for p in (2, 3))
    for other in (wide, read("0 3:1\n")):
        with pytest.raises(InputError, match="peer 1 has 2 columns and peer 2 has 3"):
            agree(narrow, other)
    assert agree(wide, read("0 2:1\n")).width == 3


def test_one_class_overall(refusal):
    assert "at least two" in str(refusal("a,label\n1,1\n2,1.0\n"))
