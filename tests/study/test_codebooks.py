"""A codebook, and sites whose files differ from it in names, codes and units. Made-up data."""

import asyncio
import sqlite3

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import peerd
from peerd import InputError, Model
from peerd.cli.main import main
from peerd.tables.codebook.draft import draft
from peerd.tables.readers.frames import FrameSource
from tests.study.test_curious import listening
from tests.support.postgres import running_postgres

CODEBOOK = """
[columns.patient]
identifier = true
[columns.age]
label = "Age"
unit = "years"
range = [18, 110]
[columns.sex]
label = "Sex <b>"
levels = ["woman", "man"]
[columns.stage]
levels = ["none", "low", "middle", "high"]
[columns.chol]
label = "Cholesterol"
range = [50, 700]
[columns.admitted]
date = true
range = [2015-01-01, 2024-12-31]
[columns.left]
date = true
[columns.ill]
label = "Disease"
range = [0, 1]
"""
PROBLEM = {"formula": "ill ~ age + sex * log(chol) + stage + stay", "missing": "drop"}
PROBLEM |= {"derive": {"stay": "left - admitted"}, "where": "year(admitted) >= 2017"}
OTHER_MAP = """
[map]
age.from = "Alter (Monate)"
sex = { from = "GESCHL", values = { 1 = "man", 2 = "woman" }, missing = [9] }
stage.values = { I = "low", II = "middle", III = "high" }
chol = { from = "CHOL_MMOL * 38.67", missing = [0, "n.d."] }
admitted.format = "%d.%m.%Y"
ill = { from = "outcome", values = { 1 = 0, 2 = 1 } }
""".replace('"Alter (Monate)"', """'"Alter (Monate)" / 12'""")


def cohort(seed, rows=150):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"patient": [f"P{seed}-{i}" for i in range(rows)]})
    d["age"], d["sex"] = rng.integers(20, 99, rows), rng.choice(["woman", "man"], rows)
    d["stage"], d["chol"] = rng.choice(["low", "middle", "high"], rows), rng.uniform(120, 350, rows)
    d["admitted"] = pd.Timestamp("2015-06-01") + pd.to_timedelta(rng.integers(0, 3000, rows), "D")
    d["left"] = d.admitted + pd.to_timedelta(rng.integers(1, 30, rows), "D")
    d["ill"] = 1 * ((d.age - 60) / 20 + rng.logistic(size=rows) > 0)
    d.loc[::10, "chol"], d.loc[5::30, "sex"] = np.nan, None
    return d.assign(secret_column="secret value")


def written_otherwise(d):
    return d.assign(
        **{"Alter (Monate)": d.age * 12, "GESCHL": d.sex.map({"man": 1, "woman": 2}).fillna(9)},
        stage=d.stage.map({"low": "I", "middle": "ii", "high": "III"}),
        CHOL_MMOL=(d.chol / 38.67)
        .astype(object)
        .fillna(pd.Series(["n.d.", 0] * 75)[::-1].reset_index(drop=True))
        .where(d.index % 20 > 0, "n.d."),
        admitted=d.admitted.dt.strftime("%d.%m.%Y"),
        outcome=d.ill + 1,
    ).drop(columns=["age", "sex", "chol", "ill"])


def pooled_fit(frames):
    d = pd.concat(frames).query("admitted >= '2017-01-01'").dropna()
    d["stay"] = (d.left - d.admitted).dt.days
    formula = "ill ~ age + C(sex, levels=['woman', 'man']) * np.log(chol) + stay"
    fitted = smf.logit(f"{formula} + C(stage, levels=['low', 'middle', 'high'])", d).fit(
        disp=0, tol=1e-12
    )
    return np.sort(fitted.params.to_numpy())


class Study:
    def __init__(self, site, frames, problem=PROBLEM, codebook=CODEBOOK):
        self.folder, self.frames = site.folder, frames
        names = {1: {"name": "north"}, 2: {"name": "south"}}
        self.peers = site.configure(len(frames), {"data": "{id}.csv", **problem}, each=names)
        self.peers.write_text(self.peers.read_text() + codebook)
        for peer, frame in enumerate(frames, 1):
            frame.to_csv(self.folder / f"{peer}.csv", index=False)

    def policy(self, text, peer=2):
        (self.folder / f"site-{peer}.toml").write_text(text)
        return self

    def ends(self):
        def peer(me):
            policy = self.folder / f"site-{me}.toml"
            return peerd.run_peer_async(self.peers, me, policy=policy if policy.exists() else None)

        async def everyone():
            return await asyncio.gather(
                *map(peer, range(1, len(self.frames) + 1)), return_exceptions=True
            )

        return asyncio.run(everyone())

    def model(self):
        for end in (ends := self.ends()):
            assert not isinstance(end, Exception), end
        return ends[0].model

    def check(self, peer=2):
        policy = self.folder / f"site-{peer}.toml"
        own = ["--policy", str(policy)] * policy.exists()
        return main(["check", f"--id={peer}", f"--peers={self.peers}", "--offline", *own])


