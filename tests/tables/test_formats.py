import gzip
import io
import subprocess
import sys
import zipfile
from decimal import Decimal

import msgspec
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

from peerd.core.errors import InputError
from peerd.tables import shard_from_arrays

RNG = np.random.default_rng(0)
X = RNG.normal(size=(20, 4)) * (RNG.random((20, 4)) < 0.6)
Y = RNG.choice([-1, 1], 20)


def npz(**arrays):
    file = io.BytesIO()
    np.savez(file, **arrays)
    return file.getvalue()


def libsvm(zero_based, comment="made, for a test"):
    file = io.BytesIO()
    dump_svmlight_file(X, Y, file, zero_based=zero_based, comment=comment)
    return file.getvalue()


FRAME = pd.DataFrame(X, columns=list("abcd"), index=RNG.permutation(20)).assign(label=Y)
FILES = {
    "csv": FRAME.to_csv().encode(),
    "parquet": FRAME.to_parquet(row_group_size=7),
    "npz": npz(X=X, y=Y),
    "npz with names": npz(X=np.asfortranarray(X), y=Y[:, None], features=list("abcd")),
    "libsvm from 0": libsvm(True),
    "libsvm from 1": libsvm(False),
    "libsvm, gzip": gzip.compress(libsvm(False)),
    "libsvm, windows": libsvm(False).decode().replace("\n", " \r\n\r\n").encode("utf-16"),
}


@pytest.mark.parametrize("classify", [True, False])
@pytest.mark.parametrize("kind", FILES)
def test_formats_are_known_by_their_contents(load, small_blocks, kind, classify):
    schema, found, y = load(FILES[kind], name="data.t", classify=classify)
    assert sparse.issparse(found) == kind.startswith("libsvm")
    assert_allclose(sparse.csr_array(found).toarray(), X, rtol=1e-15)
    assert_array_equal(np.array(schema.classes)[y] if classify else y, Y)
    values = found.data if sparse.issparse(found) else found
    assert values.dtype == np.float64 and values.flags.writeable


@pytest.mark.parametrize("kind", FILES)
def test_damage_never_ends_in_a_traceback(load, kind):
    rng = np.random.default_rng(1)
    refused = 0
    for trial in range(30):
        raw = bytearray(FILES[kind])
        at = rng.integers(len(raw))
        raw[at:] = b"" if trial % 3 == 0 else rng.bytes(1) + raw[at + 1 :]
        try:
            load(bytes(raw))
        except InputError:
            refused += 1
    assert refused >= 5


def test_parquet_types(load):
    frame = pd.DataFrame(
        {
            "flag": [True, False],
            "price": [Decimal("1.10"), Decimal("2.25")],
            "count": pd.array([7, None], dtype="Int64"),
            "text": ["1.5", " 2 "],
            "kind": pd.Categorical(["u", "v"]),
            "label": [1.0, 0.0],
        }
    )
    schema, found, y = load(frame.to_parquet(), categorical=("kind",), missing="mean")
    assert_array_equal(found, [[1, 1.1, 7, 1.5, 1, 0], [0, 2.25, np.nan, 2, 0, 1]])
    assert (schema.classes, list(y)) == ((0, 1), [1, 0])


@pytest.mark.parametrize("column", [[[1], [2]], pd.to_datetime(["2024-01-01", "2024-01-02"])])
def test_parquet_columns_that_are_not_numbers(load, refusal, column):
    raw = pd.DataFrame({"a": [1, 2], "odd": column, "label": [0, 1]}).to_parquet()
    assert "column 'odd'" in str(refusal(raw))
    assert load(raw, drop=("odd",))[0].width == 1


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"data": X}, "no array `X`"),
        ({"X": X}, "no array `y`"),
        ({"X": X, "y": Y[:5]}, "20 rows, but y has shape"),
        ({"X": X[:, 0], "y": Y}, "rows × columns"),
        ({"X": X[:0], "y": Y[:0]}, "no rows"),
        ({"X": X + 1j, "y": Y}, "real numbers"),
        ({"X": X, "y": Y.astype(object)}, "never unpickles"),
        ({"X": X, "y": Y, "features": ["a"]}, "each of X's 4 columns"),
    ],
)
def test_bad_npz(refusal, arrays, message):
    assert message in str(refusal(npz(**arrays)))


def test_a_workbook_is_not_taken_for_an_npz(refusal):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("[Content_Types].xml", "<Types/>")
    assert "Excel workbook" in str(refusal(file.getvalue()))


