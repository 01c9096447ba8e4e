import argparse
import csv
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import accuracy_score, log_loss, r2_score, root_mean_squared_error

from peerd.cli import predict
from peerd.core.errors import InputError
from peerd.models.model import Model
from peerd.tables import Column, FileOptions, Schema, TableOptions

ONE_COLUMN = (Column("a"),)


def line(classes=None, columns=ONE_COLUMN, missing="error", index_base=None, width=1):
    """The model whose value, or logit, is column 1 + 2·column 2 + ..."""
    schema = Schema(width=width, columns=columns, classes=classes, index_base=index_base)
    coef, table = np.arange(1.0, width + 1), TableOptions(target="y", missing=missing)
    if classes is None:
        return Model(coef, "ridge", coef, np.array(0.0), schema, np.full(width, 7.0), table)
    return Model(coef, "logistic", coef[None], np.zeros(1), schema, np.zeros(width), table)


def parse(*arguments):
    parser = argparse.ArgumentParser()
    predict.add_arguments(parser)
    return parser.parse_args(list(map(str, arguments)))


@pytest.fixture
def run(tmp_path, capsys):
    def run(model, text, *flags):
        model.save(tmp_path / "model.npz")
        (tmp_path / "rows").write_text(text)
        assert predict.main(parse(tmp_path / "model.npz", tmp_path / "rows", *flags)) == 0
        out, err = capsys.readouterr()
        return list(csv.reader(io.StringIO(out))), err

    return run


def test_classes_probabilities_and_score(run):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.choice([-1, 1], 9000), "a": rng.normal(size=9000)})
    (header, *rows), err = run(line(classes=(-1, 1)), frame.to_csv())
    assert header == ["prediction", "probability_-1", "probability_1"]
    chance, labels = 1 / (1 + np.exp(-frame["a"])), np.sign(frame["a"]).astype(int)
    assert [row[0] for row in rows] == list(map(str, labels))
    assert_allclose(np.array(rows, dtype=float)[:, 1:], np.column_stack([1 - chance, chance]))
    accuracy, loss = accuracy_score(frame["y"], labels), log_loss(frame["y"], chance)
    assert err == f"accuracy {accuracy:.4f}, log loss {loss:.4f} on 9,000 rows\n"


def test_ridge_score_of_a_target_far_from_zero(run):
    a = 1e9 + np.linspace(0, 5, 9000)
    y = a + np.random.default_rng(0).normal(size=9000)
    rows, err = run(line(), pd.DataFrame({"a": a, "y": y}).to_csv())
    assert [float(value) for (value,) in rows[1:]] == list(a)
    assert err.startswith(f"R² {r2_score(y, a):.4f}, RMSE {root_mean_squared_error(y, a):.6g}")


def test_the_target_is_optional(run):
    assert run(line(), "A\n1.5\n2\n") == ([["prediction"], ["1.5"], ["2.0"]], "")
    rows, err = run(line(classes=("no", "yes")), "a,y\n1,\n1,YES\n1,maybe\n")
    assert len(rows) == 4
    assert "accuracy 0.5000 on 2 rows, of which 1 have a class" in err


@pytest.mark.parametrize("label", ["=1+1", "+A1", "-2+3", "@SUM(A1)", '=HYPERLINK("x","y")'])
def test_labels_do_not_become_formulas(run, label):
    rows, _ = run(line(classes=("-1", label)), "a\n-1\n1\n")
    assert [row[0] for row in rows[1:]] == ["-1", "'" + label]


def test_each_row_keeps_its_place_when_values_are_missing(run):
    text = "id,a\np,1\nq,\nr,3\n"
    rows, err = run(line(missing="drop"), text)
    assert rows[1:] == [["1.0"], [""], ["3.0"]]
    assert "1 rows have a missing value" in err
    assert run(line(missing="mean"), text)[0][1:] == [["1.0"], ["7.0"], ["3.0"]]
    with pytest.raises(InputError, match="row 3, column 'a'"):
        run(line(), text)


def test_an_unseen_level_adds_nothing_and_is_reported(run):
    rows, err = run(line(columns=(Column("k", ("u", "v")),), width=2), "k\nv\nw\nU\n")
    assert rows[1:] == [["2.0"], ["0.0"], ["1.0"]]
    assert "column 'k': 1 rows have a level" in err


def test_libsvm_rows_use_the_base_and_width_of_training(run):
    model, text = line(columns=None, index_base=0, width=3), "0 1:1\n0 2:1 3:1\n"
    rows, err = run(model, text)
    assert rows[1:] == [["2.0"], ["3.0"]]
    assert "1 entries lie beyond" in err
    assert run(model, text, "--index-base", 1)[0][1:] == [["1.0"], ["5.0"]]


@pytest.mark.parametrize(("text", "message"), [("b,y\n1,2\n", "no column 'a'"), ("a\n", "no rows")])
def test_a_wrong_file_leaves_no_output(run, capsys, text, message):
    with pytest.raises(InputError, match=message):
        run(line(), text)
    assert capsys.readouterr().out == ""


def test_every_file_setting_has_a_flag():
    flags = (
        "--format csv --encoding cp1250 --delimiter tab --decimal , --header-row 2 "
        "--missing-values - --missing-values -999 --case-sensitive false --index-base 0 "
        "--sheet data --value-labels false"
    )
    options = predict.file_options(parse("m", "f", *flags.split()))
    assert None not in [getattr(options, name) for name in FileOptions.__struct_fields__]
    assert options.missing_values == ("-", "-999")
    assert predict.file_options(parse("m", "f")) == FileOptions()
    with pytest.raises(InputError, match="--header-row"):
        predict.file_options(parse("m", "f", "--header-row", -1))


def test_a_closed_pipe_ends_quietly(tmp_path):
    line().save(tmp_path / "model.npz")
    (tmp_path / "rows").write_text("a\n" + "1.5\n" * 200_000)
    code = """
import argparse, sys
from peerd.cli import predict
parser = argparse.ArgumentParser()
predict.add_arguments(parser)
sys.exit(predict.main(parser.parse_args()))
"""
    command = [sys.executable, "-c", code, tmp_path / "model.npz", tmp_path / "rows"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"prediction\n"
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 141