def assert_pooled(model, frames=None):
    right = pooled_fit(frames or [cohort(1), cohort(2)])
    assert_allclose(np.sort(model.summary()["estimate"]), right, rtol=1e-6)


@pytest.mark.parametrize("format", ["csv", "semicolons", "xlsx"])
def test_a_map_gives_the_pooled_fit_and_nothing_of_a_file_travels(site, format):
    study, other = (
        Study(site, [cohort(1), cohort(2)]).policy(OTHER_MAP),
        written_otherwise(cohort(2)),
    )
    if format == "xlsx":
        other.to_excel(site.folder / "2.xlsx", index=False)
        (site.folder / "2.xlsx").replace(site.folder / "2.csv")
    else:
        text = other.to_csv(index=False, sep=";" if format == "semicolons" else ",")
        (site.folder / "2.csv").write_text(text)
    with listening() as messages:
        model = study.model()
    assert_pooled(model)
    heard = b"".join(message.data for message in messages)
    for word in (b"secret", b"GESCHL", b"MMOL", b"woman", b"middle", b"P2-"):
        assert word not in heard
    table = model.summary()
    names = "age sex=man log(chol) stage=middle stage=high stay sex=man:log(chol)"
    assert list(table["term"][1:]) == names.split() and table["label"][1] == "Age (years)"
    assert "model of Disease" in str(table) and "Sex <b>=man × log(Cholesterol)" in table["label"]
    assert not model.statistics.warnings


def test_the_commands_fit_report_and_predict(site, capsysbinary):
    Study(site, [cohort(1), written_otherwise(cohort(2))]).policy(OTHER_MAP).policy(
        "min_rows = 10", 1
    )
    output = site.peerd(
        "swarm", "--peers=peers.toml", "--policy=site-{id}.toml", "--out=out"
    ).finish()
    assert "Age (years)" in output
    assert_pooled(model := Model.load(path := site.path(2, "model.npz")))
    assert main(["report", str(site.folder / "out")]) == 0
    assert "Sex &lt;b&gt;=man" in (site.folder / "out" / "report.html").read_text()
    capsysbinary.readouterr()
    own = [str(site.folder / "2.csv"), f"--policy={site.folder / 'site-2.toml'}"]
    assert main(["predict", str(path), *own]) == 0
    rows = [line.split(",") for line in capsysbinary.readouterr().out.decode().splitlines()[1:]]
    right = model.predict_proba(cohort(2).dropna())[:, 1]
    assert_allclose([float(row[2]) for row in rows if row[2]], right, rtol=1e-9)
    with pytest.raises(InputError, match="row 1, column 'age': '999' is not a number from 18"):
        model.predict(cohort(2).assign(age=999))


def test_one_file_is_split_by_flags(site):
    pd.concat([cohort(1), cohort(2)]).to_csv(site.folder / "all.csv", index=False)
    (site.folder / "book.toml").write_text(CODEBOOK)
    flags = ["--formula", PROBLEM["formula"], "--where", PROBLEM["where"], "--missing=drop"]
    flags += ["--derive", "stay = left - admitted", "--codebook=book.toml", "--out=out", "-n2"]
    site.peerd("swarm", "--data=all.csv", *flags).finish()
    assert_pooled(Model.load(site.path(1, "model.npz")))
    output = site.peerd("swarm", "--data=all.csv", *flags, "--where=age > 200").finish(2)
    assert "the selection is empty" in output


def first(column, value):
    return lambda d: d.assign(**{column: d[column].astype(object).where(d.index != 3, value)})