def test_named_npz_columns_can_be_chosen_and_encoded(load):
    raw = npz(X=[[1, 5, 9], [2, 7, 9]], y=[0, 1], features=["a", "b", "c"])
    schema, found, _ = load(raw, drop=("c",), categorical=("b",))
    assert schema.feature_names() == ["a", "b=5", "b=7"]
    assert_array_equal(found, [[1, 1, 0], [2, 0, 1]])


def test_a_dense_npz_needs_no_heavy_library(tmp_path):
    (tmp_path / "a.npz").write_bytes(FILES["npz"])
    code = """
import pathlib, sys
from peerd.tables import *
import peerd.models.model
shard = read_shard(pathlib.Path(sys.argv[1]), TableOptions(), FileOptions(), classify=True)
shard.fingerprint(), shard.matrix(settle(shard.describe(1)))
print({"pyarrow", "scipy", "sklearn", "pandas"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path / "a.npz"]) == b"set()\n"


@pytest.mark.parametrize("kind", [np.array, np.asfortranarray, sparse.csr_array, sparse.coo_matrix])
def test_a_callers_arrays_are_never_shared(agree, kind):
    given, y = kind(X), Y.astype(float)
    shard = shard_from_arrays(given, y, classify=False)
    found, target = shard.matrix(agree(shard))
    assert_array_equal(sparse.csr_array(found).toarray(), X)
    found *= 0
    target *= 0
    assert_array_equal(sparse.csr_array(given).toarray(), X)
    assert_array_equal(y, Y)


def test_sparse_columns_are_matched_by_name(agree):
    first = shard_from_arrays(FRAME[list("abcd")], Y, classify=True)
    second = shard_from_arrays(sparse.csr_array(X[:, ::-1]), Y, classify=True, features="DCBA")
    assert_array_equal(second.matrix(agree(first, second))[0].toarray(), X)


def test_libsvm_peers_agree_on_width_and_base(read, agree):
    shards = [read("1 0:1 2:2\n"), read("-1 1:3\n"), read("+1 5:4\n", index_base=1)]
    schema = agree(*shards)
    rows = [shard.matrix(schema)[0].toarray()[0] for shard in shards]
    assert_array_equal(rows, [[1, 0, 2, 0, 0], [0, 3, 0, 0, 0], [0, 0, 0, 0, 4]])
    assert schema.classes == (-1, 1)


def test_libsvm_peers_that_count_differently_must_say_so(read, agree):
    with pytest.raises(InputError, match=r"peer 1 .* peer 2 .*index_base"):
        agree(read(libsvm(True, None)), read(libsvm(False, None)))
    shards = read(libsvm(True, None)), read(libsvm(False, None), index_base=1)
    schema = agree(*shards)
    assert_array_equal(*(shard.matrix(schema)[0].toarray() for shard in shards))


def test_a_stated_base_is_kept_for_prediction(load):
    assert load("1 1:1\n0 2:1\n", index_base=0)[0].index_base == 0


def test_a_wide_libsvm_file_describes_itself_in_a_few_bytes(read):
    assert len(msgspec.msgpack.encode(read("1 1000000:1\n0 3:1\n").describe(1))) < 120


def test_libsvm_rows_may_be_empty_or_unsorted(load):
    _, found, _ = load("0\n1 qid:4 3:1 1:2 # a remark\n")
    assert_array_equal(found.toarray(), [[0, 0, 0], [2, 0, 1]])


@pytest.mark.parametrize(
    "line", ["1 2:", "1 2", "1 2:1 2:3", "1 -2:1", "1 2:1,5", "cat 2:1", "1 2:inf", "1 2:nan"]
)
def test_a_bad_libsvm_line_is_named(refusal, small_blocks, line):
    error = refusal("# remark\n" + "1 1:1\n\n" * 30 + line)
    assert "site.csv, row 62" in error.shared


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("1 1:1\n0 0:1\n", {"index_base": 1}, "row 2 has the index 0"),
        ("1 1:1\n0 999999999:1\n", {}, "limit"),
        ("1 1:1\n0 2:1\n", {"drop": ("a",)}, "no column names"),
    ],
)
def test_libsvm_refusals(refusal, text, settings, message):
    assert message in str(refusal(text, **settings))


def test_scikit_learns_comment_gives_the_base(read, agree, prepared):
    zero = "# Column indices are zero-based\n1 1:5\n0 2:6\n"
    one = "# Column indices are\u00a0one-based\n1 2:5\n0 3:6\n"
    for files in ([zero], [one], [zero, one]):
        shards = list(map(read, files))
        schema = agree(*shards)
        found = [shard.matrix(schema)[0].toarray() for shard in shards]
        for matrix in (*found, prepared(zero, schema), prepared(one, schema)):
            assert_array_equal(matrix, [[0, 5, 0], [0, 0, 6]])
