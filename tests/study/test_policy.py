"""What the author of peers.toml cannot make a site read or tell, and what `check` says of it."""

import json

import numpy as np
import pytest

import peerd
from peerd import InputError
from peerd.node.config import load_config
from peerd.tables import FileOptions, TableOptions, read_shard
from tests.study.test_few_rows import patients
from tests.study.test_guards import check, policy, study  # noqa: F401

pytestmark = pytest.mark.usefixtures("study")


def heard(site, text, code=2):
    """Peer 3 has the policy. Return its output, and all that peer 1 said or stored."""
    own, others = site.start(3, "--policy", policy(site, text)), [site.start(i) for i in (1, 2)]
    logs = [process.finish(code) for process in others]
    return own.finish(code), logs[0] + json.dumps(site.result(1))


@pytest.mark.parametrize("key", ["features", "categorical", "target", "weights", "offset"])
def test_a_name_is_refused_before_the_file_is_opened(site, study, capfd, key):  # noqa: F811
    path = study(**{key: ["hiv"] if key in ("features", "categorical") else "hiv"})
    (site.folder / "site-2.csv").unlink()
    assert check(path, "--policy", policy(site, 'columns = ["age", "ward", "y"]')) == 2
    assert "the fit uses 'hiv'" in capfd.readouterr().err


def test_a_column_that_the_header_brings_is_refused_before_its_cells_are_read(site, study, capfd):  # noqa: F811
    path = study(categorical=[])
    assert check(path, "--policy", policy(site, 'columns = ["age", "smokes", "y"]')) == 2
    error = capfd.readouterr().err
    assert "the fit uses 'ward'" in error and "row" not in error


def test_with_a_policy_the_others_hear_only_the_kind(site, study):  # noqa: F811
    study()
    path = site.folder / "site-3.csv"
    lines = path.read_text().splitlines()
    lines[17] = "old" + lines[17][lines[17].index(",") :]
    path.write_text("\n".join(lines))
    own, others = heard(site, "allow_code = false")
    assert "site-3.csv, row 18, column 'age'" in own
    assert "peer 3 stopped the run: its data or settings cannot be used" in others
    assert not any(text in others for text in ("row 18", "site-3", "'age'", "'old'"))


def test_a_policy_fixes_the_data_and_how_it_is_read(site, study, capfd):  # noqa: F811
    age = (site.folder / "site-2.csv").read_text().splitlines()[5].split(",")[0]
    path = study(data="other.csv", missing="drop", file={"missing_values": [age]})
    (site.folder / "own").mkdir()
    (site.folder / "site-2.csv").rename(site.folder / "own/rows-2.csv")
    own = site.folder / "own/site.toml"
    for text, rows, chooser in (("", 29, "peers.toml may change"), ("[file]", 30, "policy fixes")):
        own.write_text(f'data = "rows-{{id}}.csv"\n{text}')
        assert check(path, "--policy", own) == 0
        output = capfd.readouterr().out
        assert f"data: ok, {rows} rows" in output and chooser in output
        assert "own/rows-2.csv, as this site's policy says" in output
    assert "give way to those of" in output
    own.write_text("[file]\ndelimeter = ';'")
    assert check(path, "--policy", own) == 2
    assert "did you mean 'delimiter'" in capfd.readouterr().err


def test_peers_toml_cannot_weaken_a_policy(site, study):  # noqa: F811
    path = study("masked = false\nmax_leverage = 1\nmin_count = 1")
    config = load_config(path, policy(site, "min_count = 3"))
    assert config.wants_masks() and config.policy.max_leverage == 0.99
    assert not load_config(path, policy(site, "min_count = 3\nmasked = false")).wants_masks()


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("row", [None, 2, 7, 40, 41])
@pytest.mark.parametrize("text", [False, True])
def test_no_row_leaves_as_names(tmp_path, suffix, row, text):
    frame, path = patients(0, 41)[["age", "bmi", "y"]].round(2), tmp_path / f"rows.{suffix}"
    frame = frame.assign(pid=[f"P{1000 + at}" for at in frame.index]) if text else frame
    getattr(frame, f"to_{suffix.replace('xlsx', 'excel')}")(path, index=False, header=bool(row))
    cells = list(map(str, frame.astype(object).iloc[(row or 2) - 2]))
    for drop in ((), tuple(cells[3:])):
        with pytest.raises(InputError, match="looks like a row of data") as caught:
            table = TableOptions(target=cells[2], drop=drop)
            read_shard(path, table, FileOptions(header_row=row), classify=True)
        assert not any(cell in caught.value.shared for cell in cells[:2] + cells[3:])


@pytest.mark.parametrize(
    "names", [("0", "1", "2"), ("2019", "2020", "2021"), ("400.5", "402", "y"), ("60", "27", "y")]
)
@pytest.mark.parametrize("title", ["", "A study\n"])
def test_numbers_may_still_be_names(tmp_path, names, title):
    text = patients(0, 41)[["age", "bmi", "y"]].to_csv(index=False, header=list(names))
    (path := tmp_path / "rows.csv").write_text(title + text)
    fit = peerd.run_swarm([path], target=names[2])
    assert fit.model.features == list(names[:2]) and np.isfinite(fit.model.x).all()


@pytest.mark.parametrize("key", ["model", "topology"])
def test_check_shows_that_it_would_run_code_before_it_does(site, study, key):  # noqa: F811
    (site.folder / "planted.py").write_text("print('PLANTED')")
    path = study(**{"model": "planted:make"} if key == "model" else {})
    if key == "topology":
        path.write_text(
            path.read_text().replace("[network]", '[network]\ntopology = "planted:make"')
        )
    before, _ = (
        site.peerd("check", "--id=2", f"--peers={path}", "--offline").finish(2).split("PLANTED")
    )
    assert f"{key} = 'planted:make'. It can read and send" in before and "Guards in force" in before
    assert "Only sums" not in before


def test_check_says_only_what_is_true_of_this_run(study, capfd):  # noqa: F811
    assert check(study(l1="cv", folds=30, file={"delimiter": ","})) == 0
    text = capfd.readouterr().out
    assert "GIVE ROWS AWAY" in text and "Only sums" not in text and "each of 30 folds" in text
    assert "site-2.csv, as peers.toml says" in text and 'delimiter = ","' in text
    assert check(study(model="linear", target="age", drop=["y"])) == 0
    text = capfd.readouterr().out
    assert "Only sums" in text and "folds" not in text and "bins" not in text