OUTSIDE = {
    "a gap code": (first("age", 999), "row 5, column 'age': '999' is not a number from 18 to 110"),
    "a gap code in the target": (first("ill", -9), "column 'ill': '-9' is not"),
    "1 and 2 for 0 and 1": (lambda d: d.assign(ill=d.ill + 1), "'2' is not a number from 0 to 1"),
    "another unit": (lambda d: d.assign(chol=d.chol / 38.67), "'chol'.*, nor are 134 more"),
    "a bound": (first("chol", ">400"), "'>400' is not a number"),
    "infinity": (first("chol", "inf"), "is not a number"),
    "another spelling": (first("sex", "M"), "'M' is not one of 'woman', 'man'"),
    "a date in another order": (first("left", "01/02/2020"), "'01/02/2020' is not a date"),
    "a date for a gap": (first("admitted", "1900-01-01"), "not a date from 2015-01-01"),
    "a fraction of a class": (first("ill", 0.5), "has fractional values"),
    "a column by another name": (
        lambda d: d.rename(columns={"age": "ages"}),
        "Did you mean 'ages'",
    ),
}


@pytest.mark.parametrize("name", OUTSIDE)
def test_a_value_outside_is_an_error_whose_place_stays_at_the_site(site, name):
    change, cause = OUTSIDE[name]
    other, own = Study(site, [cohort(1), change(cohort(2))], PROBLEM | {"where": []}).ends()
    with pytest.raises(InputError, match=cause):
        raise own
    assert isinstance(other, InputError)
    assert str(other) == "peer 2 (south) stopped the run: its data does not fit the study's columns"


def test_check_counts_every_column_and_lists_every_problem(site, capsys):
    d = first("sex", "M")(first("age", 999)(cohort(2))).drop(columns=["patient", "stage"])
    study = Study(site, [cohort(1), d]).policy(
        'map.chol = { outside = "missing", from = "chol * 3" }'
    )
    assert study.check() == 2
    out, error = capsys.readouterr()
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert {"age 149 0 1", "sex 144 5 1", "ill 150 0 0", "where: year(admitted) >= 2017"} < {*lines}
    high = (cohort(2).chol * 3 > 700).sum()
    assert f"chol {135 - high} 15 {high} taken as missing" in lines
    assert sum(line.startswith("problem:") for line in lines) == 3
    assert all(word in error for word in ("'999'", "'M'", "no column 'stage'"))
    assert study.check(1) == 0
    out = capsys.readouterr().out
    assert f"formula: {PROBLEM['formula']}" in out and "derive: stay = left - admitted" in out
    assert "occur here" not in out and "secret" not in out


def test_a_code_that_a_shifted_map_lacks_is_not_taken_as_it_stands(site):
    d = cohort(2).assign(ill=lambda d: d.ill + (d.index > 0) * 1 - (d.index == 0) * d.ill)
    _, own = Study(site, [cohort(1), d]).policy("map.ill.values = { 1 = 0, 2 = 1 }").ends()
    assert "row 2, column 'ill': '0' is not listed in map.ill.values" in str(own)


def test_a_file_with_no_header_is_mapped_by_its_columns_numbers(site):
    study, d = Study(site, [cohort(1), cohort(2)]), cohort(2)
    d.to_csv(site.folder / "2.csv", index=False, header=False, na_rep="?")
    rules = "".join(f'{name}.from = "{at}"\n' for at, name in enumerate(d.columns[:-1], 1))
    assert_pooled(study.policy(f"[file]\nheader_row = 0\n[map]\n{rules}").model())
    rules = rules.replace('"8"', '"8 > 0"')
    assert "names no column" in str(
        study.policy(f"[file]\nheader_row = 0\n[map]\n{rules}").ends()[1]
    )


@pytest.mark.parametrize("labels", [("woman", "man"), ("W", "M")])
def test_value_labels_are_read_or_give_way_to_their_codes(site, labels):
    study, d = Study(site, [cohort(1), cohort(2)]), cohort(2)
    d = d.assign(sex=d.sex.map({"woman": 2.0, "man": 1.0}).fillna(9))
    book = {"sex": {2: labels[0], 1: labels[1], 9: "refused"}, "ill": {0: "Control", 1: "Case"}}
    pyreadstat.write_sav(d, site.folder / "2.csv", variable_value_labels=book)
    values = 'values = { 1 = "man", 2 = "woman" }\n' * (labels[0] == "W")
    assert_pooled(study.policy(f"[map.sex]\n{values}missing = [9]").model())


def test_a_map_needs_no_codebook(site):
    frames = [cohort(seed)[["age", "chol", "ill"]] for seed in (1, 2)]
    other = frames[1].fillna(-1).rename(columns={"chol": "CH"})
    study = Study(site, [frames[0], other], {"target": "ill", "missing": "drop", "l2": 0}, "")
    model = study.policy('map.chol = { from = "CH", missing = [-1] }').model()
    right = smf.logit("ill ~ age + chol", pd.concat(frames)).fit(disp=0).params
    assert_allclose(model.summary()["estimate"], right, rtol=1e-6)


def test_without_a_formula_a_codebook_gives_the_features_their_order_and_the_classes(
    site, tmp_path
):
    problem = {"target": "stage", "missing": "drop", "l2": 0, "reference": {"sex": "man"}}
    model = Study(site, [cohort(1), cohort(2)], problem).model()
    assert model.features == ["age", "sex=woman", "sex=man", "chol", "ill"]
    assert list(model.classes) == ["low", "middle", "high"] and model.statistics.held == (2,)
    model.save(tmp_path / "model.npz")
    assert np.load(tmp_path / "model.npz")["format"] == 1


def test_a_database_is_a_sites_data(site, monkeypatch, capsys):
    study, d = Study(site, [cohort(1), cohort(2)]), cohort(2)
    (site.folder / "2.csv").unlink()
    with sqlite3.connect(site.folder / "clinic.db") as connection:
        written_otherwise(d).to_sql("cohort", connection, index=False)
    connection.close()
    query = 'query = "select * from cohort"'
    assert_pooled(
        study.policy(f'data = {{ url = "sqlite:///clinic.db", {query} }}{OTHER_MAP}').model()
    )
    with running_postgres() as server:
        rows = d.drop(columns="secret_column").astype({"admitted": str, "left": str})
        values = ",".join(map(str, rows.itertuples(index=False, name=None)))
        server.execute(
            "create table cohort (patient text, age int, sex text, stage text, chol numeric,"
            'admitted date, "left" timestamp, ill int); grant select on cohort to public;'
            f"insert into cohort values {values.replace('None', 'null').replace('nan', 'null')}"
        )
        monkeypatch.setenv("PEERD_DATABASE_PASSWORD", server.password)
        assert_pooled(study.policy(f'data = {{ url = "{server.url}", {query} }}').model())
        assert study.check() == 0 and server.password not in "".join(capsys.readouterr())
    assert "cohort" not in str(study.ends()[0])


@pytest.mark.parametrize(
    ("problem", "codebook", "cause"),
    [
        ({"formula": "ill ~ secret_column"}, "", "no column 'secret_column'; the columns are"),
        ({"formula": "ill ~ patient"}, "", "is an identifier"),
        ({"where": "patient = 'P1-1'"}, "", "is an identifier"),
        ({"formula": "ill ~ admitted"}, "", "is a date, and a number is needed"),
        ({"formula": "ill ~ C(chol / 10)"}, "", "no site tells its levels"),
        ({"where": "sex = 'Man'"}, "", "not one of the levels"),
        ({"where": "sex + 1 > 0"}, "", "mixed types"),
        ({"data": {"url": "sqlite:///x", "query": "select 1"}}, "", "problem.data: expected"),
        ({}, "[columns.x]\nrnage = [1, 2]", "unknown key 'rnage' in columns.x; did you mean"),
        ({}, "[columns.x]\nrange = [2, 1]", "'x' needs a range"),
        ({}, "[columns.x]\nrange = [nan, 1]", "'x' needs a range"),
        ({}, "[columns.x]\nrange = [1]", "columns.x.range"),
        ({}, "[columns.x]\nlevels = [1, 1.0]", "a level twice"),
        ({}, "[columns.x]\nlevels = [1]\nrange = [1, 2]", "keep one"),
        ({}, "[columns.AGE]", "which are one name"),
        ({}, "[columns.ph.ecog]\nunit = 'a'", r'\[columns."ph.ecog"\]'),
    ],
)
def test_a_codebook_finds_mistakes_before_a_file_is_read(site, problem, codebook, cause):
    study = Study(site, [cohort(1)], PROBLEM | problem, CODEBOOK + codebook)
    (site.folder / "1.csv").unlink()
    with pytest.raises(InputError, match=cause):
        raise study.ends()[0]


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        ('map.agee.from = "age"', "'agee', which the codebook does not; did you mean 'age'"),
        ('map.age.frm = "age"', "unknown key 'frm' in map.age; did you mean 'from'"),
        ('map.sex.values = { 1 = "male" }', "gives 'male', which is not one of"),
        ('map.age.from = "years * 1"', "no column 'years'"),
        ('map.age.from = "sex * 2"', "mixed types"),
        ('map.left.format = "%d.%M.%Y"', "needs a day, a month and a year"),
        ('map.left.format = "%Y-%m-%d %H:%m"', "needs a day, a month and a year"),
        ("map.ill = { values = { 1 = 0, 2 = 1 }, missing = [0] }", "is of the result"),
    ],
)
def test_a_bad_map_names_its_cause(site, capsys, policy, cause):
    assert Study(site, [cohort(1), cohort(2)]).policy(policy).check() == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    "problem",
    [
        {"formula": "ill ~ I(age + 0 * chol)"},
        {"formula": "ill ~ age", "where": "chol > 200"},
        {"formula": "ill ~ x", "derive": {"c": "chol", "x": "age + c"}},
        {"formula": "ill ~ age", "derive": {"age": "chol"}},
        {"formula": "ill ~ age + offset(log(chol))"},
        {"target": "ill"},
    ],
)
def test_a_policys_columns_cover_every_name(site, problem):
    study = Study(site, [cohort(1), cohort(2)], {"missing": "drop", **problem})
    other, own = study.policy('columns = ["age", "ill", "sex", "stage"]').ends()
    assert "the fit uses 'chol', which `columns` does not list" in str(own)
    assert "policy refused" in str(other)


def test_a_column_that_a_policy_withholds_is_not_even_read(site):
    study = Study(site, [cohort(1), cohort(2).assign(chol=999)], {"formula": "ill ~ age"})
    assert study.policy('columns = ["age", "ill"]').model().features == ["age"]


def test_a_level_may_be_called_as_a_gap_is(site):
    frames = [cohort(seed).replace({"stage": {"low": "NA"}}) for seed in (1, 2)]
    assert_pooled(Study(site, frames, codebook=CODEBOOK.replace('"low"', '"NA"')).model())


def test_float32_is_compared_as_the_decimal_that_it_shows():
    d = pd.DataFrame({"x": np.float32([1.1, 2.2, 2.2, 3.3] * 5), "y": np.arange(20.0)})
    settings = {"model": "linear", "formula": "y ~ 1", "where": "x <= 2.2"}
    columns = {"x": {"range": [1.1, 3.3]}, "y": {}}
    assert peerd.run_swarm([d], columns=columns, **settings).rows == 15


def test_a_frames_categories_are_factors_and_their_lost_order_is_told():
    d = cohort(1).assign(k=pd.Categorical([1, 2, 10] * 50))
    d["stage"] = pd.Categorical(d.stage, ["low", "middle", "high"])
    result = peerd.run_swarm([d], formula="ill ~ k + stage")
    assert result.model.features == ["k=2", "k=10", "stage=low", "stage=middle"]
    assert [text for text in result.warnings if "'low', 'middle', 'high'" in text]
    assert draft(FrameSource(d))["stage"] == {"levels": ["low", "middle", "high"]}


def test_dates_with_two_digit_years_and_a_date_for_a_gap(site):
    d = cohort(2)
    d.loc[d.chol.isna(), "left"] = pd.Timestamp("1968-01-01")
    study = Study(site, [cohort(1), d.assign(left=d.left.dt.strftime("%d%b%y"))])
    assert_pooled(
        study.policy('map.left = { format = "%d%b%y", missing = ["1968-01-01"] }').model()
    )
    assert study.ends()[1].data["dropped"]["stay"] > 5


def test_a_mark_that_from_has_changed_gets_a_warning(site):
    study = Study(site, [cohort(1), first("age", 99)(cohort(2))])
    own = study.policy('map.age = { from = "age + 0.5", missing = [99] }').ends()[1]
    assert "write nullif(x, 99)" in own.warnings[0]


def test_a_map_can_take_a_spreadsheets_error_for_a_gap(site):
    study, d = Study(site, [cohort(1), cohort(2)]), cohort(2)
    d.astype(object).fillna({"sex": "#REF!", "chol": "#DIV/0!"}).to_excel(
        site.folder / "2.xlsx", index=False
    )
    rules = 'data = "2.xlsx"\nmap.sex.missing = ["#REF!"]\nmap.chol.missing = ["#DIV/0!"]'
    assert_pooled(study.policy(rules).model())
